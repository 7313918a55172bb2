// Compiled once for each instruction set, with SPECTRALCT_ISA naming it.
#include "kernels/fbp.hpp"
#include "kernels/forward.hpp"
#include "kernels/scoring.hpp"
#include "kernels/siddon.hpp"
#include "kernels/smoothing.hpp"

#define SPECTRALCT_QUOTE(name) #name
#define SPECTRALCT_NAME(name) SPECTRALCT_QUOTE(name)

namespace spectralct::SPECTRALCT_ISA {

extern const Kernels kKernels = {
    SPECTRALCT_NAME(SPECTRALCT_ISA),
    {gather<float>, scatter<float>},
    {gather<double>, scatter<double>},
    convolve,
    backproject_tile,
    transmit,
    multiply,
    score<float>,
    score<double>,
    moments,
    smooth_row,
};

}  // namespace spectralct::SPECTRALCT_ISA
