#include "bindings/arrays.hpp"
#include "tomography/fbp.hpp"
#include "tomography/siddon.hpp"

namespace spectralct {
namespace {

using namespace pybind11::literals;

FanBeam make_fan_beam(double source_to_isocenter, double source_to_detector, int columns,
                      double pitch, double offset, bool curved, const Array<double>& angles,
                      bool parallel, const Array<double>& ray_angles) {
  require(columns > 0 && angles.size() > 0, "a scan needs columns and views");
  FanBeam geometry{source_to_isocenter,
                   source_to_detector,
                   columns,
                   pitch,
                   offset,
                   curved,
                   to_vector(angles),
                   parallel,
                   to_vector(ray_angles)};
  const Index given = ray_angles.size();
  require(given == 0 || given == columns || given == columns * angles.size(),
          "each ray needs its angle");
  for (const double angle : geometry.angles) require(std::isfinite(angle), "angles must be finite");
  return geometry;
}

Grid make_grid(int size, double pixel, double x, double y, bool interpolated) {
  require(size > 0 && size <= kLargestGrid, "the grid's size is out of range");
  return {size, pixel, {x, y}, interpolated};
}

template <class T>
Array<T> project_images(const Context& context, const FanBeam& geometry, const Grid& grid,
                        const Array<T>& images) {
  require_shape(images, {kAny, grid.size, grid.size});
  const Index slices = images.shape(0);
  Array<T> sinograms({slices, geometry.views(), Index{geometry.columns}});
  run(context, [&, in = images.data(), out = sinograms.mutable_data()](const Context& c) {
    project(c, geometry, grid, slices, in, out);
  });
  return sinograms;
}

// Allocates the images, and calls kernel(context, slices, sinograms, images) to fill them.
template <class T, class Kernel>
Array<T> to_images(const Context& context, const FanBeam& geometry, const Grid& grid,
                   const Array<T>& sinograms, Kernel kernel) {
  require_shape(sinograms, {kAny, geometry.views(), geometry.columns});
  const Index slices = sinograms.shape(0);
  Array<T> images({slices, Index{grid.size}, Index{grid.size}});
  run(context, [&, in = sinograms.data(), out = images.mutable_data()](const Context& c) {
    kernel(c, slices, in, out);
  });
  return images;
}

template <class T>
Array<T> backproject_sinograms(const Context& context, const FanBeam& geometry, const Grid& grid,
                               const Array<T>& sinograms) {
  return to_images(context, geometry, grid, sinograms,
                   [&](const Context& c, Index slices, const T* in, T* out) {
                     backproject(c, geometry, grid, slices, in, out);
                   });
}

FbpPlan make_plan(int before, int after, const Array<double>& taps,
                  const Array<double>& column_weights, const Array<double>& view_weights,
                  double arc, const Array<double>& arc_positions, bool squared, double radius) {
  require(before >= 0 && after >= 0, "padding must not be negative");
  require_shape(taps, {before + column_weights.size() + after});
  require_shape(arc_positions, {view_weights.size()});
  return {before,
          after,
          to_vector(taps),
          to_vector(column_weights),
          to_vector(view_weights),
          arc,
          to_vector(arc_positions),
          squared,
          radius};
}

Array<float> reconstruct(const Context& context, const FanBeam& geometry, const Grid& grid,
                         const FbpPlan& plan, const Array<float>& sinograms) {
  require(Index(plan.view_weights.size()) == geometry.views() &&
              int(plan.column_weights.size()) == geometry.columns,
          "the plan is for another geometry");
  return to_images(context, geometry, grid, sinograms,
                   [&](const Context& c, Index slices, const float* in, float* out) {
                     fbp(c, geometry, grid, plan, slices, in, out);
                   });
}

}  // namespace

void bind_tomography(py::module_& module) {
  module.attr("LARGEST_GRID") = kLargestGrid;
  py::class_<FanBeam>(module, "FanBeam")
      .def(py::init(&make_fan_beam), "source_to_isocenter"_a, "source_to_detector"_a, "columns"_a,
           "pitch"_a, "offset"_a, "curved"_a, "angles"_a, "parallel"_a,
           "ray_angles"_a = Array<double>(0));
  py::class_<Grid>(module, "Grid")
      .def(py::init(&make_grid), "size"_a, "pixel"_a, "x"_a, "y"_a, "interpolated"_a);
  py::class_<FbpPlan>(module, "FbpPlan")
      .def(py::init(&make_plan), "before"_a, "after"_a, "taps"_a, "column_weights"_a,
           "view_weights"_a, "arc"_a, "arc_positions"_a, "squared"_a, "radius"_a);
  module.def("project", project_images<float>);
  module.def("project", project_images<double>);
  module.def("backproject", backproject_sinograms<float>);
  module.def("backproject", backproject_sinograms<double>);
  module.def("fbp", reconstruct);
}

}  // namespace spectralct
