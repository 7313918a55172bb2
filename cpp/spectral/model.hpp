// Forward models: the expected signal in each bin as a function of a ray's depths.
#pragma once

#include "runtime/runtime.hpp"
#include "spectral/constraint.hpp"

namespace spectralct {

// The materials, and the units in which the solvers work.
struct Basis {
  int materials;
  std::vector<double> attenuation;  // [material][energy], for a unit path
  Depths scale;                     // depth = scale * path
  Depths inside;                    // paths that attenuate at every energy
  std::vector<Index> corners = {};  // the energies that decide the constraint; empty for all

  Index energies() const { return Index(attenuation.size()) / materials; }
};

// One bin at one point.
struct Expansion {
  double mean = 0;
  Depths slope{};      // minus the gradient
  Matrix curvature{};  // lower triangle
};

// Inside is face . (depths, 1) >= 0 for each face.
using Polytope = std::vector<double>;  // [face][material + 1]

// The rays that a quick form of a model is made for.
enum class Range {
  kDim,     // up to kDimCounts, for two materials; solutions may lie far from any object's paths
  kUsual,   // up to kMostFloatCounts
  kBright,  // up to kMostQuickCounts, in double
  kPooled,  // any counts, at solutions that pooling keeps near an object's paths
};

constexpr double kDimCounts = 300;
// Below this, undamped steps seldom converge.
constexpr double kFewestUndampedCounts = 20;
// Float holds the likelihood's optimum to 0.002 deviations up to this many counts in a ray.
constexpr double kMostFloatCounts = 2e7;
constexpr double kMostQuickCounts = 1e10;

class Model {
 public:
  virtual ~Model() = default;

  // For the kernels; no features where a column has no such form. The result may point into
  // `scratch`.
  virtual ColumnModel<double> quick(Range range, Index column,
                                    std::vector<double>& scratch) const = 0;
  virtual ColumnModel<double> exact(Index column, std::vector<double>& scratch) const = 0;
  // In plain scalar code, for the barrier solver: one expansion a bin.
  virtual void expand(Index column, const Depths& depths, Expansion* bins) const = 0;
  // The counts [bin] with nothing in the beam.
  virtual void air(Index column, double* counts) const = 0;
  // Marks the rays whose depths lie where the model was not measured.
  virtual bool covers(Index /*column*/, const Depths& /*depths*/) const { return true; }

  const Index columns;
  const int bins, materials;
  const Depths scale;
  const std::vector<double> attenuation;  // [material][energy], for a unit depth
  const Constraint constraint;
  const std::vector<double> floor_variance;  // [bin] for a Gaussian likelihood; empty for Poisson
  bool bounded = false;                      // whether `covers` can be false

  Likelihood likelihood() const { return {!floor_variance.empty(), floor_variance.data()}; }

 protected:
  Model(Index columns, int bins, const Basis& basis, std::vector<double> floor_variance);
  Model(const Model& other, Index columns);
};

// Another model with a gain for each element and bin. Its columns repeat the other's.
class ScaledModel : public Model {
 public:
  // gains is [column][bin]. Both must outlive the model.
  ScaledModel(const Model& base, Index columns, const double* gains);

  ColumnModel<double> quick(Range range, Index column, std::vector<double>& scratch) const override;
  ColumnModel<double> exact(Index column, std::vector<double>& scratch) const override;
  void expand(Index column, const Depths& depths, Expansion* bins) const override;
  void air(Index column, double* counts) const override;
  bool covers(Index column, const Depths& depths) const override;

 private:
  const Model& base_;
  const double* gains_;

  ColumnModel<double> scaled(ColumnModel<double> form, Index column,
                             std::vector<double>& scratch) const;
};

// One column's model in the kernels' precision.
template <class T>
class Rounded {
 public:
  Rounded(const ColumnModel<double>& model, int materials) {
    const auto copy = [](const double* from, Index count, std::vector<T>& to) -> const T* {
      if (from) to.assign(from, from + count);
      return from ? to.data() : nullptr;
    };
    const Index entries = Index{model.bins} * model.features * (1 + materials);
    model_ = {model.bins,
              model.features,
              copy(model.table, entries, arrays_[0]),
              copy(model.exponents, Index{model.features} * materials, arrays_[1]),
              model.parents,
              model.variables,
              copy(model.air, model.bins, arrays_[2]),
              copy(model.lower, materials, arrays_[3]),
              copy(model.upper, materials, arrays_[4]),
              model.domain_faces,
              model.domain};
  }
  Rounded(const Rounded&) = delete;

  const ColumnModel<T>& operator*() const { return model_; }

 private:
  ColumnModel<T> model_;
  std::vector<T> arrays_[5];
};

class Quadrature;

// mean = sum over energy of weight * exp(-attenuation . paths)
class SpectrumModel : public Model {
 public:
  // weights is [column][bin][energy], and must outlive the model.
  SpectrumModel(const Context& context, Index columns, int bins, const double* weights,
                const Basis& basis, std::vector<double> floor_variance = {});
  SpectrumModel(const SpectrumModel&) = delete;  // its quadratures point to it

  ColumnModel<double> quick(Range range, Index column, std::vector<double>& scratch) const override;
  ColumnModel<double> exact(Index column, std::vector<double>& scratch) const override;
  void expand(Index column, const Depths& depths, Expansion* bins) const override;
  void air(Index column, double* counts) const override;

  const double* weights(Index column) const { return weights_ + column * bins * energies; }
  const Index energies;

 private:
  const double* weights_;
  std::vector<double> exponents_, air_;
  std::vector<std::shared_ptr<const Quadrature>> quadratures_;  // [Range]
};

struct SlabFit {
  Index columns;
  int bins;
  std::vector<int> parents, variables;
  std::vector<double> table, air, lower, upper;  // as in ColumnModel, for all columns
  Polytope range;                                // of the slabs, along the central ray
  std::vector<double> stretch;  // [column]: an oblique ray's path over the central ray's
};

// log(mean / air) = a polynomial in the depths and in exp(-their sum)
class SlabModel : public Model {
 public:
  SlabModel(SlabFit fit, const Basis& basis);

  ColumnModel<double> quick(Range range, Index column, std::vector<double>& scratch) const override;
  ColumnModel<double> exact(Index column, std::vector<double>& scratch) const override;
  void expand(Index column, const Depths& depths, Expansion* bins) const override;
  void air(Index column, double* counts) const override;
  bool covers(Index column, const Depths& depths) const override;

 private:
  SlabFit fit_;

  ColumnModel<double> view(Index column) const;
};

}  // namespace spectralct
