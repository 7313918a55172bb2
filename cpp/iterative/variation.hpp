// The total variation that several images share.
#pragma once

#include "runtime/runtime.hpp"

namespace spectralct {

// Two neighbouring voxels are t = sqrt(c^2 |difference|^2 + rounding^2) - rounding apart, where c
// is the smaller of their certainties. They cost t (1 - relief (strong / (strong + t) - faint /
// (faint
// + t))), times one along a row or column, 1 / sqrt(2) along a diagonal, and `between_slices`.
struct Variation {
  int channels;  // one to four
  Index slices, rows, columns;
  const float* certainty;  // [slice][row][column]
  float rounding, faint, strong, relief, between_slices;
};

// The cost of images [channel][slice][row][column], and its gradient.
double variation(const Context& context, const Variation& prior, const float* images,
                 float* gradient);

}  // namespace spectralct
