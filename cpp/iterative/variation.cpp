#include "iterative/variation.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>

namespace spectralct {
namespace {

constexpr Index kRows = 32;  // image rows in one task

// Evaluates the pairs of `count` voxels with their neighbours at the offset `shift`. Adds each
// pair's cost to `costs`. Writes to `factors` the gradient at the first voxel, divided by the
// pair's difference.
template <int L>
void evaluate_pairs(const Variation& prior, const float* __restrict images, Index plane,
                    const float* __restrict certainty, Index shift, Index count, float weight,
                    float* __restrict costs, float* __restrict factors) {
  const float threshold = prior.threshold;
  for (Index i = 0; i < count; ++i) {
    float square = 0;
    for (int l = 0; l < L; ++l) {
      const float difference = images[l * plane + i] - images[l * plane + i + shift];
      square += difference * difference;
    }
    const float own = certainty[i], other = certainty[i + shift], c = own < other ? own : other;
    const float length = std::sqrt(c * c * square + threshold * threshold);
    costs[i] += weight * (length - threshold);
    factors[i] = weight * c * c / length;
  }
}

void add_gradient(const float* __restrict image, Index shift, const float* __restrict factors,
                  Index count, float* __restrict gradient) {
  for (Index i = 0; i < count; ++i) gradient[i] += factors[i] * (image[i] - image[i + shift]);
}

// Returns the cost of the rows `first` to `end` of one slice, and writes their gradient. A task
// writes only its own rows, so a pair that spans two tasks is evaluated by both. In `add`, the
// flags `own` and `other` say whether the pair's first and second voxels belong to this task.
template <int L>
double band(const Variation& prior, const float* images, Index slice, Index first, Index end,
            float* gradient) {
  const Index width = prior.columns, area = prior.rows * width, plane = prior.slices * area;
  std::vector<float> costs(width), unused_costs(width), factors(width);
  const auto add = [&](Index at, Index shift, Index count, float weight, bool own, bool other) {
    evaluate_pairs<L>(prior, images + at, plane, prior.certainty + at, shift, count, weight,
                      (own ? costs : unused_costs).data(), factors.data());
    for (Index i = at; i < L * plane; i += plane) {
      if (own) add_gradient(images + i, shift, factors.data(), count, gradient + i);
      if (other)
        add_gradient(images + i + shift, -shift, factors.data(), count, gradient + i + shift);
    }
  };
  for (int l = 0; l < L; ++l) {
    std::fill_n(gradient + l * plane + slice * area + first * width, (end - first) * width, 0.0f);
  }
  for (Index row = std::max<Index>(first - 1, 0); row < end; ++row) {
    const Index at = slice * area + row * width;
    const bool own = row >= first, below = row + 1 < end;
    if (row + 1 < prior.rows) {
      add(at, width, width, 1, own, below);
      add(at, width + 1, width - 1, std::sqrt(0.5f), own, below);
      add(at + 1, width - 1, width - 1, std::sqrt(0.5f), own, below);
    }
    if (!own) continue;
    add(at, 1, width - 1, 1, true, true);
    if (slice > 0) add(at - area, area, width, prior.between_slices, false, true);
    if (slice + 1 < prior.slices) add(at, area, width, prior.between_slices, true, false);
  }
  return std::accumulate(costs.begin(), costs.end(), 0.0);
}

}  // namespace

double variation(const Context& context, const Variation& prior, const float* images,
                 float* gradient) {
  if (prior.channels < 1 || prior.channels > 4 || !(prior.threshold > 0)) {
    throw std::invalid_argument("the total variation needs 1 to 4 images and a positive threshold");
  }
  constexpr decltype(&band<1>) by_channels[] = {band<1>, band<2>, band<3>, band<4>};
  const Index bands = divide_up(prior.rows, kRows);
  std::vector<double> costs(prior.slices * bands);
  parallel_for(context, prior.slices * bands, [&](Index task) {
    const Index first = task % bands * kRows;
    costs[task] = by_channels[prior.channels - 1](prior, images, task / bands, first,
                                                  std::min(first + kRows, prior.rows), gradient);
  });
  return std::accumulate(costs.begin(), costs.end(), 0.0);
}

}  // namespace spectralct
