// The prior of iterative reconstruction: a smoothed total variation that several images share.
//
// It is a form of vectorial total variation: see X. Bresson and T. F. Chan, Inverse Problems and
// Imaging 2(4), 455-484 (2008).
#pragma once

#include "runtime/runtime.hpp"

namespace spectralct {

// For two neighbouring voxels, let c be the smaller of their certainties (inverse standard
// deviations), and d the norm of their difference over the channels. The pair's cost is
//
//   weight * (sqrt(c^2 d^2 + threshold^2) - threshold),
//
// which is the convex pseudo-Huber penalty. The weight is 1 along a row or a column, 1 / sqrt(2)
// along a diagonal, and `between_slices` along the axis.
struct Variation {
  int channels;  // one to four
  Index slices, rows, columns;
  const float* certainty;  // [slice][row][column]
  float threshold, between_slices;
};

// Returns the cost of images [channel][slice][row][column], and writes its gradient.
double variation(const Context& context, const Variation& prior, const float* images,
                 float* gradient);

}  // namespace spectralct
