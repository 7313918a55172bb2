"""Finding the detector's dead elements."""

import numpy as np
from scipy.ndimage import median_filter

from spectralct._checks import Array

SAMPLED_VIEWS = 100  # enough for statistics over views


def sampled(values: Array) -> Array:
    return values[:: max(len(values) // SAMPLED_VIEWS, 1)]


def _neighbours(profile: Array, width: int, ends: str = "mirror") -> Array:
    return np.asarray(median_filter(profile, width, mode=ends, axes=0))


def find_dead_columns(values: Array, are_counts: bool) -> Array:
    """[column]: those that are mostly not finite, stuck at one value, or ten times off."""
    sample = sampled(values).astype(float)
    finite = np.isfinite(sample)
    dead = (finite.mean(axis=0) < 0.5).any(axis=1)
    mean = np.where(finite, sample, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
    spread = np.where(finite, np.abs(sample - mean), 0).max(axis=0)
    level = np.abs(_neighbours(mean, 31))
    # Where counts are few, zeros in every view can be honest.
    busy = (_neighbours(spread, 31) > 1e-3 * level) & (level > 1 if are_counts else True)
    stuck = ((spread <= 1e-12 * np.abs(mean)) & busy).any(axis=1)
    if are_counts:
        dead |= ~values.any(axis=(0, 2)) if not mean.any(axis=1).all() else False
        logs = np.log(np.maximum(mean, 0) + 1)
    else:
        logs = mean
    # Noise-free columns can be steady too, but they follow their neighbours.
    apart = np.abs(logs - _neighbours(logs, 31, "nearest")).max(axis=1) > 0.02
    off = np.abs(logs - _neighbours(logs, 5)).max(axis=1) > np.log(10)
    return np.asarray(dead | (stuck & apart) | off)
