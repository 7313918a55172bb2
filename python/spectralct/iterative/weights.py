"""The rays' final weights: their inverse covariances, scaled to the data and then limited.

Weights are symmetric matrices, stored as their lower triangles, `[entry, view, row, column]`.
"""

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.rays import Rays, through_object
from spectralct.tomography.views import sampled

NOISE_SAMPLES = 200_000  # rows are skipped to leave about so many rays for the noise estimate
MIN_NOISE_SAMPLES = 100  # fewer samples give no reliable median
MIN_NOISE_FACTOR = 1e-9  # keeps the weights of noise-free data finite
# Second differences along two axes multiply a variance by (1 + 4 + 1)².
DIFFERENCE_VARIANCE = 36

# Voxels cannot represent an object exactly, which matters at high doses. This fraction of one
# voxel's depth is added to each ray's noise. The value is empirical.
VOXEL_ERROR = 0.1
# These two are multiples of the median weight of the rays through the object. Larger weights, as in
# air, would slow the solver without improving the images. Rays with far smaller weights lie behind
# metal, where the pooled estimates are biased, and are faded out.
MAX_RELATIVE_WEIGHT = 3
FADING_RELATIVE_WEIGHT = 0.1


def multiply(weights: Array, vectors: Array) -> Array:
    """Multiply each ray's vector `[variable, ...]` by its matrix."""
    product = np.zeros(np.broadcast_shapes(vectors.shape, weights[:1].shape), np.float32)
    for entry, i, j in zip(weights, *np.tril_indices(len(vectors)), strict=True):
        product[i] += entry * vectors[j]
        if i != j:
            product[j] += entry * vectors[i]
    return product


def mean_diagonal(weights: Array, variables: int) -> Array:
    return weights[np.equal(*np.tril_indices(variables))].mean(axis=0)


def ray_products(first: Array, second: Array) -> Array:
    """Return the inner product of each ray's two vectors `[variable, ...]`."""
    return np.einsum("i...,i...->...", first, second)


def noise_factor(rays: Rays) -> float:
    """Return the observed variance of the rays, divided by the variance that their weights state.

    The noise is measured by second differences along both the views and the columns, to which an
    object contributes little. The factor is one if too few rays are valid.
    """
    from scipy.special import chdtri

    rows = slice(None, None, max(rays.paths[0].size // NOISE_SAMPLES, 1))
    weights = rays.weights[:, :, rows]
    valid = np.where(weights[0] > 0, rays.variables(rays.paths[:, :, rows]), np.nan)
    differences = np.diff(np.diff(valid, 2, axis=1), 2, axis=3)
    squares = ray_products(differences, multiply(weights[:, 1:-1, :, 1:-1], differences))
    if np.count_nonzero(np.isfinite(squares)) < MIN_NOISE_SAMPLES:
        return 1.0
    noisy = squares[squares > 0]  # clipped or noise-free readings show nothing
    if noisy.size < MIN_NOISE_SAMPLES:
        return MIN_NOISE_FACTOR
    expected = DIFFERENCE_VARIANCE * chdtri(len(rays.paths), 0.5)  # the median of chi squared
    return max(float(np.median(noisy) / expected), MIN_NOISE_FACTOR)


def final_weights(rays: Rays, voxel: Array) -> tuple[Array, float]:
    """Return the weights, and the median in the object by which they were limited.

    `voxel` holds the variables `[variable]` of a path through one typical voxel of the object.
    """
    weights = rays.weights / np.float32(noise_factor(rays))
    error = (VOXEL_ERROR * voxel).astype(np.float32)[:, None, None, None]
    weights /= 1 + np.maximum(ray_products(error, multiply(weights, error)), 0)

    means = mean_diagonal(weights, len(voxel))
    sample = sampled(means)[through_object(sampled(rays.depths(rays.paths)))]
    typical = float(np.median(sample[sample > 0])) if (sample > 0).any() else 1.0
    relative = means / typical
    factors = relative**2 / (relative**2 + FADING_RELATIVE_WEIGHT**2)
    factors /= 1 + relative / MAX_RELATIVE_WEIGHT
    weights *= factors
    return weights, typical
