"""Conversion of a decomposition to the channels `[channel, view, row, column]` to backproject."""

from collections.abc import Sequence

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.gaps import fill_gaps
from spectralct.spectral.decomposition import Decomposition, pool_fits
from spectralct.spectral.rays import ray_covariance, unusable_rays, weighted_variance


def interpolated(values: Array, gaps: Array) -> Array:
    """Fill the gaps in values `[view, row, column, channel]`, and move the channel axis first."""
    return np.moveaxis(fill_gaps(values, gaps), -1, 0).astype(np.float32, order="C", copy=False)


def channels_of(result: Decomposition, weightings: Sequence[Array], with_fits: bool) -> Array:
    """Stack the channels of a decomposition, with its unusable rays interpolated.

    The channels are the basis path lengths, then the variance of each linear combination in
    `weightings`, and then, if `with_fits` is true, the fits to the rays' pools, which stay NaN for
    an unusable ray.
    """
    gaps = unusable_rays(result)
    parts = [interpolated(result.paths, gaps)]
    if weightings:
        covariance = fill_gaps(ray_covariance(result), gaps)
        parts += [weighted_variance(covariance, x)[None] for x in weightings]
    if with_fits:
        parts.append(np.where(gaps, np.nan, np.moveaxis(pool_fits(result), -1, 0)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=np.float32)
