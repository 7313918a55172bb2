#include "runtime/probe.hpp"

#include "tomography/cone_fbp.hpp"
#include "tomography/fbp.hpp"
#include "tomography/joseph.hpp"
#include "tomography/sheets.hpp"
#include "tomography/siddon.hpp"

namespace spectralct {
namespace {

template <class T>
void probe_siddon(const Context& context, const FanBeam& fan, const Grid& grid, Probe& results) {
  for (const Index slices : {1, kFewImages, kLanes}) {
    auto images = uneven_values<T>(slices * grid.pixels());
    std::vector<T> sinograms(slices * fan.views() * fan.columns);
    project(context, fan, grid, slices, images.data(), sinograms.data());
    backproject(context, fan, grid, slices, sinograms.data(), images.data());
    results.emplace_back(images.begin(), images.end());
  }
}

// Three spacings of the slices take the three ways of reading a line.
constexpr double kSpacings[] = {0.4, 0.8, 3};
constexpr int kRows = 20;

template <class T>
void probe_joseph(const Context& context, const FanBeam& fan, Probe& results) {
  const ConeBeam cone{fan, kRows, 1, 0, 0, std::vector<double>(fan.views())};
  for (const double spacing : kSpacings) {
    const VoxelGrid grid{{4, 3, {0, 0}}, kRows, spacing, -5};
    auto volume = uneven_values<T>(grid.voxels());
    std::vector<T> projections(fan.views() * kRows * fan.columns);
    project(context, cone, grid, volume.data(), projections.data());
    backproject(context, cone, grid, projections.data(), volume.data());
    results.emplace_back(volume.begin(), volume.end());
  }
}

// An upright, a slightly rolled and a strongly rolled detector take the ways of mixing the lines.
template <class T>
void probe_sheets(const Context& context, Probe& results) {
  VectorBeam beam{{}, kRows, 6, 0};
  for (const double roll : {0.0, 0.04, 0.5}) {
    beam.poses.push_back({{3, -50, 1}, {0, 50, 0}, {3, 0.2, roll}, {-roll, 0.1, 1}, {}, {}});
  }
  for (const double spacing : kSpacings) {
    const VoxelGrid grid{{4, 1, {0, 0}}, kRows, spacing, -5};
    auto volume = uneven_values<T>(grid.voxels());
    std::vector<T> projections(beam.views() * kRows * beam.columns);
    project(context, beam, grid, volume.data(), projections.data());
    backproject(context, beam, grid, projections.data(), volume.data());
    results.emplace_back(volume.begin(), volume.end());
  }
}

void probe_cone_fbp(const Context& context, const FanBeam& fan, bool helical, Probe& results) {
  const Index views = fan.views(), columns = fan.columns;
  const auto values = uneven_values<float>(views * kRows * columns);
  const ProjectionBlock block{values.data(), 1, views, kRows, columns, 0, kRows * columns, columns};
  ConeFiltering filtering;
  filtering.rows = kRows;
  filtering.taps = filtering.first_rows = uneven_values<double>(columns);
  filtering.weights = uneven_values<float>(kRows * columns);
  filtering.sample_shifts = uneven_values<double>(kRows);
  const auto each_view = filtering.view_weights = uneven_values<double>(views);
  const ConeOrbit orbit{50,        helical,    5.5,       30,          9.5,
                        100,       fan.angles, each_view, 2 * helical, 0,
                        each_view, each_view,  -200,      200,         199};
  for (const double spacing : kSpacings) {
    const VoxelGrid grid{{4, 3, {0, 0}}, kRows, spacing, -3};
    std::vector<int> ranges;
    for (int i = 0; i < 16; ++i) ranges.insert(ranges.end(), {0, kRows});
    std::vector<float> volume(grid.voxels());
    fbp(context, block, filtering, orbit, grid, ranges.data(), volume.data());
    results.emplace_back(volume.begin(), volume.end());
  }
}

}  // namespace

void probe_tomography(const Context& context, Probe& results) {
  FanBeam fan{50, 100, 12, 3, 0.3, false, {0.1, 1.3, 2.9, 4.4}};
  const Grid grid{kTile, 1, {0, 0}};
  probe_siddon<float>(context, fan, grid, results);
  probe_siddon<double>(context, fan, grid, results);
  probe_joseph<float>(context, fan, results);
  probe_joseph<double>(context, fan, results);
  probe_sheets<float>(context, results);
  probe_sheets<double>(context, results);
  for (const bool helical : {false, true}) probe_cone_fbp(context, fan, helical, results);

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
