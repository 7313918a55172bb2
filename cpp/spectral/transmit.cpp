#include "spectral/transmit.hpp"

#include <algorithm>
#include <cmath>

namespace spectralct {
namespace {

std::vector<double> padded(const double* rows, int count, int length, double factor) {
  const Index stride = round_up(length, kPadding);
  std::vector<double> result(count * stride);
  for (Index row = 0; row < count; ++row) {
    for (int i = 0; i < length; ++i) result[row * stride + i] = factor * rows[row * length + i];
  }
  return result;
}

}  // namespace

void transmit(const Context& context, const Polychromatic& model, Index views, int subrays,
              const double* paths, double* signals) {
  constexpr Index block = 1024;  // views
  const int energies = int(round_up(model.energies, kPadding));
  const auto exponents =
      padded(model.attenuation, model.materials, model.energies, -1 / std::log(2.0));
  parallel_for(context, divide_up(views, block) * model.columns, [&](Index task) {
    const Index column = task % model.columns, first = task / model.columns * block;
    const auto weights = padded(model.weights + column * model.channels * model.energies,
                                model.channels, model.energies, 1);
    const Beam beam{model.channels, model.materials, energies,
                    subrays,        weights.data(),  exponents.data()};
    std::vector<double> scratch(2 * energies);
    for (Index view = first; view < std::min(first + block, views); ++view) {
      const Index ray = view * model.columns + column;
      context.simd->spectral->transmit(beam, paths + ray * subrays * model.materials,
                                       scratch.data(), signals + ray * model.channels);
    }
  });
}

}  // namespace spectralct
