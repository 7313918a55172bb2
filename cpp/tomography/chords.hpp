// Exact chords through simple shapes, for simulation.
#pragma once

#include "runtime/runtime.hpp"
#include "tomography/geometry.hpp"

namespace spectralct {

// An ellipsoid that is cut off above and below. An endless third radius makes it a cylinder.
struct Shape {
  Point centre;
  double first_radius, second_radius, angle;
  int material;
  double height = 0, third_radius = HUGE_VAL, half_length = HUGE_VAL;
};

// paths [view][row][column][subray][material], in mm. A later shape covers an earlier one. The
// subrays lie in different parts of an element's width, and of its height.
void chords(const Context& context, const ConeBeam& geometry, const std::vector<Shape>& shapes,
            int subrays, int materials, double* paths);

// The same in the plane z = 0.
void chords(const Context& context, const FanBeam& geometry, const std::vector<Shape>& shapes,
            int subrays, int materials, double* paths);

}  // namespace spectralct
