#include "bindings/arrays.hpp"
#include "spectral/kernels/kernels.hpp"

namespace spectralct {
namespace {

// layers is [edges, guide, noise, images...][row][column], with `radius` extra pixels all round.
Array<float> smooth(const Context& context, const Array<float>& layers, int radius, float spread,
                    float ridge) {
  require_shape(layers, {kAny, kAny, kAny});
  const Index channels = layers.shape(0) - 3, stride = layers.shape(2);
  const Index height = layers.shape(1) - 2 * Index{radius}, width = stride - 2 * Index{radius};
  require(channels > 0 && channels <= kMaxMaterials && radius >= 0 && height > 0 && width > 0 &&
              width % kPadding == 0,
          "the layers to smooth have the wrong shape");
  const Index plane = layers.shape(1) * stride;
  const float* const data = layers.data();
  const Smoothing input{
      data,   data + plane, data + 2 * plane, data + 3 * plane, int(channels), width,
      stride, plane,        radius,           spread,           ridge};
  Array<float> result({channels, height, width});
  run(context, [&, out = result.mutable_data()](const Context& c) {
    parallel_for(c, height, [&](Index row) {
      c.simd->spectral->smooth_row(input, row, out + row * width, height * width);
    });
  });
  return result;
}

}  // namespace

void bind_smoothing(py::module_& module) {
  module.attr("PADDING") = kPadding;
  module.def("smooth", smooth);
}

}  // namespace spectralct
