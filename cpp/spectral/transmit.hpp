// The polychromatic signal behind any number of materials, for simulation.
#pragma once

#include "runtime/runtime.hpp"
#include "spectral/kernels/kernels.hpp"

namespace spectralct {

struct Polychromatic {
  Index columns;
  int channels, materials, energies;
  const double* weights;      // [column][channel][energy]
  const double* attenuation;  // [material][energy]
};

// paths [view][column][subray][material] -> signals [view][column][channel], the mean over subrays.
void transmit(const Context& context, const Polychromatic& model, Index views, int subrays,
              const double* paths, double* signals);

}  // namespace spectralct
