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
struct Rotation {
  double cos, sin;
  explicit Rotation(double angle) : cos(std::cos(angle)), sin(std::sin(angle)) {}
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
  bool parallel = false;  // if true, both distances are equal and effectively infinite
  // If not empty, these replace the fan angles of an ideal detector in the projector and in the
  // chords. They are [view][column], or [column] if they are the same in every view.
  std::vector<double> ray_angles = {};

  Index views() const { return Index(angles.size()); }

  bool varies_by_view() const { return Index(ray_angles.size()) > columns; }

  // Returns the angle between the central ray and the ray to a (fractional) column.
  double fan_angle(double column) const {
    const double u = (column - (columns - 1) / 2.0 + offset) * pitch / source_to_detector;
    return curved ? u : std::atan(u);
  }

  // Returns the fan angles of the centres of `subrays` equal parts of each column, or else
  // `ray_angles`.
  std::vector<Rotation> fan(int subrays = 1) const {
    if (!ray_angles.empty()) return std::vector<Rotation>(ray_angles.begin(), ray_angles.end());
    std::vector<Rotation> rotations;
    for (Index i = 0; i < Index{columns} * subrays; ++i) {
      rotations.emplace_back(fan_angle((double(i) + 0.5) / subrays - 0.5));
    }
    return rotations;
  }

  Line line(const Rotation& view, const Rotation& fan) const {
    if (parallel) {
      const double across = source_to_isocenter * fan.sin;
      return {{across * view.cos, across * view.sin}, {-view.sin, view.cos}};
    }
    return {{source_to_isocenter * view.sin, -source_to_isocenter * view.cos},
            {fan.sin * view.cos - fan.cos * view.sin, fan.sin * view.sin + fan.cos * view.cos}};
  }
};

// A cone beam: a fan for each detector row, and a source height for each view.
struct ConeBeam {
  FanBeam fan;
  int rows;
  double row_pitch, row_offset, roll;
  std::vector<double> heights;

  // Returns the position of a (fractional) detector pixel: x across the fan, and y along the axis.
  Point detector_position(double row, double column, const Rotation& rolled) const {
    const double p = (column - (fan.columns - 1) / 2.0 + fan.offset) * fan.pitch;
    const double q = (row - (rows - 1) / 2.0 + row_offset) * row_pitch;
    return {p * rolled.cos - q * rolled.sin, p * rolled.sin + q * rolled.cos};
  }

  double fan_angle(double across) const {
    return fan.curved ? across / fan.source_to_detector
                      : std::atan(across / fan.source_to_detector);
  }

  // Returns a ray's axial slope (rise per unit of length in the plane), divided by its height on
  // the detector.
  double rise(const Rotation& in_fan) const {
    return (fan.curved ? 1 : in_fan.cos) / fan.source_to_detector;
  }
};

constexpr int kLargestGrid = 8192;  // keeps rows in 16 bits and fixed-point positions in 64

struct Grid {
  int size;
  double pixel;
  Point centre;
  bool interpolated = false;  // whether the projector interpolates linearly between the pixels

  Index pixels() const { return Index{size} * size; }
};

struct VoxelGrid {
  Grid plane;
  Index slices;
  double spacing, lowest;  // the slice spacing, and the height of the first slice

  Index voxels() const { return slices * plane.pixels(); }
};

}  // namespace spectralct
