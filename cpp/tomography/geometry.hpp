// Fan-beam geometry. Lengths are in mm and angles in radians.
#pragma once

#include <cmath>
#include <vector>

#include "tomography/kernels/kernels.hpp"

namespace spectralct {

constexpr double kPi = 3.14159265358979323846;

struct Point {
  double x, y;
};

// A unit vector at an angle, which also serves as the rotation by that angle.
struct Turn {
  double cos, sin;
  explicit Turn(double angle) : cos(std::cos(angle)), sin(std::sin(angle)) {}
};

struct Line {
  Point source, direction;
};

struct FanBeam {
  double source_to_isocenter, source_to_detector;
  int columns;
  double pitch, offset;
  bool curved;
  std::vector<double> angles;

  Index views() const { return Index(angles.size()); }

  // Between the central ray and the ray to a (fractional) column.
  double fan_angle(double column) const {
    const double u = (column - (columns - 1) / 2.0 + offset) * pitch / source_to_detector;
    return curved ? u : std::atan(u);
  }

  // Through the centres of `subrays` equal parts of each column.
  std::vector<Turn> fan(int subrays = 1) const {
    std::vector<Turn> turns;
    for (Index i = 0; i < Index{columns} * subrays; ++i) {
      turns.emplace_back(fan_angle((double(i) + 0.5) / subrays - 0.5));
    }
    return turns;
  }

  Line line(const Turn& view, const Turn& fan) const {
    return {{source_to_isocenter * view.sin, -source_to_isocenter * view.cos},
            {fan.sin * view.cos - fan.cos * view.sin, fan.sin * view.sin + fan.cos * view.cos}};
  }
};

constexpr int kLargestGrid = 8192;  // keeps rows in 16 bits and fixed-point positions in 64

struct Grid {
  int size;
  double pixel;
  Point centre;

  Index pixels() const { return Index{size} * size; }
};

}  // namespace spectralct
