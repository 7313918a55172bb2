// The Siddon projector and its exact adjoint, for float and double.
// Images are [slice][row][column], sinograms [slice][view][column].
#pragma once

#include "runtime/runtime.hpp"
#include "tomography/geometry.hpp"

namespace spectralct {

template <class T>
void project(const Context& context, const FanBeam& geometry, const Grid& grid, Index slices,
             const T* images, T* sinograms);

template <class T>
void backproject(const Context& context, const FanBeam& geometry, const Grid& grid, Index slices,
                 const T* sinograms, T* images);

}  // namespace spectralct
