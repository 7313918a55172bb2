// Siddon's exact path lengths, row by row: within a row a ray meets at most two pixels.
#pragma once

#include "tomography/kernels/pack.hpp"

namespace spectralct {
namespace {

// Calls visit(left pixel, its weight, its right neighbour's weight) for each row of the band.
template <class T, class Visit>
SPECTRALCT_INLINE void walk(const Band<T, kLanes>& band, const SiddonRay& ray, Visit visit) {
  const int first = max<int>(ray.first_row, band.first_row);
  const int end = min<int>(ray.end_row, band.end_row);
  const std::int64_t step = ray.step, span = ray.span;
  const Index stride = band.stride;
  std::int64_t position = ray.start + first * step;
  Index row_start = first * stride;
  Lanes<T>* const pixels = band.pixels;
  for (int row = first; row < end; ++row, position += step, row_start += stride) {
    const T left = T(min(kOnePixel - (position & (kOnePixel - 1)), span));
    visit(pixels + row_start + (position >> kFractionBits), left, T(span) - left);
  }
}

template <class T, int N>
SPECTRALCT_INLINE bool crosses(const Band<T, N>& band, const SiddonRay& ray) {
  return ray.transposed == band.transposed && ray.first_row < band.end_row &&
         ray.end_row > band.first_row;
}

template <class T>
void gather(const Band<T, kLanes>& band, const SiddonRay* rays, Index count, Lanes<T>* sums) {
  using P = Pack<T>;
  for (Index i = 0; i < count; ++i) {
    if (!crosses(band, rays[i])) continue;
    P lefts{}, rights{};
    walk(band, rays[i], [&](const Lanes<T>* pixel, T left, T right) {
      lefts = lefts + P::from(pixel[0]) * left;
      rights = rights + P::from(pixel[1]) * right;
    });
    (P::from(sums[i]) + (lefts + rights)).to(sums[i]);
  }
}

template <class T>
void scatter(const Band<T, kLanes>& band, const SiddonRay* rays, Index count,
             const Lanes<T>* values) {
  using P = Pack<T>;
  for (Index i = 0; i < count; ++i) {
    if (!crosses(band, rays[i])) continue;
    const P value = P::from(values[i]);
    walk(band, rays[i], [&](Lanes<T>* pixel, T left, T right) {
      (P::from(pixel[0]) + value * left).to(pixel[0]);
      (P::from(pixel[1]) + value * right).to(pixel[1]);
    });
  }
}

}  // namespace
}  // namespace spectralct
