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

// ---- Cone beams ----
//
// Voxels and detector elements are held in lines along the axis. A line of voxels meets one
// detector column in each view, at evenly spaced rows; and the other way round.

constexpr int kLineUnit = 16;  // a line's length is a multiple of this
constexpr int kLineGap = 48;   // zeros before and after each line that is sampled

// Samples at start + i * step, for i from `first` to `end`, between two neighbouring lines.
template <class T>
struct Crossing {
  T* lines;  // the first; the second follows at the stride
  T weights[2];
  T start, step;
  int first, end;
};

template <class T>
struct JosephKernels {
  // The lines have `length` values. Both skip nothing: `first` and `end` only save work.
  void (*gather)(const Crossing<T>* crossings, int count, Index stride, int length, T* ray_sums);
  // The transpose. `values` has `rays` values and its gaps; `first` and `end` are of the lines.
  void (*scatter)(const Crossing<T>* crossings, int count, Index stride, const T* values, int rays);
};

// One view, filtered. Lengths are in units of the source-to-isocenter distance.
struct ConeView {
  const float* lines;  // [sample][channel][stride], or null if only its weights are wanted
  float cos, sin;
  float height, height_per_rad;  // of the source, and its change with the fan angle if rebinned
  float weight;                  // if rebinned: beside the others of its family
};

struct ConeLayout {
  int channels, samples, rows;  // the samples are a zero, the columns and two zeros
  Index stride;
  float centre, samples_per_unit;  // where the central ray falls, and the scale there
  float centre_row, rows_per_unit;
  bool curved, squared;  // `squared` squares the weights, to carry a variance
  // Rebinned views are weighted by the row: zero at these two, and one a taper inside them.
  float lowest_row, highest_row, taper;
  float spacing;  // of the slices, the first of which is at height zero
  int length;     // of a line of voxels
};

constexpr int kBundle = 16;  // lines of voxels that are backprojected together

struct Bundle {
  float x[kBundle], y[kBundle];
  int first[kBundle], end[kBundle];  // the slices that are wanted
  float* sums;                       // [line][channel][length]
};

struct ConeKernels {
  // As FanKernels::convolve. If there are `turns` [frequency][cos, sin], they shift each lane.
  void (*convolve)(const Convolution& filter, const Lanes<float, kLineUnit>* turns,
                   Lanes<float, kLineUnit>* first, Lanes<float, kLineUnit>* second);
  // FDK.
  void (*add_views)(const ConeLayout& layout, const ConeView* views, int count, const Bundle&);
  // Adds the weighted mean of rebinned views that share a direction, or NaN to a voxel that none of
  // them sees. `scratch` is zero, and is left so: [line][channel + 1][length].
  void (*add_family)(const ConeLayout& layout, const ConeView* views, int count, const Bundle&,
                     float* scratch);
};

struct TomographyKernels {
  SiddonKernels<float> siddon_float;
  SiddonKernels<double> siddon_double;

  FanKernels<kLanes> fan;
  FanKernels<kBlockLanes> fan_block;
  JosephKernels<float> joseph_float;
  JosephKernels<double> joseph_double;
  ConeKernels cone;
};

}  // namespace spectralct
