#include "bindings/arrays.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace spectralct;
  using namespace pybind11::literals;

  py::class_<Context>(module, "Context")
      .def(py::init([](const std::string& simd, int threads) {
             return Context{&find_kernels(simd), threads, {}};
           }),
           "simd"_a, "threads"_a);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* kernels : available_kernels()) names.push_back(kernels->name);
    return names;
  });
  module.def("default_threads", default_threads);
  module.def("has_openmp", has_openmp);

  bind_tomography(module);
  bind_spectral(module);
  bind_smoothing(module);
}
