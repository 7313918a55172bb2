// What tomography asks of an instruction set.
#pragma once

#include "runtime/index.hpp"

namespace spectralct {

// Images and sinograms are processed eight at a time: slices, and symmetric copies of a slice.
// Given a block of slices, FBP takes four times as many for each position that it works out.
constexpr int kLanes = 8, kBlockLanes = 32;

template <class T, int N = kLanes>
struct Lanes {
  alignas(N * sizeof(T)) T lane[N];
};

// Positions across an image row are fixed-point numbers, so that a ray's steps add up exactly.
constexpr int kFractionBits = 44;
constexpr std::int64_t kOnePixel = std::int64_t{1} << kFractionBits;

// A ray that moves at most one pixel sideways from one row to the next.
struct SiddonRay {
  std::int64_t start;  // its smallest position within row 0, counted from the padding pixel
  std::int64_t step;   // change of that position from row to row
  std::int64_t span;   // the width that it covers within a row, above zero
  std::int16_t first_row, end_row;
  bool transposed;  // its "rows" are the image's columns
};

// Some rows of an image that has one pixel of zero padding at both ends of each row.
template <class T>
struct Band {
  Lanes<T>* pixels;  // row 0
  Index stride;
  int first_row, end_row;
  bool transposed;
};

template <class T>
struct SiddonKernels {
  // Both weigh a pixel by the part of the ray's span that lies in it.
  void (*gather)(const Band<T>& band, const SiddonRay* rays, Index count, Lanes<T>* sums);
  void (*scatter)(const Band<T>& band, const SiddonRay* rays, Index count, const Lanes<T>* values);
};

struct Convolution {
  int length;             // a power of two
  const float* twiddles;  // [length / 2][cos, sin] of 2 pi k / length
  const float* response;  // [length], real, in bit-reversed order, divided by the length
};

constexpr int kTile = 16;  // pixels along a side of the squares that FBP fills

// Filtered views. Lengths are in units of the source-to-isocenter distance.
struct FilteredViews {
  const float* samples;  // [view][stride][lane]: a zero, the columns, two zeros
  const float *cosines, *sines;
  int views, stride;
  float centre;           // where the central ray falls among the samples
  float samples_per_rad;  // at the centre of the detector
  bool curved;
  bool squared;  // square the distance weight, to carry a variance
};

template <int N>
struct FanKernels {
  // Circular convolution of two rows at once, in place.
  void (*convolve)(const Convolution& filter, Lanes<float, N>* first, Lanes<float, N>* second);
  // Adds the views to the tile whose first pixel is at (x, y).
  void (*backproject_tile)(const FilteredViews& views, float x, float y, float pixel,
                           Lanes<float, N>* tile);
};

struct TomographyKernels {
  SiddonKernels<float> siddon_float;
  SiddonKernels<double> siddon_double;

  FanKernels<kLanes> fan;
  FanKernels<kBlockLanes> fan_block;
};

}  // namespace spectralct
