// What the core asks of an instruction set.
//
// table.cpp is compiled once for each set. Its code must not call inline functions or templates
// with external linkage (std::vector, std::min): the linker keeps one copy of those, which could be
// the AVX one. Hence plain structs and pointers here, and an unnamed namespace there.
#pragma once

#include <cstdint>

namespace spectralct {

using Index = std::int64_t;

constexpr int kMaxBins = 16;
constexpr int kMaxMaterials = 4;
constexpr int kMaxTerms = 64;  // of a slab polynomial

// ---- Tomography ----

// Images and sinograms are processed eight at a time: slices, and symmetric copies of a slice.
constexpr int kLanes = 8;

template <class T>
struct Lanes {
  alignas(kLanes * sizeof(T)) T lane[kLanes];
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
  const Lanes<float>* samples;  // [view][stride]: a zero, the columns, two zeros
  const float *cosines, *sines;
  int views, stride;
  float centre;           // where the central ray falls among the samples
  float samples_per_rad;  // at the centre of the detector
  bool curved;
  bool squared;  // square the distance weight, to carry a variance
};

// ---- Spectral ----

// Path lengths are held as depths: each multiplied by its material's typical attenuation.
// Both kinds of model are linear combinations of features of the depths.
template <class T>
struct ColumnModel {
  int bins, features;
  const T* table;  // [bin][feature][1 + material]: for the value, then for minus its gradient

  // A spectrum: feature j is 2^(exponents[j] . depths), and the table gives expected counts.
  const T* exponents;  // [feature][material], or null for a slab polynomial

  // A slab polynomial: feature j is feature parents[j] times variable variables[j]. The variables
  // are the depths, then exp(-their sum). The table gives log(expected counts / air).
  const int *parents, *variables;
  const T* air;            // [bin]
  const T *lower, *upper;  // [material]: beyond these, the polynomial's tangent continues it
};

// The depths that give no negative attenuation at any energy.
struct ConeView {
  int materials, faces;
  const double* normals;             // [face][material]; inside is normal . depths >= 0
  const double *smallest, *largest;  // [material], over the normals
  const double* middle;              // [material], a direction well inside
  const double* edges;               // two materials: [2][2], directions along the two faces
};

// Moves `point` to the nearest point of the cone in the metric `fisher`.
enum class Projection { kInside, kMoved, kFailed };
Projection project_onto_cone(const ConeView& cone,
                             const double (&fisher)[kMaxMaterials][kMaxMaterials], double* point);

struct Likelihood {
  bool gaussian;
  const double* floor_variance;  // Gaussian: [bin], added to the variance that the signal implies
};

// A step changes no depth by more than this plus half the largest depth: farther ones outrun the
// quadratic model.
constexpr double kLongestStep = 4;
// With three materials and few counts the likelihood can rise for ever, towards a filter that
// passes one energy. The solvers give up at this depth.
constexpr double kRunawayDepth = 500;

enum class Status : std::uint8_t {
  kConverged,
  kOnConstraint,
  kStarved,
  kNotConverged,
  kInvalid,
  kOutOfRange,
};

struct ScoringRules {
  ConeView cone;
  Likelihood likelihood;
  bool constrained;
  double fewest_counts, most_counts;  // rays outside this range are declined
  int domain_faces;                   // so are solutions outside this polytope
  const double* domain;               // [face][material + 1]; inside is face . (depths, 1) >= 0
};

constexpr int kBatch = 384;  // a multiple of every kernel's group of vectors

// Rays that share a model. A kernel declines a ray by leaving it kNotConverged.
template <class T>
struct RayBatch {
  int rays;
  alignas(64) T counts[kMaxBins][kBatch];  // overwritten by the kernel
  alignas(64) T depths[kMaxMaterials][kBatch];
  Status status[kBatch];
};

// One column's polychromatic beam. The energy axis is padded with zeros to a multiple of kPadding.
constexpr int kPadding = 16;
struct Beam {
  int channels, materials, energies, subrays;
  const double* weights;    // [channel][energy]
  const double* exponents;  // [material][energy]: -attenuation / ln 2
};

// Images with `radius` extra pixels all round. `width`, without them, is a multiple of kPadding.
struct Smoothing {
  const float* edges;   // a neighbour's weight falls with its difference in this image
  const float* guide;   // what the images are fitted against
  const float* noise;   // the unit of both
  const float* images;  // [channel]
  int channels;
  Index width, stride, plane;
  int radius;
  float spread;  // pixels: the standard deviation of the weights
  float ridge;   // added to the guide's variance
};

struct Kernels {
  const char* name;
  SiddonKernels<float> siddon_float;
  SiddonKernels<double> siddon_double;

  // Circular convolution of two rows at once, in place.
  void (*convolve)(const Convolution& filter, Lanes<float>* first, Lanes<float>* second);
  // Adds the views to the tile whose first pixel is at (x, y).
  void (*backproject_tile)(const FilteredViews& views, float x, float y, float pixel,
                           Lanes<float>* tile);

  // paths [subray][material] -> signals [channel]; scratch holds two energy axes.
  void (*transmit)(const Beam& beam, const double* paths, double* scratch, double* signals);
  // out [rows][width] = left [rows][inner] right [inner][width]; width is a multiple of 2 kPadding.
  void (*multiply)(Index rows, Index inner, Index width, const double* left, const double* right,
                   double* out);

  // Fisher scoring: undamped in float, and with a line search in double.
  void (*score_float)(const ColumnModel<float>&, const ScoringRules&, RayBatch<float>&);
  void (*score_double)(const ColumnModel<double>&, const ScoringRules&, RayBatch<double>&);
  // batch.depths -> moments [ray][bin][1 + material]: expected counts, then minus their gradient.
  void (*moments)(const ColumnModel<double>&, int materials, const RayBatch<double>& batch,
                  double* moments);

  void (*smooth_row)(const Smoothing& input, Index row, float* out, Index out_plane);
};

}  // namespace spectralct
