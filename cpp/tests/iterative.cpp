#include "iterative/variation.hpp"
#include "tests/testing.hpp"

namespace spectralct {

TEST_CASE("the variation of a lone voxel is the sum of its pairs' weights") {
  const Index slices = 3, rows = 40, columns = 5, at = (rows + 32) * columns + 2;
  const std::vector<float> certainty(slices * rows * columns, 2);
  std::vector<float> images(2 * certainty.size()), gradient(images.size(), NAN);
  images[at] = 3;
  images[certainty.size() + at] = 4;
  const Variation prior{2, slices, rows, columns, certainty.data(), 1e-4f, 0.5f};
  const double weights = 4 + 4 * std::sqrt(0.5) + 1;
  CHECK(variation(contexts()[0], prior, images.data(), gradient.data()) ==
        doctest::Approx(10 * weights).epsilon(1e-4));
  CHECK(gradient[at] == doctest::Approx(1.2 * weights).epsilon(1e-4));
  CHECK(gradient[at - columns] == doctest::Approx(-1.2).epsilon(1e-4));
}

}  // namespace spectralct
