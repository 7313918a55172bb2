"""Iterative reconstruction: basis images that minimise one fixed, convex cost.

The cost is a statistically weighted misfit to the rays' path lengths, plus an edge-preserving prior
(the regularisation). `docs/iterative.md` gives its equation. `problem.solve` is the entry point.

The modules share these terms:

- A *path* is a ray's path length through one basis material.
- A ray's *depth* is its optical depth: the sum of its paths, each multiplied by the material's
  typical attenuation (`scale`). A depth is dimensionless, and is about the ray's line integral.
- The *variables* are linear combinations of the basis materials whose noise is uncorrelated and has
  equal variance in a typical ray through the object. The solver works on these whitened variables.
- A voxel's *certainty* is the inverse of the standard deviation that the voxel would have if all
  other voxels were known.
"""
