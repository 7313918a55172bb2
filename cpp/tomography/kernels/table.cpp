// Compiled once for each instruction set, with SPECTRALCT_ISA naming it.
#include "tomography/kernels/cone.hpp"
#include "tomography/kernels/fbp.hpp"
#include "tomography/kernels/filter.hpp"
#include "tomography/kernels/joseph.hpp"
#include "tomography/kernels/siddon_few.hpp"

namespace spectralct::SPECTRALCT_ISA {

extern const SheetKernels kSheets;

extern const TomographyKernels kTomography = {
    {gather<float>, scatter<float>},
    {gather<double>, scatter<double>},
    {gather_few<2>, scatter_few<2>},
    {gather_few<kFewImages>, scatter_few<kFewImages>},
    {convolve<kLanes>, backproject_tile<kLanes>},
    {convolve<kBlockLanes>, backproject_tile<kBlockLanes>},
    {joseph_gather<float>, joseph_scatter<float>},
    {joseph_gather<double>, joseph_scatter<double>},
    {convolve_and_shift<kLineUnit>, add_views, add_family},
    &kSheets,
};

}  // namespace spectralct::SPECTRALCT_ISA
