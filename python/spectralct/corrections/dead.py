"""Finding the detector's dead elements."""

import numpy as np

from spectralct._checks import Array

SAMPLED_VIEWS = 100  # enough for statistics over views


def sampled(values: Array, views: int = SAMPLED_VIEWS) -> Array:
    """At least that many views, evenly spread, if there are so many."""
    return values[:: max(len(values) // views, 1)]


def _neighbours(profile: Array, width: int, ends: str = "mirror") -> Array:
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(profile, width, mode=ends, axes=0))


def _mean_and_spread(sample: Array) -> tuple[Array, Array, Array]:
    """Of the finite values, with the mask of the elements that mostly have none."""
    with np.errstate(all="ignore"):
        mean = sample.sum(axis=0, dtype=float) / len(sample)
        spread = np.maximum(sample.max(axis=0) - mean, mean - sample.min(axis=0))
    lost = ~np.isfinite(mean)
    if lost.any():
        finite = np.isfinite(values := sample[:, (at := lost.copy())])
        mean[at] = np.where(finite, values, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        spread[at] = np.where(finite, np.abs(values - mean[at]), 0).max(axis=0)
        lost[at] = finite.mean(axis=0) < 0.5
    return mean, spread, lost.any(axis=-1)


def find_dead(values: Array, are_counts: bool) -> Array:
    """[row, column]: the elements that are mostly not finite, stuck at one value, or ten times off.

    `values` is [view, row, column, bin].
    """
    mean, spread, dead = _mean_and_spread(sampled(values))
    if are_counts:
        silent = ~mean.any(axis=-1)
        dead[silent] |= ~values[:, silent].any(axis=(0, 2))
    logs = np.log(np.maximum(mean, 0) + 1) if are_counts else mean
    steady = spread <= 1e-12 * np.abs(mean)
    for row in np.flatnonzero(steady.any(axis=(1, 2)) & (np.ptp(logs, axis=1) > 0.02).any(axis=1)):
        level = np.abs(_neighbours(mean[row], 31))
        # Where counts are few, zeros in every view can be honest.
        busy = (_neighbours(spread[row], 31) > 1e-3 * level) & (level > 1 if are_counts else True)
        # Noise-free columns can be steady too, but they follow their neighbours.
        apart = np.abs(logs[row] - _neighbours(logs[row], 31, "nearest")).max(axis=1) > 0.02
        dead[row] |= (steady[row] & busy).any(axis=1) & apart
    # The median of five is at most two steps away.
    for row in np.flatnonzero((np.abs(np.diff(logs, axis=1)) > np.log(10) / 2).any(axis=(1, 2))):
        dead[row] |= np.abs(logs[row] - _neighbours(logs[row], 5)).max(axis=1) > np.log(10)
    return dead
