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
MIN_RELATIVE_CERTAINTY = 0.4
# This is added to the diagonal of each voxel's normalised matrix, so that it is positive definite.
MIN_EIGENVALUE = 0.01
TINY = 1e-30  # prevents divisions by zero


class Certainty(NamedTuple):
    voxels: Array  # [slice, row, column]; zero for the voxels that are not solved
    typical: float  # the certainty of a voxel that only typical rays cross
    roots: Array  # see `Surrogate`


def certainty_of(
    weights: Array, typical_weight: float, variables: int, projector: Projector, field: Array
) -> Certainty:
    """Approximate the square root of the diagonal of the data term's Hessian, within `field`."""
    pixel = projector.grid.pixel
    means = mean_diagonal(weights, variables)
    lengths, roots = projector.back(np.array([means > 0, np.sqrt(means)], np.float32))
    typical_length = np.median(lengths[lengths >= lengths.max() / 2])
    typical = float(np.sqrt(typical_weight * pixel * typical_length))
    voxels = roots * np.sqrt(pixel / np.maximum(lengths, TINY))
    voxels = np.maximum(voxels, MIN_RELATIVE_CERTAINTY * typical, dtype=np.float32)

    # The variables are white only in a typical ray. Each voxel's own rays give its correlations.
    shapes = np.ones((1, 1, *voxels.shape), np.float32)
    if variables > 1:
        sums = projector.back(weights)
        shapes = _cholesky(sums / np.maximum(mean_diagonal(sums, variables), TINY), variables)
    return Certainty(voxels * field, typical, shapes * (voxels * field))


def _cholesky(triangles: Array, size: int) -> Array:
    """Return the Cholesky factors `[size, size, slice, ...]` of `[entry, slice, ...]`."""
    factors = np.empty((size, size, *triangles.shape[1:]), np.float32)
    for i, entries in enumerate(np.moveaxis(triangles, 0, -1)):  # one slice at a time
        matrices = np.zeros((*entries.shape[:-1], size, size))
        matrices[..., *np.tril_indices(size)] = entries
        matrices[~entries.any(axis=-1)] = np.eye(size)  # no ray crosses these voxels
        lower = np.linalg.cholesky(matrices + MIN_EIGENVALUE * np.eye(size))
        factors[:, :, i] = lower.transpose(2, 3, 0, 1)
    return factors
