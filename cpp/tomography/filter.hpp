// What both kinds of filtered backprojection do to a row before they backproject it.
#pragma once

#include <complex>

#include "tomography/geometry.hpp"

namespace spectralct {

// `taps` is the even filter at 0, 1, ... samples, over the width that it is used on.
class Filter {
 public:
  explicit Filter(const std::vector<double>& taps) {
    const int width = int(taps.size());
    while (length_ < 2 * width - 1) length_ *= 2;
    std::vector<std::complex<double>> turns, spectrum(length_);
    for (int k = 0; k < length_ / 2; ++k) {
      turns.push_back(std::polar(1.0, 2 * kPi * k / length_));
      twiddles_.insert(twiddles_.end(), {float(turns[k].real()), float(turns[k].imag())});
    }
    for (int k = 0; k < width; ++k) spectrum[k] = spectrum[(length_ - k) % length_] = taps[k];
    // In double, since the ramp's response near zero is a small difference of large taps.
    for (int half = length_ / 2; half >= 1; half /= 2) {
      for (int i = 0; i < length_; ++i) {
        if (i & half) continue;
        const std::complex<double> difference = spectrum[i] - spectrum[i + half];
        spectrum[i] += spectrum[i + half];
        spectrum[i + half] = difference * std::conj(turns[i % half * (length_ / half / 2)]);
      }
    }
    for (const auto& value : spectrum) response_.push_back(float(value.real() / length_));
  }

  Convolution convolution() const { return {length_, twiddles_.data(), response_.data()}; }

 private:
  int length_ = 2;
  std::vector<float> twiddles_, response_;
};

// A ray at (position, fan) is measured again at (position + pi - 2 fan, -fan). The two weights
// add up to one, over any arc between a half and a whole turn.
inline double parker_weight(double position, double fan, double arc) {
  const double overscan = arc - kPi, rise = overscan + 2 * fan, fall = overscan - 2 * fan;
  if (position < rise) return std::pow(std::sin(kPi / 2 * position / rise), 2);
  if (arc - position < fall) return std::pow(std::sin(kPi / 2 * (arc - position) / fall), 2);
  return 1;
}

}  // namespace spectralct
