// The fan-beam projector and its exact adjoint, for float and double. Images are
// [slice][row][column], and sinograms are [slice][view][column].
//
// Each pixel is weighted by the exact length of the ray within it: R. L. Siddon, "Fast calculation
// of the exact radiological path for a three-dimensional CT array", Medical Physics 12(2), 252-255
// (1985). The lengths are computed one image row at a time.
//
// On an interpolated grid, a ray is instead one pixel wide in every row. That is Joseph's method:
// see tomography/joseph.hpp.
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
