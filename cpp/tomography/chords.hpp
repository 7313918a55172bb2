// Exact chords through ellipses, for simulation.
#pragma once

#include "runtime/runtime.hpp"
#include "tomography/geometry.hpp"

namespace spectralct {

struct Ellipse {
  Point centre;
  double first_radius, second_radius, angle;
  int material;
};

// paths [view][column][subray][material], in mm. A later ellipse covers an earlier one.
void chords(const Context& context, const FanBeam& geometry, const std::vector<Ellipse>& ellipses,
            int subrays, int materials, double* paths);

}  // namespace spectralct
