// A few energies in place of the whole spectrum.
//
// As functions of a ray's depths, the transmissions at a hundred energies are nearly linearly
// dependent. A pivoted QR factorisation picks the energies that span the rest, and each bin's
// weights are moved onto them. The result is checked for every column, on other points.
#pragma once

#include <mutex>

#include "spectral/model.hpp"

namespace spectralct {

// Nothing is worked out before it is asked for, which any thread may do.
class Quadrature {
 public:
  Quadrature(const SpectralKernels& kernels, const SpectrumModel& model, Range range);
  ~Quadrature();

  // No features for a column that fails the check.
  ColumnModel<double> of(Index column) const;

 private:
  struct Nodes;
  const SpectralKernels& kernels_;
  const SpectrumModel& model_;
  const Range range_;
  mutable std::once_flag chosen_;
  mutable std::unique_ptr<Nodes> nodes_;
};

}  // namespace spectralct
