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

// Float holds the likelihood's optimum to 0.002 deviations up to this many counts in a ray.
constexpr double kMostFloatCounts = 2e7;
// Below this, undamped steps seldom converge.
constexpr double kFewestFloatCounts = 20;

class Model {
 public:
  virtual ~Model() = default;

  // For the float kernel, within `fast_domain`; no features where this column has no such form.
  virtual ColumnModel<float> fast(Index column) const = 0;
  // For the double kernel. The result may point into `scratch`.
  virtual ColumnModel<double> exact(Index column, std::vector<double>& scratch) const = 0;
  // In plain scalar code, for the barrier solver: one expansion a bin.
  virtual void expand(Index column, const Depths& depths, Expansion* bins) const = 0;
  // Marks the rays whose depths lie where the model was not measured.
  virtual bool covers(Index /*column*/, const Depths& /*depths*/) const { return true; }

  const Index columns;
  const int bins, materials;
  const Depths scale;
  const std::vector<double> attenuation;  // [material][energy], for a unit depth
  const Constraint constraint;
  const std::vector<double> floor_variance;  // [bin] for a Gaussian likelihood; empty for Poisson
  Polytope fast_domain;
  bool bounded = false;  // whether `covers` can be false

  Likelihood likelihood() const { return {!floor_variance.empty(), floor_variance.data()}; }

 protected:
  Model(Index columns, int bins, const Basis& basis, std::vector<double> floor_variance);
};

// mean = sum over energy of weight * exp(-attenuation . paths)
class SpectrumModel : public Model {
 public:
  // weights is [column][bin][energy], and must outlive the model.
  SpectrumModel(const Context& context, Index columns, int bins, const double* weights,
                const Basis& basis, std::vector<double> floor_variance = {});

  ColumnModel<float> fast(Index column) const override;
  ColumnModel<double> exact(Index column, std::vector<double>& scratch) const override;
  void expand(Index column, const Depths& depths, Expansion* bins) const override;

  const double* weights(Index column) const { return weights_ + column * bins * energies; }
  const Index energies;

 private:
  const double* weights_;
  std::vector<double> exponents_;
  std::vector<float> fast_exponents_;
  std::vector<std::vector<float>> fast_tables_;  // [column]
};

// The parts of ColumnModel that describe a slab polynomial, for all columns.
template <class T>
struct Polynomials {
  std::vector<T> table, air, lower, upper;
};

struct SlabFit {
  Index columns;
  int bins;
  std::vector<int> parents, variables;
  Polynomials<double> polynomials;
  Polytope range;               // of the slabs, along the central ray
  std::vector<double> stretch;  // [column]: an oblique ray's path over the central ray's
};

// log(mean / air) = a polynomial in the depths and in exp(-their sum)
class SlabModel : public Model {
 public:
  SlabModel(SlabFit fit, const Basis& basis);

  ColumnModel<float> fast(Index column) const override;
  ColumnModel<double> exact(Index column, std::vector<double>& scratch) const override;
  void expand(Index column, const Depths& depths, Expansion* bins) const override;
  bool covers(Index column, const Depths& depths) const override;

 private:
  SlabFit fit_;
  Polynomials<float> rounded_;

  template <class T>
  ColumnModel<T> view(const Polynomials<T>& polynomials, Index column) const;
};

}  // namespace spectralct
