// The filter and the pixel-driven backprojection of FBP, on a sinogram in each lane.
#pragma once

#include "tomography/kernels/pack.hpp"

namespace spectralct {
namespace {

// Calls butterfly(i, j, cos, sin) for each pair of one radix-2 stage.
template <class Butterfly>
SPECTRALCT_INLINE void stage(const Convolution& filter, int half, Butterfly butterfly) {
  const int length = filter.length, skip = length / half;
  const float* const twiddles = filter.twiddles;
  for (int block = 0; block < length; block += 2 * half) {
    for (int k = 0; k < half; ++k) {
      butterfly(block + k, block + k + half, twiddles[k * skip], twiddles[k * skip + 1]);
    }
  }
}

// The response is real, so two rows pass through as the parts of one complex row. Decimating in
// frequency on the way out and in time on the way back needs no reordering.
template <int N>
void convolve(const Convolution& filter, Lanes<float, N>* re, Lanes<float, N>* im) {
  using P = Pack<float, N>;
  for (int half = filter.length / 2; half >= 1; half /= 2) {
    stage(filter, half, [=](int i, int j, float c, float s) {
      const P a = P::from(re[i]), b = P::from(im[i]), x = P::from(re[j]), y = P::from(im[j]);
      (a + x).to(re[i]);
      (b + y).to(im[i]);
      ((a - x) * c + (b - y) * s).to(re[j]);
      ((b - y) * c - (a - x) * s).to(im[j]);
    });
  }
  for (int i = 0; i < filter.length; ++i) {
    (P::from(re[i]) * filter.response[i]).to(re[i]);
    (P::from(im[i]) * filter.response[i]).to(im[i]);
  }
  for (int half = 1; half < filter.length; half *= 2) {
    stage(filter, half, [=](int i, int j, float c, float s) {
      const P a = P::from(re[i]), b = P::from(im[i]), u = P::from(re[j]), v = P::from(im[j]);
      const P x = u * c - v * s, y = v * c + u * s;
      (a + x).to(re[i]);
      (b + y).to(im[i]);
      (a - x).to(re[j]);
      (b - y).to(im[j]);
    });
  }
}

// atan(across / along) for along > 0, to 1e-7.
SPECTRALCT_INLINE Vector<float> fan_angle(Vector<float> across, Vector<float> along) {
  using V = Vector<float>;
  // A Chebyshev fit of atan(t) / t in t^2 on [0, 1], highest power first.
  constexpr float fit[] = {0.00276628348f, -0.015731249f, 0.0421376235f,
                           -0.0745685481f, 0.106183706f,  -0.141977978f,
                           0.19991872f,    -0.333330367f, 0.999999982f};
  const V size = abs(across), t = min(size, along) / max(size, along), square = t * t;
  V series = splat(fit[0]);
#pragma GCC unroll 16
  for (unsigned i = 1; i < sizeof fit / sizeof *fit; ++i) series = series * square + fit[i];
  const V angle = size > along ? 1.57079632679f - series * t : series * t;
  return across < 0 ? -angle : angle;
}

constexpr int kViewGroup = 16;  // their samples under one tile fit in the first-level cache

// Which two samples each pixel of a tile's row reads from each view, and with what weights.
struct Footprints {
  alignas(64) std::int32_t offset[kViewGroup][kTile];  // in bytes
  alignas(64) float left[kViewGroup][kTile];
  alignas(64) float right[kViewGroup][kTile];
};

template <bool Curved, int N>
SPECTRALCT_INLINE void locate(const FilteredViews& views, int first, int count, const float* xs,
                              float y, Footprints& out) {
  using V = Vector<float>;
  using Integers = Vector<std::int32_t>;
  const float centre = views.centre, scale = views.samples_per_rad;
  const V last = splat(float(views.stride - 2));
  const int stride = views.stride;
  const bool squared = views.squared;
  for (int v = 0; v < count; ++v) {
    const float c = views.cosines[first + v], s = views.sines[first + v];
#pragma GCC unroll 4
    for (int p = 0; p < kTile; p += kWidth<float>) {
      const V x = load(xs + p), across = x * c + y * s, along = (1 + y * c) - x * s;
      V position, weight;
      if constexpr (Curved) {
        position = fan_angle(across, along);
        weight = 1 / (across * across + along * along);
      } else {
        const V inverse = 1 / along;
        position = across * inverse;
        weight = inverse * inverse;
      }
      if (squared) weight *= weight;
      position = min(max(position * scale + centre, V{}), last);
      const Integers sample = __builtin_convertvector(position, Integers);
      const V right = (position - __builtin_convertvector(sample, V)) * weight;
      store(out.offset[v] + p, (sample + v * stride) * int(sizeof(Lanes<float, N>)));
      store(out.left[v] + p, weight - right);
      store(out.right[v] + p, right);
    }
  }
}

template <int N>
SPECTRALCT_INLINE void add_footprints(const float* samples, const Footprints& footprints, int count,
                                      Lanes<float, N>* row) {
  using P = Pack<float, N>;
  constexpr int pixels = 8 / P::kParts;  // their sums stay in registers
  const char* const bytes = reinterpret_cast<const char*>(samples);
  for (int first = 0; first < kTile; first += pixels) {
    P sums[pixels] = {};
    for (int v = 0; v < count; ++v) {
#pragma GCC unroll 8
      for (int p = 0; p < pixels; ++p) {
        const auto* at =
            reinterpret_cast<const Lanes<float, N>*>(bytes + footprints.offset[v][first + p]);
        sums[p] = sums[p] + P::from(at[0]) * footprints.left[v][first + p] +
                  P::from(at[1]) * footprints.right[v][first + p];
      }
    }
#pragma GCC unroll 8
    for (int p = 0; p < pixels; ++p) (P::from(row[first + p]) + sums[p]).to(row[first + p]);
  }
}

template <int N>
void backproject_tile(const FilteredViews& views, float x, float y, float pixel,
                      Lanes<float, N>* tile) {
  float xs[kTile];
  for (int p = 0; p < kTile; ++p) xs[p] = x + float(p) * pixel;
  Footprints footprints;
  for (int first = 0; first < views.views; first += kViewGroup) {
    const int count = min(kViewGroup, views.views - first);
    for (int row = 0; row < kTile; ++row) {
      if (views.curved) {
        locate<true, N>(views, first, count, xs, y - float(row) * pixel, footprints);
      } else {
        locate<false, N>(views, first, count, xs, y - float(row) * pixel, footprints);
      }
      add_footprints(views.samples + Index{first} * views.stride * N, footprints, count,
                     tile + row * kTile);
    }
  }
}

}  // namespace
}  // namespace spectralct
