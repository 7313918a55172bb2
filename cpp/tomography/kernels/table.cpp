// Compiled once for each instruction set, with SPECTRALCT_ISA naming it.
#include "tomography/kernels/fbp.hpp"
#include "tomography/kernels/siddon.hpp"

namespace spectralct::SPECTRALCT_ISA {

extern const TomographyKernels kTomography = {
    {gather<float>, scatter<float>},
    {gather<double>, scatter<double>},
    convolve,
    backproject_tile,
};

}  // namespace spectralct::SPECTRALCT_ISA
