#include <stdexcept>

#include "runtime/runtime.hpp"

#ifdef SPECTRALCT_X86
#include <cpuid.h>
#endif

namespace spectralct {

SPECTRALCT_INSTRUCTION_SET(baseline)

#ifdef SPECTRALCT_X86
SPECTRALCT_INSTRUCTION_SET(avx2)
SPECTRALCT_INSTRUCTION_SET(avx512)

// Asks the processor itself, because clang-cl does not link what __builtin_cpu_supports needs.
static void add_x86_sets(std::vector<const InstructionSet*>& sets) {
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return;
  unsigned saved_registers;  // those that the operating system keeps across a task switch
  __asm__("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
  if (!has(saved_registers, 0x06) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return;
  if (!has(b, bit_AVX2)) return;
  sets.push_back(&avx2::kSet);
  if (has(saved_registers, 0xe6) &&
      has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL)) {
    sets.push_back(&avx512::kSet);
  }
}
#endif

const std::vector<const InstructionSet*>& instruction_sets() {
  static const auto available = [] {
    std::vector<const InstructionSet*> sets{&baseline::kSet};
#ifdef SPECTRALCT_X86
    add_x86_sets(sets);
#endif
    return sets;
  }();
  return available;
}

const InstructionSet& find_instruction_set(const std::string& name) {
  if (name.empty()) return *instruction_sets().back();
  for (const InstructionSet* simd : instruction_sets()) {
    if (name == simd->name) return *simd;
  }
  throw std::invalid_argument("no kernels for the instruction set '" + name + "'");
}

}  // namespace spectralct
