// The fan-beam projector for fewer images than fill the lanes, as in a scan without symmetry.
//
// The positions and weights of a ray in all rows of a band are computed at once, a row in each
// lane. Each row then costs one load, which fetches both of its pixels in all N images.
#pragma once

#include "tomography/kernels/sampling.hpp"
#include "tomography/kernels/siddon.hpp"

namespace spectralct {
namespace {

constexpr int kRows = kBandRows<kFewImages>;

// Where one ray meets the rows of a band.
struct RowHits {
  alignas(64) std::int32_t offset[kRows];  // of the left pixel from `origin`, in bytes
  alignas(64) float right[kRows];          // the right pixel's share of the ray
  Index origin, ray;
  int rows;
  float span;

  SPECTRALCT_INLINE float* pair(void* start, int row) const {
    return reinterpret_cast<float*>(static_cast<char*>(start) + offset[row]);
  }

  template <int N>
  SPECTRALCT_INLINE void locate(const SiddonRay& traced, const Band<float, N>& band) {
    using V = Vector<float>;
    using Integers = Vector<std::int32_t>;
    constexpr float unit = 1.0f / float(kOnePixel);
    const int first = max<int>(traced.first_row, band.first_row);
    rows = min<int>(traced.end_row, band.end_row) - first;
    // Positions count from the nearest pixel edge, so they are most precise where a ray crosses it.
    const std::int64_t entry = traced.start + first * traced.step;
    const std::int64_t edge = (entry + kOnePixel / 2) >> kFractionBits;
    origin = first * band.stride + edge - 1;
    const float start = float(entry - edge * kOnePixel) * unit, step = float(traced.step) * unit;
    span = float(traced.span);
    const float per_span = float(kOnePixel) / span;
#pragma GCC unroll 8
    for (int i = 0; i < kRows; i += kWidth<float>) {
      const V row = lane_numbers<float>() + float(i), position = row * step + start;
      const V truncated = __builtin_convertvector(__builtin_convertvector(position, Integers), V);
      const V edges = position >= truncated ? truncated + 1 : truncated;  // the next on the right
      store(right + i, max(1 - (edges - position) * per_span, opaque(0.0f)));
      const V pixels = row * float(band.stride) + edges;
      store(offset + i, __builtin_convertvector(pixels * float(sizeof(Lanes<float, N>)), Integers));
    }
  }
};

// Calls visit(hits) for each ray that crosses the band. A few rays are located before the first is
// visited, so that the processor need not wait for their positions. Those rays lie `apart` in
// `rays`, so that one need not wait for the pixels that another has just written either.
template <int N, class Visit>
SPECTRALCT_INLINE void each_hit(const Band<float, N>& band, const SiddonRay* rays, Index count,
                                Index apart, Visit visit) {
  constexpr int batch = 8;
  RowHits hits[batch];
  int located = 0;
  const auto flush = [&]() __attribute__((always_inline)) {
    for (int i = 0; i < located; ++i) visit(hits[i]);
    located = 0;
  };
  for (Index first = 0; first < count; first += apart * batch) {
    for (Index phase = first; phase < first + apart; ++phase) {
      for (Index i = phase; i < min(first + apart * batch, count); i += apart) {
        if (!crosses(band, rays[i])) continue;
        hits[located].ray = i;
        hits[located++].locate(rays[i], band);
      }
      flush();
    }
  }
}

// Calls visit(row, row modulo 4).
template <class Visit>
SPECTRALCT_INLINE void each_row(const RowHits& hits, Visit visit) {
  if (hits.rows == kRows) {
#pragma GCC unroll 32
    for (int row = 0; row < kRows; ++row) visit(row, row % 4);
  } else {
    for (int row = 0; row < hits.rows; ++row) visit(row, 0);
  }
}

// The values of two neighbouring pixels.
template <int N>
using PixelPair = Lanes<float, 2 * N>;

template <int N>
void gather_few(const Band<float, N>& band, const SiddonRay* rays, Index count,
                Lanes<float, N>* sums) {
  using P = Pack<float, 2 * N>;
  each_hit(band, rays, count, 1, [&](const RowHits& hits) __attribute__((always_inline)) {
    Lanes<float, N>* const origin = band.pixels + hits.origin;
    P plain[4] = {}, weighted[4] = {};
    each_row(hits, [&](int row, int part) __attribute__((always_inline)) {
      const P pair = P::from(hits.pair(origin, row));
      plain[part] = plain[part] + pair;
      weighted[part] = weighted[part] + pair * hits.right[row];
    });
    const P shares = (weighted[0] + weighted[1]) + (weighted[2] + weighted[3]);
    PixelPair<N> left, right;
    ((plain[0] + plain[1]) + (plain[2] + plain[3]) - shares).to(left);
    shares.to(right);
    for (int i = 0; i < N; ++i)
      sums[hits.ray].lane[i] += (left.lane[i] + right.lane[N + i]) * hits.span;
  });
}

template <int N>
void scatter_few(const Band<float, N>& band, const SiddonRay* rays, Index count,
                 const Lanes<float, N>* values) {
  using P = Pack<float, 2 * N>;
  each_hit(band, rays, count, 4, [&](const RowHits& hits) __attribute__((always_inline)) {
    Lanes<float, N>* const origin = band.pixels + hits.origin;
    const P value = P::each([&](int i) { return values[hits.ray].lane[i % N]; }) * hits.span;
    const P all_left = value * P::each([](int i) { return float(i < N); });
    const P to_right = value - all_left - all_left;
    each_row(hits, [&](int row, int) __attribute__((always_inline)) {
      float* const pair = hits.pair(origin, row);
      (P::from(pair) + (all_left + to_right * hits.right[row])).to(pair);
    });
  });
}

}  // namespace
}  // namespace spectralct
