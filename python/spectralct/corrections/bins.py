"""From stored counts to counts in bins."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn


def as_bins(counts: Array, cumulative: bool, role: str) -> Array:
    """For counts with the bin last."""
    if not cumulative:
        return counts
    bins = counts.astype(np.float32 if counts.itemsize <= 2 else float)
    for k in range(counts.shape[-1] - 1):
        bins[..., k] -= counts[..., k + 1]
    # Each threshold has its own counter, so a few readings can cross.
    if (crossed := np.count_nonzero(bins < 0) / bins.size) > 0.01:
        raise InputError(
            f"{role} is marked cumulative, but {crossed:.0%} of it rises from one threshold to "
            "the next, which would give negative counts"
        )
    if crossed:
        warn(f"some cumulative values of {role} rise with the threshold; those bins are set to 0")
        np.maximum(bins, 0, out=bins)
    return bins


def look_cumulative(air: Array, weights: Array) -> bool:
    """Whether counts in air [bin] are much nearer to the sums of the model's from each bin up."""
    if len(air) < 2 or min(air.min(), weights.min()) <= 0 or (np.diff(air) > 0).any():
        return False
    plain, summed = (np.ptp(np.log(air / x)) for x in (weights, np.cumsum(weights[::-1])[::-1]))
    return bool(plain > 0.25 and summed < 0.4 * plain)
