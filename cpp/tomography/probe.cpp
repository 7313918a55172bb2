#include "runtime/probe.hpp"

#include "tomography/fbp.hpp"
#include "tomography/siddon.hpp"

namespace spectralct {
namespace {

template <class T>
void probe_siddon(const Context& context, const FanBeam& fan, const Grid& grid, Probe& results) {
  auto images = uneven_values<T>(kLanes * grid.pixels());
  std::vector<T> sinograms(kLanes * fan.views() * fan.columns);
  project(context, fan, grid, kLanes, images.data(), sinograms.data());
  backproject(context, fan, grid, kLanes, sinograms.data(), images.data());
  results.emplace_back(images.begin(), images.end());
}

}  // namespace

void probe_tomography(const Context& context, Probe& results) {
  FanBeam fan{50, 100, 12, 3, 0.3, false, {0.1, 1.3, 2.9, 4.4}};
  const Grid grid{kTile, 1, {0, 0}};
  probe_siddon<float>(context, fan, grid, results);
  probe_siddon<double>(context, fan, grid, results);

  FbpPlan plan;
  plan.taps = plan.column_weights = uneven_values<double>(fan.columns);
  plan.view_weights = uneven_values<double>(fan.views());
  const Index slices = kBlockLanes + kLanes;
  const auto sinograms = uneven_values<float>(slices * fan.views() * fan.columns);
  for (const bool curved : {false, true}) {
    fan.curved = curved;
    std::vector<float> images(slices * grid.pixels());
    fbp(context, fan, grid, plan, slices, sinograms.data(), images.data());
    results.emplace_back(images.begin(), images.end());
  }
}

}  // namespace spectralct
