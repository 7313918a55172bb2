"""From stored counts to counts in bins."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn


def _least(values: Array) -> float:
    """NumPy is seven times slower along a reversed axis."""
    return float(np.flip(values, tuple(np.flatnonzero(np.less(values.strides, 0)))).min())


def as_bins(counts: Array, cumulative: bool, role: str, corner: tuple[int, int] = (0, 0)) -> Array:
    """For a block [view, row, column, bin] that starts at the view and row `corner`."""
    if counts.dtype.kind in "if" and not _least(counts) >= 0 and (negative := counts < 0).any():
        at = np.argwhere(negative)[0]
        place = tuple((at + np.r_[corner, 0, 0]).tolist())
        raise InputError(
            f"negative counts: {role} holds {counts[tuple(at)]:g} at (view, row, column, bin) = "
            f"{place}. Check dtype and byte order; logarithms go under line_integrals"
        )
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
