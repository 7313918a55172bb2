#include "spectral/predict.hpp"

#include <cmath>

#include "spectral/count_loss.hpp"
#include "spectral/kernels/linear.hpp"
#include "spectral/tasks.hpp"

namespace spectralct {
namespace {

// `moments` is one ray's, [bin][1 + material].
void apply(const BinTerms& terms, const Model& model, double* moments) {
  for (int k = 0; k < model.bins; ++k, moments += 1 + model.materials) {
    for (int m = 0; m <= model.materials; ++m) moments[m] *= terms.gain[k];
    moments[0] += terms.additive[k];
  }
}

// Calls use(ray, moments [bin][1 + material]) for each ray; the moments are NaN if its paths are.
template <class Use>
void for_each_moments(const Context& context, const Model& model, Index views, const double* paths,
                      const RayTerms& ray_terms, Use use) {
  const int materials = model.materials, size = model.bins * (1 + materials);
  for_each_view_range(context, views, model.columns, [&](Index column, Index first, Index end) {
    std::vector<double> scratch, moments(kBatch * size);
    const ColumnModel<double> exact = model.exact(column, scratch);
    RayBatch<double> batch{};
    // With count loss the kernel applies the terms, because they come before the loss.
    const LossForKernel<double> loss(ray_terms, model.bins);
    batch.loss = loss.of(column);
    const auto terms =
        batch.loss && ray_terms.any() ? std::make_unique<BatchTerms<double>>() : nullptr;
    batch.terms = terms.get();
    for (; first < end; first += kBatch) {
      batch.rays = int(std::min<Index>(kBatch, end - first));
      const auto ray = [&](int i) { return (first + i) * model.columns + column; };
      for (int i = 0; i < batch.rays; ++i) {
        for (int l = 0; l < materials; ++l) {
          batch.depths[l][i] = paths[ray(i) * materials + l] * model.scale[l];
        }
      }
      for (int i = 0; i < batch.rays && terms; ++i) {
        const BinTerms own = ray_terms.of(ray(i), model.bins, materials);
        for (int k = 0; k < model.bins; ++k) {
          terms->gain[k][i] = own.gain[k];
          terms->additive[k][i] = own.additive[k];
        }
      }
      loss.load(batch.rays, ray);
      context.simd->spectral->moments(exact, materials, batch, moments.data());
      for (int i = 0; i < batch.rays; ++i) {
        for (int l = 0; l < materials; ++l) {
          if (!std::isfinite(batch.depths[l][i])) std::fill_n(&moments[i * size], size, NAN);
        }
        if (ray_terms.any() && !batch.loss) {
          apply(ray_terms.of(ray(i), model.bins, materials), model, &moments[i * size]);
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
  // This keeps the bound finite and positive where the few remaining photons all have one energy.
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

// A Gaussian signal is treated as a shifted Poisson variable: the variance of its electronic noise
// is added to both the signal and its mean.
template <int L>
void expand_ray(const Model& model, const double* moments, const float* counts,
                const double* mixing, const double* precisions, float* terms) {
  double sums[term_count(L)] = {};
  for (int k = 0; k < model.bins; ++k, moments += 1 + L) {
    if (!std::isfinite(counts[k])) continue;
    const double floor = model.floor_variance.empty() ? 0 : model.floor_variance[k];
    const double mean = std::max(moments[0] + floor, 1e-100), inverse = 1 / mean;
    const double count = std::max(counts[k] + floor, 0.0), excess = count - mean;
    const double ratio = excess * inverse;
    sums[0] += precisions[k] * (count > 0 ? count * std::log(count * inverse) - excess : mean);
    const double information = precisions[k] * inverse;
    double slope[L] = {};
    for (int m = 0; m < L; ++m) {
      for (int l = 0; l < L; ++l) slope[m] += moments[1 + l] * model.scale[l] * mixing[l * L + m];
      sums[1 + m] += precisions[k] * ratio * slope[m];
      for (int n = 0; n <= m; ++n) {
        sums[1 + L + m * (m + 1) / 2 + n] += information * slope[m] * slope[n];
      }
    }
  }
  for (int i = 0; i < term_count(L); ++i) terms[i] = float(std::clamp(sums[i], -1e30, 1e30));
}

}  // namespace

void expand_likelihood(const Context& context, const Model& model, Index views, const double* paths,
                       const float* counts, const double* mixing, const double* precisions,
                       float* terms, const RayTerms& ray_terms) {
  const int materials = model.materials;
  const auto expand = materials == 2   ? expand_ray<2>
                      : materials == 3 ? expand_ray<3>
                                       : expand_ray<4>;
  for_each_moments(context, model, views, paths, ray_terms, [&](Index ray, const double* moments) {
    expand(model, moments, counts + ray * model.bins, mixing, precisions,
           terms + ray * term_count(materials));
  });
}

void predict(const Context& context, const Model& model, Index views, const double* paths,
             double* means, const RayTerms& ray_terms) {
  for_each_moments(context, model, views, paths, ray_terms, [&](Index ray, const double* moments) {
    for (int k = 0; k < model.bins; ++k) {
      means[ray * model.bins + k] = moments[k * (1 + model.materials)];
    }
  });
}

void covariance(const Context& context, const Model& model, Index views, const double* paths,
                const double* variances, double* bound, const RayTerms& ray_terms) {
  const int materials = model.materials;
  const auto invert = materials == 2   ? invert_fisher<2>
                      : materials == 3 ? invert_fisher<3>
                                       : invert_fisher<4>;
  for_each_moments(context, model, views, paths, ray_terms, [&](Index ray, const double* moments) {
    invert(model, moments, variances ? variances + ray * model.bins : nullptr,
           bound + ray * materials * materials);
  });
}

}  // namespace spectralct
