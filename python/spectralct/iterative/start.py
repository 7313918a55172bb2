"""The first images, from which the solver starts."""

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.free import MIN_SEEN_FRACTION
from spectralct.tomography.projection import Projector

# On an orbit that FBP refuses, so many iterations give images about as sharp as FBP's. A voxel's
# sensitivity is the total length of its rays, which is compared with a high percentile of all.
LEAST_SQUARES_ITERATIONS = 15
BEST_PERCENTILE = 80
MIN_RELATIVE_SENSITIVITY = 0.01  # keeps a voxel that few rays meet from taking all their noise


def extend_along_axis(images: Array) -> Array:
    """Fill the NaNs at the ends of `[material, slice, row, column]` from the nearest valid slice.

    Any other NaN becomes zero.
    """
    valid = ~np.isnan(images[0])
    first = valid.argmax(axis=0)
    last = len(valid) - 1 - valid[::-1].argmax(axis=0)
    nearest = np.arange(len(valid))[:, None, None].clip(first, last)
    return np.nan_to_num(np.take_along_axis(images, nearest[None], axis=1), copy=False)


def least_squares(paths: Array, field: Array, projector: Projector) -> tuple[Array, Array]:
    """Return images that roughly fit `paths` on any orbit, and the mask of the covered voxels.

    The method is that of conjugate gradients on the normal equations, with each ray divided by its
    length and each voxel by the length of its rays. Stopping early keeps the images smooth.

    References
    ----------
    M. R. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems",
    Journal of Research of the National Bureau of Standards 49(6), 409-436 (1952).
    """
    residuals = paths.astype(np.float32)
    sensitivity = projector.back(np.ones_like(residuals[0])) * field
    best = np.percentile(sensitivity[sensitivity > 0], BEST_PERCENTILE) if sensitivity.any() else 1
    voxel_weights = field / np.maximum(sensitivity, np.float32(MIN_RELATIVE_SENSITIVITY * best))
    lengths = projector.forward(np.broadcast_to(field, sensitivity.shape).astype(np.float32))
    ray_weights = 1 / np.maximum(lengths, np.float32(projector.grid.pixel))

    def sums(values: Array) -> Array:
        total = values.sum(axis=(1, 2, 3), dtype=float, keepdims=True)
        return np.maximum(total, np.finfo(np.float32).tiny).astype(np.float32)

    images = np.zeros((len(paths), *sensitivity.shape), np.float32)
    direction, last = images.copy(), np.full(1, np.inf, np.float32)
    for _ in range(LEAST_SQUARES_ITERATIONS):
        gradient = projector.back(residuals * ray_weights)
        size = sums(gradient**2 * voxel_weights)
        direction, last = gradient * voxel_weights + size / last * direction, size
        projected = projector.forward(direction)
        step = size / sums(projected**2 * ray_weights)
        images += step * direction
        residuals -= step * projected
    return images, sensitivity > MIN_SEEN_FRACTION * best
