// Joseph's cone-beam projector and its exact adjoint, for float and double.
// Volumes are [slice][row][column], projections [view][row][column].
#pragma once

#include "runtime/runtime.hpp"
#include "tomography/geometry.hpp"

namespace spectralct {

template <class T>
void project(const Context& context, const ConeBeam& geometry, const VoxelGrid& grid,
             const T* volume, T* projections);

template <class T>
void backproject(const Context& context, const ConeBeam& geometry, const VoxelGrid& grid,
                 const T* projections, T* volume);

}  // namespace spectralct
