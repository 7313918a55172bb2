// Cone-beam filtered backprojection: FDK for a circle, and weighted FBP for a helix.
#pragma once

#include "tomography/cone_filter.hpp"

namespace spectralct {

// The filtered views. Lengths are in mm.
struct ConeOrbit {
  double source_to_isocenter;
  bool curved;
  double centre, samples_per_unit;      // the central ray among the samples that `weights` has
  double centre_row, rows_per_unit;     // a unit is a tangent, or the source's distance if rebinned
  std::vector<double> angles, heights;  // [view]

  // If they are rebinned, view i and those a multiple of `families` further on share a direction.
  // Only a run from `first_filtered` need have data: the sum over such runs is the whole.
  Index families = 0, first_filtered = 0;
  std::vector<double> heights_per_rad, weights;  // [view]
  double lowest_row = 0, highest_row = 0, taper = 0;
};

// Fills volumes [channel][slice][row][column]. `ranges` [row][column][first, end] gives the slices
// that are wanted; the rest, and the voxels that some direction misses, are NaN.
void fbp(const Context& context, const ProjectionBlock& block, const ConeFiltering& filtering,
         const ConeOrbit& orbit, const VoxelGrid& grid, const int* ranges, float* volumes);

}  // namespace spectralct
