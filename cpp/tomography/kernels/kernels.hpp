// The interface of the tomography SIMD kernels, which are compiled once for each instruction set.
#pragma once

#include "runtime/index.hpp"

namespace spectralct {

// Images and sinograms are processed eight at a time, one in each lane: different slices, and
// symmetric copies of a slice (see symmetry.hpp). Given enough slices, FBP uses blocks of 32, so
// that each computed detector position serves more images.
constexpr int kLanes = 8, kBlockLanes = 32;
// Up to so many images are processed by kernels that use the lanes for neighbouring pixels instead.
constexpr int kFewImages = 4;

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

// Each image row has so many pixels of zero padding at both ends. A ray reaches the first, and a
// rounding error may take it to the second.
constexpr int kRowPadding = 2;
// A band of 512-pixel rows stays in the second-level cache.
template <int N>
constexpr int kBandRows = N <= kFewImages ? 32 : 16;

// Some rows of a padded image.
template <class T, int N>
struct Band {
  Lanes<T, N>* pixels;  // the last padding pixel before row 0
  Index stride;
  int first_row, end_row;
  bool transposed;
};

template <class T, int N = kLanes>
struct SiddonKernels {
  // `gather` projects and `scatter` backprojects. Both weight a pixel by the part of the ray's span
  // that lies in it.
  void (*gather)(const Band<T, N>& band, const SiddonRay* rays, Index count, Lanes<T, N>* sums);
  void (*scatter)(const Band<T, N>& band, const SiddonRay* rays, Index count,
                  const Lanes<T, N>* values);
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
  bool squared;  // square the distance weight, to propagate a variance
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
// Voxels and detector pixels are stored in lines parallel to the axis of rotation. In each view, a
// line of voxels projects onto one detector column at evenly spaced rows. Likewise, the rays of one
// detector column cross a plane of voxels at evenly spaced heights.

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
  // The forward projection. The lines have `length` values. In both kernels, `first` and `end` only
  // save work: samples just outside that range may be processed too.
  void (*gather)(const Crossing<T>* crossings, int count, Index stride, int length, T* ray_sums);
  // The adjoint. `values` is a line of `rays` values with its gaps. Here `first` and `end` count
  // the voxels of a line.
  void (*scatter)(const Crossing<T>* crossings, int count, Index stride, const T* values, int rays);
};

// One view, filtered. Lengths are in units of the source-to-isocenter distance.
struct ConeView {
  const float* lines;  // [sample][channel][stride], or null if only its weights are wanted
  float cos, sin;
  // The source's height and, for a rebinned view, its derivative with respect to the fan angle.
  float height, height_per_rad;
  // A rebinned view's weight relative to the other views of its direction.
  float weight;
};

struct ConeLayout {
  int channels, samples, rows;  // the samples are a zero, the columns and two zeros
  Index stride;
  float centre, samples_per_unit;  // where the central ray falls, and the scale there
  float centre_row, rows_per_unit;
  bool curved, squared;  // `squared` squares the weights, to propagate a variance
  // A rebinned view's weight depends on the detector row. It is zero at the lowest and highest
  // rows, and rises smoothly to one over `taper` rows.
  float lowest_row, highest_row, taper;
  float spacing;  // the slice spacing; the first slice is at height zero
  int length;     // the length of a line of voxels
};

constexpr int kBundle = 16;  // lines of voxels that are backprojected together

struct Bundle {
  float x[kBundle], y[kBundle];
  int first[kBundle], end[kBundle];  // the slices that are wanted
  float* sums;                       // [line][channel][length]
};

struct ConeKernels {
  // As FanKernels::convolve. Unless null, `phases` [frequency][cos, sin] shift each lane's row.
  void (*convolve)(const Convolution& filter, const Lanes<float, kLineUnit>* phases,
                   Lanes<float, kLineUnit>* first, Lanes<float, kLineUnit>* second);
  // Adds the FDK backprojection of the views to the bundle.
  void (*add_views)(const ConeLayout& layout, const ConeView* views, int count, const Bundle&);
  // Adds the weighted mean of the rebinned views that share a direction, or NaN to a voxel that
  // none of them sees. `scratch` is [line][channel + 1][length], and is zero before and after the
  // call.
  void (*add_family)(const ConeLayout& layout, const ConeView* views, int count, const Bundle&,
                     float* scratch);
};

struct SheetKernels;  // in sheet_kernels.hpp

struct TomographyKernels {
  SiddonKernels<float> siddon_float;
  SiddonKernels<double> siddon_double;
  SiddonKernels<float, 2> siddon_two;
  SiddonKernels<float, kFewImages> siddon_few;
  FanKernels<kLanes> fan;
  FanKernels<kBlockLanes> fan_block;
  JosephKernels<float> joseph_float;
  JosephKernels<double> joseph_double;
  ConeKernels cone;
  const SheetKernels* sheets;
};

}  // namespace spectralct
