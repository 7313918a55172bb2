// Sums over energy: the polychromatic signal of one ray, and products of tables.
#pragma once

#include "runtime/simd.hpp"
#include "spectral/kernels/kernels.hpp"

namespace spectralct {
namespace {

void transmit(const Beam& beam, const double* paths, double* scratch, double* signals) {
  using V = Vector<double>;
  constexpr int width = kWidth<double>;
  const int energies = beam.energies;
  double *const exponent = scratch, *const transmitted = scratch + energies;
  for (int e = 0; e < energies; e += width) store(transmitted + e, V{});
  for (int subray = 0; subray < beam.subrays; ++subray) {
    for (int e = 0; e < energies; e += width) store(exponent + e, V{});
    for (int m = 0; m < beam.materials; ++m) {
      const double path = paths[subray * beam.materials + m];
      if (path == 0) continue;  // a ray meets few of a phantom's materials
      const double* const row = beam.exponents + Index{m} * energies;
      for (int e = 0; e < energies; e += width) {
        store(exponent + e, load(exponent + e) + load(row + e) * path);
      }
    }
    for (int e = 0; e < energies; e += width) {
      store(transmitted + e, load(transmitted + e) + exp2<double>(load(exponent + e)));
    }
  }
  for (int channel = 0; channel < beam.channels; ++channel) {
    const double* const weights = beam.weights + Index{channel} * energies;
    V even{}, odd{};
    for (int e = 0; e < energies; e += 2 * width) {
      even += load(weights + e) * load(transmitted + e);
      odd += load(weights + e + width) * load(transmitted + e + width);
    }
    signals[channel] = sum<double>(even + odd) / beam.subrays;
  }
}

void multiply(Index rows, Index inner, Index width, const double* left, const double* right,
              double* out) {
  constexpr int block = min(8, 2 * kPadding / kWidth<double>);
  for (Index first = 0; first < width; first += block * kWidth<double>) {
    for (Index row = 0; row < rows; ++row) {
      Vector<double> sums[block] = {};
      for (Index i = 0; i < inner; ++i) {
#pragma GCC unroll 8
        for (int b = 0; b < block; ++b) {
          sums[b] += load(right + i * width + first + b * kWidth<double>) * left[row * inner + i];
        }
      }
#pragma GCC unroll 8
      for (int b = 0; b < block; ++b) {
        store(out + row * width + first + b * kWidth<double>, sums[b]);
      }
    }
  }
}

}  // namespace
}  // namespace spectralct
