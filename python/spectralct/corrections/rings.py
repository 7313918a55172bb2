"""Stripes in a sinogram [view, column], which become rings."""

import numpy as np

from spectralct._checks import Array


def stripes(sinogram: Array) -> Array:
    """[column]: the narrow offsets that all views share, which become rings."""
    from scipy.ndimage import median_filter

    # An object's edges cross a column in few views, so the mean of the middle half ignores them.
    steps = np.sort(np.diff(sinogram, axis=1), axis=0)
    steps = steps[len(steps) // 4 : len(steps) - len(steps) // 4].mean(axis=0)
    # A median passes a steep profile unchanged, stripes and all, so the slope is removed first.
    rest = np.r_[0, np.cumsum(steps - median_filter(steps, 9, mode="nearest"))]
    return np.asarray(rest - median_filter(rest, 9, mode="nearest"))


def path_stripes(paths: Array, scale: Array) -> Array:
    """[material, column], from paths [material, view, column] and each one's typical attenuation.

    The materials' stripes nearly cancel in the total attenuation, so it is treated alone.
    """
    mixing = np.diag(scale)
    mixing[0] = scale
    return np.linalg.solve(mixing, [stripes(np.tensordot(row, paths, 1)) for row in mixing])
