#include "bindings/arrays.hpp"
#include "bindings/terms.hpp"
#include "iterative/variation.hpp"
#include "spectral/predict.hpp"

namespace spectralct {
namespace {

std::pair<double, Array<float>> shared_variation(const Context& context, const Array<float>& images,
                                                 const Array<float>& certainty, float threshold,
                                                 float between_slices) {
  require_shape(certainty, {kAny, kAny, kAny});
  const Index slices = certainty.shape(0), rows = certainty.shape(1), columns = certainty.shape(2);
  require_shape(images, {kAny, slices, rows, columns});
  const Variation prior{int(images.shape(0)), slices,    rows,          columns,
                        certainty.data(),     threshold, between_slices};
  Array<float> gradient({images.shape(0), slices, rows, columns});
  double cost = 0;
  run(context, [&, in = images.data(), out = gradient.mutable_data()](const Context& c) {
    cost = variation(c, prior, in, out);
  });
  return {cost, gradient};
}

Array<float> likelihood_terms(const Context& context, const Model& model,
                              const TermArrays& term_arrays, const Array<double>& paths,
                              const Array<float>& counts, const Array<double>& mixing,
                              const Array<double>& precisions) {
  const Index materials = model.materials;
  require_shape(paths, {kAny, model.columns, materials});
  require_shape(counts, {paths.shape(0), model.columns, model.bins});
  require_shape(mixing, {materials, materials});
  require_shape(precisions, {model.bins});
  const Index views = paths.shape(0);
  const RayTerms ray_terms = term_arrays.checked(views * model.columns, model);
  Array<float> terms({views, model.columns, Index{term_count(model.materials)}});
  run(context, [&, out = terms.mutable_data()](const Context& c) {
    expand_likelihood(c, model, views, paths.data(), counts.data(), mixing.data(),
                      precisions.data(), out, ray_terms);
  });
  return terms;
}

}  // namespace

void bind_iterative(py::module_& module) {
  module.def("variation", shared_variation);
  module.def("likelihood_terms", likelihood_terms);
}

}  // namespace spectralct
