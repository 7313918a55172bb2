// The index type, for kernels and the code around them.
//
// A folder's kernels/table.cpp is compiled once for each instruction set. Its code must not call
// inline functions or templates with external linkage (std::vector, std::min): the linker keeps one
// copy of those, which could be the AVX one. Hence plain structs and pointers in kernels.hpp, and
// an unnamed namespace in the kernels themselves.
#pragma once

#include <cstdint>

namespace spectralct {

using Index = std::int64_t;

}  // namespace spectralct
