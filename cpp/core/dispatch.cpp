#include <stdexcept>

#include "core/runtime.hpp"

#ifdef SPECTRALCT_X86
#include <cpuid.h>
#endif

namespace spectralct {

namespace baseline {
extern const Kernels kKernels;
}

#ifdef SPECTRALCT_X86
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

// Asks the processor itself, because clang-cl does not link what __builtin_cpu_supports needs.
static void add_x86_kernels(std::vector<const Kernels*>& kernels) {
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return;
  unsigned saved_registers;  // those that the operating system keeps across a task switch
  __asm__("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
  if (!has(saved_registers, 0x06) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return;
  if (!has(b, bit_AVX2)) return;
  kernels.push_back(&avx2::kKernels);
  if (has(saved_registers, 0xe6) &&
      has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL)) {
    kernels.push_back(&avx512::kKernels);
  }
}
#endif

const std::vector<const Kernels*>& available_kernels() {
  static const auto available = [] {
    std::vector<const Kernels*> kernels{&baseline::kKernels};
#ifdef SPECTRALCT_X86
    add_x86_kernels(kernels);
#endif
    return kernels;
  }();
  return available;
}

const Kernels& find_kernels(const std::string& name) {
  if (name.empty()) return *available_kernels().back();
  for (const Kernels* kernels : available_kernels()) {
    if (name == kernels->name) return *kernels;
  }
  throw std::invalid_argument("no kernels for the instruction set '" + name + "'");
}

}  // namespace spectralct
