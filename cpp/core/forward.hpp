// Simulation: exact chords through ellipses, and the polychromatic signal behind them.
#pragma once

#include "core/geometry.hpp"
#include "core/runtime.hpp"

namespace spectralct {

struct Ellipse {
  Point centre;
  double first_radius, second_radius, angle;
  int material;
};

// paths [view][column][subray][material], in mm. A later ellipse covers an earlier one.
void chords(const Context& context, const FanBeam& geometry, const std::vector<Ellipse>& ellipses,
            int subrays, int materials, double* paths);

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
