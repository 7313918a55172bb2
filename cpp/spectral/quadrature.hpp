// A few energies in place of the whole spectrum.
//
// As functions of a ray's depths, the transmissions at a hundred energies are nearly linearly
// dependent. A pivoted QR factorisation picks the energies that span the rest, and each bin's
// weights are moved onto them. The result is checked for every column, on other points.
#pragma once

#include "spectral/model.hpp"

namespace spectralct {

struct Quadrature {
  std::vector<Index> nodes;  // indices of energies
  Polytope domain;           // where it was checked
  // [column][bin][node][1 + material]; empty for a column that failed the check.
  std::vector<std::vector<float>> tables;
};

Quadrature make_quadrature(const Context& context, const SpectrumModel& model);

}  // namespace spectralct
