#include <numeric>

#include "tests/testing.hpp"
#include "tomography/chords.hpp"
#include "tomography/siddon.hpp"

namespace spectralct {

using workload::random_values;

TEST_CASE_TEMPLATE("backproject is the adjoint of project in any geometry", T, float, double) {
  std::mt19937 random(0);
  const auto pick = [&](int count) { return int(random() % count); };
  for (int trial = 0; trial < 60; ++trial) {
    FanBeam geometry = workload::scan(1 + pick(16), 1 + pick(30), 0.5 + pick(20));
    geometry.curved = pick(2);
    geometry.offset = pick(2) * (pick(9) - 4) / 4.0;
    const double start = pick(3) * kPi / 4 + pick(2) * 0.1 * trial;
    for (double& angle : geometry.angles) angle += start;
    const Grid grid{1 + pick(40), 0.5 + pick(4), {pick(4) ? 0.0 : pick(20), 0}};
    const Index slices = 1 + pick(9);
    const auto images = random_values<T>(slices * grid.pixels());
    const auto sinograms = random_values<T>(slices * geometry.views() * geometry.columns, 1);
    for (const Context& context : contexts()) {
      auto forward = sinograms, back = images;
      project(context, geometry, grid, slices, images.data(), forward.data());
      backproject(context, geometry, grid, slices, sinograms.data(), back.data());
      const double one = std::inner_product(forward.begin(), forward.end(), sinograms.begin(), 0.0);
      const double other = std::inner_product(back.begin(), back.end(), images.begin(), 0.0);
      CHECK(one == doctest::Approx(other).epsilon(100 * std::numeric_limits<T>::epsilon()));
    }
  }
}

TEST_CASE("a uniform square projects to its chords") {
  const FanBeam geometry = workload::scan(12, 1, 1);
  const std::vector<double> image(35 * 35, 1);
  std::vector<double> sinogram(12), chords;
  for (const double angle : geometry.angles) {
    chords.push_back(70 / std::max(std::abs(std::cos(angle)), std::abs(std::sin(angle))));
  }
  for (const Context& context : contexts()) {
    project(context, geometry, {35, 2, {0, 0}}, 1, image.data(), sinogram.data());
    CHECK(largest_difference(sinogram, chords) < 1e-9);
  }
}

TEST_CASE("FBP gives back a disc") {
  for (const int views : {200, 301}) {
    FanBeam geometry = workload::scan(views, 101, 3);
    geometry.curved = views == 200;
    geometry.offset = views == 200 ? 0 : 0.25;
    for (const Context& context : contexts()) {
      std::vector<double> paths(views * geometry.columns);
      chords(context, geometry, {{{10, -5}, 55, 55, 0, 0}}, 1, 1, paths.data());
      std::vector<float> sinogram(paths.begin(), paths.end()), image(19 * 19);
      fbp(context, geometry, {19, 2, {0, 0}}, workload::ramp_plan(geometry), 1, sinogram.data(),
          image.data());
      CHECK(largest_difference(image, std::vector<float>(image.size(), 1)) < 0.01);
    }
  }
}

TEST_CASE("smoothing keeps a straight line in the guide") {
  constexpr int radius = 2, stride = kPadding + 2 * radius, plane = (1 + 2 * radius) * stride;
  const auto guide = random_values<float>(plane);
  std::vector<float> noise(plane, 1), image(plane), out(kPadding);
  for (int i = 0; i < plane; ++i) image[i] = 3 - 2 * guide[i];
  const Smoothing input{guide.data(), guide.data(), noise.data(), image.data(), 1,
                        kPadding,     stride,       plane,        radius,       2,
                        1e-9f};
  for (const Context& context : contexts()) {
    context.simd->spectral->smooth_row(input, 0, out.data(), kPadding);
    CHECK(largest_difference(out, &image[radius * stride + radius]) < 1e-4);
  }
}

}  // namespace spectralct
