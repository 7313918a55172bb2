"""How well the rays determine each voxel. This scales the prior and preconditions the solver.

References
----------
J. A. Fessler and W. L. Rogers, "Spatial resolution properties of penalized-likelihood image
reconstruction: space-invariant tomographs", IEEE Transactions on Image Processing 5(9), 1346-1358
(1996).
"""

from typing import NamedTuple

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.weights import mean_diagonal
from spectralct.tomography.projection import Projector

# The prior must couple the voxels that few photons or few rays reach, as in metal and at the ends
# of a cone beam. So no certainty falls below this fraction of a typical voxel's.
MIN_RELATIVE_CERTAINTY = 0.55
# A voxel's rays have a total length of at least this fraction of a typical voxel's. Smaller totals
# are mostly errors of interpolation.
MIN_RELATIVE_LENGTH = 0.01
# This is added to the diagonal of each voxel's normalised matrix, so that it is positive definite.
MIN_EIGENVALUE = 0.01


class Certainty(NamedTuple):
    voxels: Array  # [slice, row, column]; zero for the voxels that are not solved
    typical: float  # the certainty that a voxel would have if all its rays had `typical_weight`
    roots: Array  # see `Surrogate`


def certainty_of(
    weights: Array, typical_weight: float, variables: int, projector: Projector, field: Array
) -> Certainty:
    """Approximate the square root of the diagonal of the data term's Hessian, within `field`."""
    pixel = projector.grid.pixel
    means = mean_diagonal(weights, variables)
    # Several materials need the whole matrices too. One call is faster than two.
    parts = [means > 0, np.sqrt(means), *(weights if variables > 1 else ())]
    sums = projector.back(np.array(parts, np.float32))
    lengths, roots = sums[:2]
    typical_length = np.median(lengths[lengths >= lengths.max() / 2])
    typical = float(np.sqrt(typical_weight * pixel * typical_length))
    voxels = roots * np.sqrt(pixel / np.maximum(lengths, MIN_RELATIVE_LENGTH * typical_length))
    voxels = np.maximum(voxels, MIN_RELATIVE_CERTAINTY * typical, dtype=np.float32)

    # The variables are white only in a typical ray. Each voxel's own rays give its correlations.
    factors = np.ones((1, 1, *voxels.shape), np.float32)
    if variables > 1:
        factors = _normalised_cholesky(sums[2:], variables)
    return Certainty(voxels * field, typical, factors * (voxels * field))


def _normalised_cholesky(triangles: Array, size: int) -> Array:
    """Scale the matrices `[entry, ...]` to a mean diagonal of one, and factorise them.

    The result is `[size, size, ...]`. It is the identity where a matrix is not positive definite.
    NumPy's own routine is slow for many small matrices, and fails for all if it fails for one.
    """
    factors = np.zeros((size, size, *triangles.shape[1:]), np.float32)
    with np.errstate(all="ignore"):
        entries = triangles / np.abs(mean_diagonal(triangles, size))
        for entry, i, j in zip(entries, *np.tril_indices(size), strict=True):
            rest = entry - np.sum(factors[i, :j] * factors[j, :j], axis=0)
            factors[i, j] = np.sqrt(rest + MIN_EIGENVALUE) if i == j else rest / factors[j, j]
    factors[:, :, ~np.isfinite(factors[-1, -1])] = np.eye(size)[..., None]
    return factors
