#include "spectral/quadrature.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace spectralct {
namespace {

// Errors of the expected counts, in Poisson deviations over all bins.
constexpr double kAimedError = 0.002;
constexpr double kAllowedError = 0.008;
constexpr double kFloatRounding = 2e-7;  // of each node's term
constexpr Index kMostNodes = 64;

// Each depth may fall below zero by kSlack plus kLean times the total. That leaves room for noise,
// and for materials such as fat that lie outside the basis.
constexpr double kSlack = 0.3;
constexpr double kLean = 0.2;

struct Table {
  Index rows, stride;
  std::vector<double> values;

  Table(Index row_count, Index width)
      : rows(row_count), stride(round_up(width, 2 * kPadding)), values(rows * stride) {}
  double* operator[](Index row) { return values.data() + row * stride; }
  const double* operator[](Index row) const { return values.data() + row * stride; }
};

Table multiply(const SpectralKernels& kernels, Index rows, const double* left, const Table& right) {
  Table product(rows, right.stride);
  kernels.multiply(rows, right.rows, right.stride, left, right[0], product[0]);
  return product;
}

// A simplex of depths.
class Domain {
 public:
  Domain(int materials, double deepest) : materials_(materials), deepest_(deepest) {}

  Polytope faces() const {
    Polytope faces;
    for (int face = 0; face < materials_; ++face) {
      for (int l = 0; l < materials_; ++l) faces.push_back(kLean + (l == face));
      faces.push_back(kSlack);
    }
    faces.insert(faces.end(), materials_, -1.0);
    faces.push_back(deepest_);
    return faces;
  }

  // Lattices on `layers` cross-sections, closer together near air, where counts are highest.
  std::vector<Depths> points(int layers, int divisions) const {
    const double lean = 1 + materials_ * kLean, slack = materials_ * kSlack;
    std::vector<Depths> points;
    for (int layer = 1; layer <= layers; ++layer) {
      const double size = (deepest_ * lean + slack) * std::pow(double(layer) / layers, 1.7);
      const double shift = kSlack + kLean * (size - slack) / lean;
      for (int code = 0; code < std::pow(divisions + 1, materials_ - 1); ++code) {
        Depths point{};
        int left = divisions;
        for (int l = 0, digits = code; l < materials_; ++l, digits /= divisions + 1) {
          const int share = l + 1 < materials_ ? digits % (divisions + 1) : left;
          left -= share;
          if (left < 0 || share < 0) break;
          point[l] = size * share / divisions - shift;
          if (l + 1 == materials_) points.push_back(point);
        }
      }
    }
    return points;
  }

 private:
  int materials_;
  double deepest_;
};

// [energy][point]
Table transmissions(const SpectrumModel& model, const std::vector<Depths>& points) {
  Table table(model.energies, Index(points.size()));
  for (Index e = 0; e < model.energies; ++e) {
    for (std::size_t p = 0; p < points.size(); ++p) {
      double depth = 0;
      for (int l = 0; l < model.materials; ++l) {
        depth += model.attenuation[l * model.energies + e] * points[p][l];
      }
      table[e][p] = std::exp(-std::clamp(depth, -100.0, 200.0));
    }
  }
  return table;
}

// What turns squared Poisson deviations at a point into the squared error of its solution. Points
// beyond the float kernel's counts are taken at its limits, and weak ones are held to the accuracy
// of a thousand counts, because the gradient's error matters there too.
double emphasis(double counts) {
  if (counts < kFewestFloatCounts / 4) return 0;
  return std::min(counts + 1000, kMostFloatCounts) / counts;
}

// means and errors are [bin][point].
double worst_error(const Table& means, const Table& errors) {
  std::vector<double> counts(means.stride), squares(means.stride);
  for (Index k = 0; k < means.rows; ++k) {
    for (Index p = 0; p < means.stride; ++p) {
      counts[p] += means[k][p];
      squares[p] += errors[k][p] * errors[k][p] / (means[k][p] + 1e-3);
    }
  }
  double worst = 0;
  for (Index p = 0; p < means.stride; ++p) {
    const double error = squares[p] * emphasis(counts[p]);
    if (std::isnan(error)) return HUGE_VAL;
    worst = std::max(worst, error);
  }
  return std::sqrt(worst);
}

// A column whose error is followed while the nodes are chosen.
struct Witness {
  const double* weights;
  Table means, errors;
};

struct Interpolation {
  std::vector<Index> nodes;
  std::vector<std::vector<double>> shares;  // [node][energy]
};

// Gram-Schmidt with pivoting, until the witnesses' errors are small.
Interpolation choose_nodes(const SpectralKernels& kernels, const SpectrumModel& model,
                           const std::vector<Index>& columns, Table residual) {
  const Index energies = model.energies, points = residual.stride;
  std::vector<Witness> witnesses;
  std::vector<double> point_weights(points), energy_weights(energies);
  for (const Index column : columns) {
    const double* const weights = model.weights(column);
    const Table means = multiply(kernels, model.bins, weights, residual);
    for (Index p = 0; p < points; ++p) {
      double counts = 0;
      for (int k = 0; k < model.bins; ++k) counts += means[k][p];
      if (counts > 0) point_weights[p] = std::max(point_weights[p], emphasis(counts) / counts);
    }
    for (Index i = 0; i < model.bins * energies; ++i) energy_weights[i % energies] += weights[i];
    witnesses.push_back({weights, means, means});
  }
  const auto inner = [&](const double* a, const double* b) {
    double sums[4] = {};
    for (Index p = 0; p < points; p += 4) {
      for (int i = 0; i < 4; ++i) sums[i] += a[p + i] * b[p + i] * point_weights[p + i];
    }
    return sums[0] + sums[1] + sums[2] + sums[3];
  };
  const auto is_accurate = [](const Witness& w) {
    return worst_error(w.means, w.errors) < kAimedError;
  };

  Interpolation result;
  while (Index(result.nodes.size()) < kMostNodes &&
         !std::all_of(witnesses.begin(), witnesses.end(), is_accurate)) {
    Index pivot = -1;
    double largest = 0;
    for (Index e = 0; e < energies; ++e) {
      const double size = energy_weights[e] * std::sqrt(inner(residual[e], residual[e]));
      if (size > largest) largest = size, pivot = e;
    }
    if (pivot < 0) break;
    const std::vector<double> direction(residual[pivot], residual[pivot] + points);
    const double norm = inner(direction.data(), direction.data());
    const auto remove = [&](double amount, double* from) {
      for (Index p = 0; p < points; ++p) from[p] -= amount * direction[p];
    };
    std::vector<double> shares(energies);
    for (Index e = 0; e < energies; ++e) {
      shares[e] = inner(direction.data(), residual[e]) / norm;
      remove(shares[e], residual[e]);
    }
    for (Witness& w : witnesses) {
      for (int k = 0; k < model.bins; ++k) {
        remove(dot(w.weights + k * energies, shares.data(), int(energies)), w.errors[k]);
      }
    }
    result.nodes.push_back(pivot);
    result.shares.push_back(std::move(shares));
  }
  // From shares of the orthogonal directions to shares of the nodes themselves.
  for (Index j = Index(result.nodes.size()) - 1; j > 0; --j) {
    for (Index i = 0; i < j; ++i) {
      const double overlap = result.shares[i][result.nodes[j]];
      for (Index e = 0; e < energies; ++e) result.shares[i][e] -= overlap * result.shares[j][e];
    }
  }
  return result;
}

// Moves a column's weights onto the nodes, and checks them.
class Reducer {
 public:
  Reducer(const SpectralKernels& kernels, const SpectrumModel& model, const Interpolation& rule,
          Table exact)
      : kernels_(kernels),
        model_(model),
        nodes_(Index(rule.nodes.size())),
        entries_(nodes_ * (1 + model.materials)),
        shares_(model.energies, entries_),
        at_nodes_(nodes_, exact.stride),
        exact_(std::move(exact)) {
    for (Index j = 0; j < nodes_; ++j) {
      std::copy_n(exact_[rule.nodes[j]], exact_.stride, at_nodes_[j]);
      for (Index e = 0; e < model.energies; ++e) {
        double* const entry = shares_[e] + j * (1 + model.materials);
        entry[0] = rule.shares[j][e];
        for (int l = 0; l < model.materials; ++l) {
          entry[1 + l] = entry[0] * model.attenuation[l * model.energies + e];
        }
      }
    }
  }

