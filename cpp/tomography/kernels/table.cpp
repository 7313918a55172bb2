// Compiled once for each instruction set, with SPECTRALCT_ISA naming it.
#include "tomography/kernels/fbp.hpp"
#include "tomography/kernels/siddon.hpp"

namespace spectralct::SPECTRALCT_ISA {

extern const TomographyKernels kTomography = {
    {gather<float>, scatter<float>},
    {gather<double>, scatter<double>},
    {convolve<kLanes>, backproject_tile<kLanes>},
    {convolve<kBlockLanes>, backproject_tile<kBlockLanes>},
};

}  // namespace spectralct::SPECTRALCT_ISA
