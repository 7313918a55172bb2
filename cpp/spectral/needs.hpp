// How many counts a pool needs, as a function of a ray's line integral.
#pragma once

#include "spectral/model.hpp"

namespace spectralct {

// Each figure is divided by a ray's counts to give its own.
struct Need {
  // How far from linear the model is over the ray's noise: the variance, in Cramer-Rao units, that
  // a step gains from a start as noisy as the ray. The maximum of the likelihood is biased by about
  // half its root.
  double curvature;
  double depth_variance;  // that of the least certain material's depth
};

class Needs {
 public:
  // For one column behind ever more of a typical object, whose depths add up to one.
  Needs(const Model& model, Index column, const Depths& typical);

  Need at(double line_integral) const;
  // How much of the object gives that line integral.
  double depth(double line_integral) const;

  // [direction][material], unit lower triangular: behind a usual object their noise is independent.
  Matrix directions;

 private:
  static constexpr int kSteps = 24, kMiddleStep = 8;
  static constexpr double kStep = 0.5;  // of the line integral
  std::vector<Need> needs_;
  std::vector<double> depths_;

  static int index(double line_integral);
};

}  // namespace spectralct
