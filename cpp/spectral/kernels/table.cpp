// Compiled once for each instruction set, with SPECTRALCT_ISA naming it.
#include "spectral/kernels/scoring.hpp"
#include "spectral/kernels/smoothing.hpp"
#include "spectral/kernels/transmit.hpp"

namespace spectralct::SPECTRALCT_ISA {

extern const SpectralKernels kSpectral = {
    transmit, multiply, score<float>, score<double>, moments, smooth_row,
};

}  // namespace spectralct::SPECTRALCT_ISA
