#include "spectral/decompose.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "spectral/barrier.hpp"
#include "spectral/kernels/linear.hpp"

namespace spectralct {
namespace {

// A ray with no counts has no optimum. It gets the paths at which this many are expected.
constexpr double kEmptyRayCounts = 0.5;
// Far beyond any detector, and well short of overflow.
constexpr double kMostCounts = 1e30;

// Calls work(column, first view, end view) for stretches of rays that share a model. A task takes
// a few neighbouring columns, because they share cache lines.
template <class Work>
void for_each_stretch(const Context& context, Index views, Index columns, Work work) {
  const Index width = std::min<Index>(columns, 4), height = 12 / width * kBatch;
  const Index rows = divide_up(views, height), groups = divide_up(columns, width);
  parallel_for(context, rows * groups, [&](Index task) {
    const Index group = task / rows;
    const Index first = task % rows * height;
    for (Index column = group * width; column < std::min((group + 1) * width, columns); ++column) {
      work(column, first, std::min(first + height, views));
    }
  });
}

// Solves a stretch of one column's rays.
template <class T>
class Stretch {
 public:
  Stretch(const Context& context, const Model& model, const Counts<T>& counts,
          const DecomposeOptions& options, Index column, double* paths, Status* status)
      : kernels_(*context.simd->spectral),
        model_(model),
        counts_(counts),
        options_(options),
        column_(column),
        paths_(paths),
        status_(status) {
    for (int l = 0; l < model.materials; ++l) unit_[l] = 1 / model.scale[l];
  }

  void solve(Index first, Index end) {
    std::vector<Index> views(end - first);
    for (Index i = 0; i < end - first; ++i) views[i] = first + i;
    ScoringRules rules{
        model_.constraint.view(), model_.likelihood(),
        options_.constrained,     kFewestFloatCounts,
        kMostFloatCounts,         int(model_.fast_domain.size()) / (model_.materials + 1),
        model_.fast_domain.data()};
    const ColumnModel<float> fast = model_.fast(column_);
    if (!options_.barrier_only && fast.features > 0) {
      views = score(kernels_.score_float, fast, rules, views);
    }
    views.erase(std::remove_if(views.begin(), views.end(), [&](Index v) { return settle(v); }),
                views.end());
    if (!options_.barrier_only && !views.empty()) {
      std::vector<double> scratch;
      rules.fewest_counts = 0;
      rules.most_counts = HUGE_VAL;
      views = score(kernels_.score_double, model_.exact(column_, scratch), rules, views);
    }
    for (const Index view : views) solve_plainly(view);
  }

 private:
  const SpectralKernels& kernels_;
  const Model& model_;
  const Counts<T>& counts_;
  const DecomposeOptions& options_;
  const Index column_;
  double* const paths_;
  Status* const status_;
  Depths unit_{};
  std::optional<Depths> empty_ray_;

  const T* ray(Index view) const {
    return counts_.data + view * counts_.view_stride + column_ * counts_.column_stride;
  }

  void write(Index view, const Depths& depths, Status status) const {
    write(view, depths, status, model_.materials);
  }

  void write(Index view, const Depths& depths, Status status, int materials) const {
    const Index at = view * model_.columns + column_;
    if (model_.bounded && status <= Status::kOnConstraint && !model_.covers(column_, depths)) {
      status = Status::kOutOfRange;
    }
    status_[at] = status;
    for (int l = 0; l < materials; ++l) paths_[at * materials + l] = depths[l] * unit_[l];
  }

  template <class Real>
  void load(const Index* views, RayBatch<Real>& batch) const {
    const int rays = batch.rays, bins = model_.bins;
    const Index view_stride = counts_.view_stride, bin_stride = counts_.bin_stride;
    const T* const start = ray(0);
    for (int i = 0; i < rays; ++i) {
      const T* const counts = start + views[i] * view_stride;
      __builtin_prefetch(start + views[std::min(i + 24, rays - 1)] * view_stride);
      for (int k = 0; k < bins; ++k) batch.counts[k][i] = Real(counts[k * bin_stride]);
    }
  }

  template <int L, class Real>
  void store(const Index* views, const RayBatch<Real>& batch, std::vector<Index>& declined) const {
    for (int i = 0; i < batch.rays; ++i) {
      const Status status = batch.status[i];
      if (status == Status::kNotConverged) {
        declined.push_back(views[i]);
        continue;
      }
      Depths depths{};
      for (int l = 0; l < L; ++l) depths[l] = batch.depths[l][i];
      if (status != Status::kConverged) model_.constraint.pull_in(depths);
      write(views[i], depths, status, L);
    }
  }

  // Gives the views that the kernel declined.
  template <class Real, class Kernel>
  std::vector<Index> score(Kernel kernel, const ColumnModel<Real>& model, const ScoringRules& rules,
                           const std::vector<Index>& views) const {
    std::vector<Index> declined;
    RayBatch<Real> batch;
    for (std::size_t first = 0; first < views.size(); first += kBatch) {
      batch.rays = int(std::min<std::size_t>(kBatch, views.size() - first));
      const Index* const batched = &views[first];
      checkpoint();
      load(batched, batch);
      kernel(model, rules, batch);
      if (model_.materials == 2) {
        store<2>(batched, batch, declined);
      } else if (model_.materials == 3) {
        store<3>(batched, batch, declined);
      } else {
        store<4>(batched, batch, declined);
      }
    }
    return declined;
  }

