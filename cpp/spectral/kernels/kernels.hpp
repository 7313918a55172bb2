// What the spectral models and solvers ask of an instruction set.
#pragma once

#include "runtime/index.hpp"

namespace spectralct {

constexpr int kMaxBins = 16;
constexpr int kMaxMaterials = 4;
constexpr int kMaxTerms = 64;  // of a slab polynomial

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
struct ConstraintView {
  int materials, faces;
  const double* normals;             // [face][material]; inside is normal . depths >= 0
  const double *smallest, *largest;  // [material], over the normals
  const double* middle;              // [material], a direction well inside
  const double* edges;               // two materials: [2][2], directions along the two faces
};

// Moves `point` to the nearest point of the constraint in the metric `fisher`.
enum class Projection { kInside, kMoved, kFailed };
Projection project_onto_constraint(const ConstraintView& constraint,
                                   const double (&fisher)[kMaxMaterials][kMaxMaterials],
                                   double* point);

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
  ConstraintView constraint;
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

struct SpectralKernels {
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
