// The values of several images at one pixel, held in registers.
#pragma once

#include "runtime/simd.hpp"
#include "tomography/kernels/kernels.hpp"

namespace spectralct {
namespace {

template <class T, int N = kLanes>
struct Pack {
  static constexpr int kBytes =
      sizeof(Lanes<T, N>) < kVectorBytes ? sizeof(Lanes<T, N>) : kVectorBytes;
  static constexpr int kParts = sizeof(Lanes<T, N>) / kBytes;
  using Part = typename VectorOf<T, kBytes>::type;
  Part part[kParts];

  template <class Make>
  static SPECTRALCT_INLINE Pack of(Make make) {
    Pack result;
#pragma GCC unroll 8
    for (int i = 0; i < kParts; ++i) result.part[i] = make(i);
    return result;
  }
  template <class Make>
  static SPECTRALCT_INLINE Pack each(Make lane) {
    return of([&](int i) {
      Part values;
#pragma GCC unroll 16
      for (int j = 0; j < N / kParts; ++j) values[j] = lane(i * (N / kParts) + j);
      return values;
    });
  }
  static SPECTRALCT_INLINE Pack from(const T* values) {
    return of([&](int i) { return load_as<Part>(values + i * (N / kParts)); });
  }
  static SPECTRALCT_INLINE Pack from(const Lanes<T, N>& lanes) { return from(lanes.lane); }
  SPECTRALCT_INLINE void to(T* values) const {
#pragma GCC unroll 8
    for (int i = 0; i < kParts; ++i) store(values + i * (N / kParts), part[i]);
  }
  SPECTRALCT_INLINE void to(Lanes<T, N>& lanes) const { to(lanes.lane); }
  SPECTRALCT_INLINE Pack operator+(const Pack& other) const {
    return of([&](int i) { return part[i] + other.part[i]; });
  }
  SPECTRALCT_INLINE Pack operator-(const Pack& other) const {
    return of([&](int i) { return part[i] - other.part[i]; });
  }
  SPECTRALCT_INLINE Pack operator*(const Pack& other) const {
    return of([&](int i) { return part[i] * other.part[i]; });
  }
  SPECTRALCT_INLINE Pack operator*(T factor) const {
    return of([&](int i) { return part[i] * factor; });
  }
};

}  // namespace
}  // namespace spectralct