  std::vector<float> table(Index column) const {
    const int bins = model_.bins;
    const Table moved = multiply(kernels_, bins, model_.weights(column), shares_);
    std::vector<double> weights(2 * bins * nodes_);  // as they are, then their sizes
    for (Index i = 0; i < bins * nodes_; ++i) {
      weights[i] = moved[i / nodes_][i % nodes_ * (1 + model_.materials)];
      weights[bins * nodes_ + i] = std::abs(weights[i]);
    }
    const Table means = multiply(kernels_, bins, model_.weights(column), exact_);
    Table errors = multiply(kernels_, 2 * bins, weights.data(), at_nodes_);
    for (Index i = 0; i < bins * means.stride; ++i) {
      errors[0][i] = std::abs(errors[0][i] - means[0][i]) + kFloatRounding * errors[bins][i];
    }
    std::vector<float> result;
    if (!(worst_error(means, errors) < kAllowedError)) return result;
    result.reserve(bins * entries_);
    for (int k = 0; k < bins; ++k) result.insert(result.end(), moved[k], moved[k] + entries_);
    return result;
  }

 private:
  const SpectralKernels& kernels_;
  const SpectrumModel& model_;
  Index nodes_, entries_;
  Table shares_, at_nodes_, exact_;
};

}  // namespace

Quadrature make_quadrature(const Context& context, const SpectrumModel& model) {
  std::vector<double> air(model.columns);
  for (Index column = 0; column < model.columns; ++column) {
    air[column] = std::reduce(model.weights(column), model.weights(column + 1));
  }
  std::vector<Index> order(model.columns);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](Index a, Index b) { return air[a] > air[b]; });
  std::vector<Index> witnesses;  // from the brightest column to the dimmest
  const Index count = std::min<Index>(model.columns, 5);
  for (Index i = 0; i < count; ++i) {
    witnesses.push_back(order[i * (model.columns - 1) / std::max<Index>(count - 1, 1)]);
  }

  const Domain domain(model.materials, std::clamp(std::log(air[order[0]]), 6.0, 18.0));
  const int divisions = model.materials == 2 ? 8 : model.materials == 3 ? 6 : 5;
  const Interpolation rule = choose_nodes(*context.simd->spectral, model, witnesses,
                                          transmissions(model, domain.points(14, divisions)));
  Quadrature result{rule.nodes, domain.faces(), std::vector<std::vector<float>>(model.columns)};
  if (rule.nodes.empty()) return result;
  const Reducer reducer(*context.simd->spectral, model, rule,
                        transmissions(model, domain.points(15, divisions - 1)));
  parallel_for(context, model.columns,
               [&](Index column) { result.tables[column] = reducer.table(column); });
  return result;
}

}  // namespace spectralct
