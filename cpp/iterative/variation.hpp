// The total variation that several images share.
#pragma once

#include "runtime/runtime.hpp"

namespace spectralct {

// Each two neighbouring voxels cost their weight times sqrt(c^2 |difference|^2 + rounding^2), where
// c is the smaller of their certainties. The weights are one along a row or column, 1 / sqrt(2)
// along a diagonal, and `between_slices`.
struct Variation {
  int channels;  // one to four
  Index slices, rows, columns;
  const float* certainty;  // [slice][row][column]
  float rounding, between_slices;
};

// The cost of images [channel][slice][row][column], less that of flat ones, and its gradient.
double variation(const Context& context, const Variation& prior, const float* images,
                 float* gradient);

}  // namespace spectralct