  // Writes the result of a ray that needs no solver, and says whether this was one.
  bool settle(Index view) {
    const double lowest = model_.likelihood().gaussian ? -kMostCounts : 0;
    bool valid = true, empty = true;
    for (int k = 0; k < model_.bins; ++k) {
      const double counts = double(ray(view)[k * counts_.bin_stride]);
      valid &= counts >= lowest && counts <= kMostCounts;
      empty &= counts < 1 / kMostCounts;
    }
    if (!valid) {
      write(view, {NAN, NAN, NAN, NAN}, Status::kInvalid);
    } else if (empty) {
      if (!empty_ray_)
        empty_ray_ = match_total(model_, column_, model_.constraint.inside(), kEmptyRayCounts);
      write(view, *empty_ray_, Status::kStarved);
    }
    return !valid || empty;
  }

  void solve_plainly(Index view) const {
    checkpoint();
    double counts[kMaxBins];
    bool starved = false;
    for (int k = 0; k < model_.bins; ++k) {
      counts[k] = double(ray(view)[k * counts_.bin_stride]);
      starved |= counts[k] <= 0;
    }
    // Without the constraint, a starved ray's optimum may lie at infinity.
    const Solution solution =
        solve_by_barrier(model_, column_, counts, options_.constrained || starved);
    write(view, solution.depths, starved ? Status::kStarved : solution.status);
  }
};

// Calls use(ray, moments [bin][1 + material]) for each ray; the moments are NaN if its paths are.
template <class Use>
void for_each_moments(const Context& context, const Model& model, Index views, const double* paths,
                      Use use) {
  const int materials = model.materials, size = model.bins * (1 + materials);
  for_each_stretch(context, views, model.columns, [&](Index column, Index first, Index end) {
    std::vector<double> scratch, moments(kBatch * size);
    const ColumnModel<double> exact = model.exact(column, scratch);
    RayBatch<double> batch{};
    for (; first < end; first += kBatch) {
      batch.rays = int(std::min<Index>(kBatch, end - first));
      const auto ray = [&](int i) { return (first + i) * model.columns + column; };
      for (int i = 0; i < batch.rays; ++i) {
        for (int l = 0; l < materials; ++l) {
          batch.depths[l][i] = paths[ray(i) * materials + l] * model.scale[l];
        }
      }
      context.simd->spectral->moments(exact, materials, batch, moments.data());
      for (int i = 0; i < batch.rays; ++i) {
        for (int l = 0; l < materials; ++l) {
          if (!std::isfinite(batch.depths[l][i])) std::fill_n(&moments[i * size], size, NAN);
        }
        use(ray(i), &moments[i * size]);
      }
    }
  });
}

template <int L>
void invert_fisher(const Model& model, const double* moments, const double* variances,
                   double* bound) {
  double fisher[L][L] = {};
  for (int k = 0; k < model.bins; ++k, moments += 1 + L) {
    const double precision = 1 / std::max(variances ? variances[k] : moments[0], 1e-140);
    for (int l = 0; l < L; ++l) {
      for (int m = 0; m <= l; ++m) fisher[l][m] += precision * moments[1 + l] * moments[1 + m];
    }
  }
  // Keeps the bound finite and positive where the few photons left all have one energy.
  for (int l = 0; l < L; ++l) fisher[l][l] = fisher[l][l] * (1 + 1e-14) + 1e-140;
  factor(fisher);
  for (int l = 0; l < L; ++l) {
    double column[L] = {};
    column[l] = 1;
    solve(fisher, column);
    for (int m = 0; m <= l; ++m) {
      bound[l * L + m] = bound[m * L + l] = column[m] / (model.scale[l] * model.scale[m]);
    }
  }
}

}  // namespace

template <class T>
void decompose(const Context& context, const Model& model, const Counts<T>& counts,
               const DecomposeOptions& options, double* paths, Status* status) {
  for_each_stretch(context, counts.views, model.columns, [&](Index column, Index first, Index end) {
    Stretch<T>(context, model, counts, options, column, paths, status).solve(first, end);
  });
}

#define SPECTRALCT_DECOMPOSE(T)                                                                    \
  template void decompose(const Context&, const Model&, const Counts<T>&, const DecomposeOptions&, \
                          double*, Status*)
SPECTRALCT_DECOMPOSE(float);
SPECTRALCT_DECOMPOSE(double);
SPECTRALCT_DECOMPOSE(std::uint16_t);
SPECTRALCT_DECOMPOSE(std::int32_t);
SPECTRALCT_DECOMPOSE(std::uint32_t);
SPECTRALCT_DECOMPOSE(std::int64_t);

void predict(const Context& context, const Model& model, Index views, const double* paths,
             double* means) {
  for_each_moments(context, model, views, paths, [&](Index ray, const double* moments) {
    for (int k = 0; k < model.bins; ++k) {
      means[ray * model.bins + k] = moments[k * (1 + model.materials)];
    }
  });
}

void covariance(const Context& context, const Model& model, Index views, const double* paths,
                const double* variances, double* bound) {
  const int materials = model.materials;
  const auto invert = materials == 2   ? invert_fisher<2>
                      : materials == 3 ? invert_fisher<3>
                                       : invert_fisher<4>;
  for_each_moments(context, model, views, paths, [&](Index ray, const double* moments) {
    invert(model, moments, variances ? variances + ray * model.bins : nullptr,
           bound + ray * materials * materials);
  });
}

}  // namespace spectralct
