// Inputs for the C++ tests and benchmarks, with no need of any data file.
#pragma once

#include <random>

#include "spectral/decompose.hpp"
#include "spectral/predict.hpp"
#include "tomography/fbp.hpp"

namespace spectralct::workload {

inline FanBeam scan(int views, int columns, double pitch) {
  FanBeam geometry{500, 1000, columns, pitch, 0, false, {}};
  for (int view = 0; view < views; ++view) geometry.angles.push_back(2 * kPi * view / views);
  return geometry;
}

template <class T>
std::vector<T> random_values(Index count, unsigned seed = 0) {
  std::mt19937 random(seed);
  std::vector<T> values(count);
  for (T& value : values) value = T(std::generate_canonical<double, 32>(random));
  return values;
}

inline FbpPlan ramp_plan(const FanBeam& geometry) {
  FbpPlan plan;
  const double step = geometry.pitch * geometry.source_to_isocenter / geometry.source_to_detector;
  for (int i = 0; i < geometry.columns; ++i) {
    plan.taps.push_back((i == 0 ? 0.25 : -(i % 2) / std::pow(kPi * i, 2)) / step);
    plan.column_weights.push_back(std::cos(geometry.fan_angle(i)) / 2);
  }
  plan.view_weights.assign(geometry.views(), 2 * kPi / double(geometry.views()));
  return plan;
}

// Five ideal bins over 100 energies, and power laws like water, bone and two contrast agents.
struct Spectral {
  static constexpr int kBins = 5, kEnergies = 100;
  Basis basis;
  std::vector<double> weights = std::vector<double>(kBins * kEnergies);

  Spectral(int materials, double photons) : basis{materials, {}, {}, {}} {
    constexpr double compton[] = {0.018, 0.033, 0.001, 0.001}, photo[] = {0.002, 0.025, 0.02, 0.02};
    constexpr double edges[] = {0, 0, 50.2, 33.2};
    for (int l = 0; l < materials; ++l) {
      for (int e = 0; e < kEnergies; ++e) {
        const double energy = 20.5 + e, jump = energy < edges[l] ? 0.2 : 1;
        basis.attenuation.push_back(compton[l] * std::pow(energy / 60, -0.25) +
                                    jump * photo[l] * std::pow(energy / 60, -2.8));
      }
      basis.scale[l] = compton[l] + photo[l];
      basis.inside[l] = 1 / basis.scale[l];
    }
    for (int e = 0; e < kEnergies; ++e) {
      const int bin = (e >= 20) + (e >= 30) + (e >= 42) + (e >= 60);
      weights[bin * kEnergies + e] = photons * 12e-8 * (e + 0.5) * std::pow(99.5 - e, 2);
    }
  }

  SpectrumModel model(const Context& context) const {
    return {context, 1, kBins, weights.data(), basis};
  }

  // Every eighth ray passes through air.
  std::vector<double> paths(Index rays) const {
    constexpr double longest[] = {250, 30, 15, 15};
    auto values = random_values<double>(rays * basis.materials);
    for (Index i = 0; i < Index(values.size()); ++i) {
      values[i] *= i / basis.materials % 8 ? longest[i % basis.materials] : 0;
    }
    return values;
  }

  std::vector<double> counts(const Context& context, Index rays) const {
    std::vector<double> values(rays * kBins);
    predict(context, model(context), rays, paths(rays).data(), values.data());
    std::mt19937 random(1);
    for (double& value : values) value = double(std::poisson_distribution<Index>(value)(random));
    return values;
  }
};

struct Decomposed {
  std::vector<double> paths;
  std::vector<Status> status;

  Decomposed(const Context& context, const Model& model, const std::vector<double>& counts,
             DecomposeOptions options = {})
      : paths(counts.size() / model.bins * model.materials), status(counts.size() / model.bins) {
    const Counts<double> rays{counts.data(), Index(status.size()), model.bins, 0, 1};
    decompose(context, model, rays, options, paths.data(), status.data());
  }
};

}  // namespace spectralct::workload
