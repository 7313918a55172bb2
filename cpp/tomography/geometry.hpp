// Beams and grids. Lengths are in mm and angles in radians.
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
  bool parallel = false;  // both distances are then the same, and as good as endless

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
    if (parallel) {
      const double across = source_to_isocenter * fan.sin;
      return {{across * view.cos, across * view.sin}, {-view.sin, view.cos}};
    }
    return {{source_to_isocenter * view.sin, -source_to_isocenter * view.cos},
            {fan.sin * view.cos - fan.cos * view.sin, fan.sin * view.sin + fan.cos * view.cos}};
  }
};

// A fan of each detector row, with the source at a height for each view.
struct ConeBeam {
  FanBeam fan;
  int rows;
  double row_pitch, row_offset, roll;
  std::vector<double> heights;

  // Where a (fractional) element lies on the detector: across the fan, and along the axis.
  Point place(double row, double column, const Turn& rolled) const {
    const double p = (column - (fan.columns - 1) / 2.0 + fan.offset) * fan.pitch;
    const double q = (row - (rows - 1) / 2.0 + row_offset) * row_pitch;
    return {p * rolled.cos - q * rolled.sin, p * rolled.sin + q * rolled.cos};
  }

  double fan_angle(double across) const {
    return fan.curved ? across / fan.source_to_detector
                      : std::atan(across / fan.source_to_detector);
  }

  // How far a ray rises for each unit of its length in the plane, and of its height on the
  // detector.
  double rise(const Turn& in_fan) const {
    return (fan.curved ? 1 : in_fan.cos) / fan.source_to_detector;
  }
};

constexpr int kLargestGrid = 8192;  // keeps rows in 16 bits and fixed-point positions in 64

struct Grid {
  int size;
  double pixel;
  Point centre;

  Index pixels() const { return Index{size} * size; }
};

struct VoxelGrid {
  Grid plane;
  Index slices;
  double spacing, lowest;  // between the slices, and the height of the first

  Index voxels() const { return slices * plane.pixels(); }
};

}  // namespace spectralct
