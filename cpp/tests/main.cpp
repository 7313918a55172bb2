#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
#include <atomic>
#include <stdexcept>

#include "tests/testing.hpp"

namespace spectralct {

SPECTRALCT_INSTRUCTION_SET(wide)

std::vector<Context> contexts() {
  std::vector<Context> all;
  for (const InstructionSet* simd : instruction_sets()) all.push_back({simd, 3, {}});
  all.push_back({&wide::kSet, 3, {}});
  return all;
}

TEST_CASE("parallel_for runs each task once") {
  std::vector<std::atomic<int>> runs(1000);
  parallel_for(contexts()[0], 1000, [&](Index i) { ++runs[i]; });
  for (const auto& count : runs) REQUIRE(count == 1);
}

TEST_CASE("an exception in a task or in the poll reaches the caller") {
  const auto fail = [](auto...) { throw std::runtime_error("stop"); };
  Context context = contexts()[0];
  CHECK_THROWS_AS(parallel_for(context, 100, fail), std::runtime_error);
  context.poll = fail;
  CHECK_THROWS_AS(parallel_for(context, Index{1} << 50, [](Index) {}), std::runtime_error);
}

}  // namespace spectralct
