"""Interpolating over the rays that cannot be used."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError


def _fill_rows(values: Array, gaps: Array) -> None:
    """Interpolate along the second axis, in place, in the rows that have both gaps and values."""
    count = gaps.shape[1]
    index = np.arange(count)
    left = np.maximum.accumulate(np.where(gaps, -1, index), axis=1)
    right = np.minimum.accumulate(np.where(gaps, count, index)[:, ::-1], axis=1)[:, ::-1]
    row, at = np.nonzero(gaps & ~gaps.all(axis=1, keepdims=True))
    left, right = left[row, at], right[row, at]
    left, right = np.where(left < 0, right, left), np.where(right == count, left, right)
    share = (at - left) / np.maximum(right - left, 1)
    share = share.reshape(-1, *[1] * (values.ndim - 2))
    values[row, at] = (1 - share) * values[row, left] + share * values[row, right]


def fill_gaps(values: Array, gaps: Array) -> Array:
    """Interpolate the rays under the mask `gaps` from their view, or else from other views."""
    if not gaps.any():
        return values
    if gaps.all():
        raise InputError("a slice has no usable ray")
    filled = values.copy()
    _fill_rows(filled, gaps)
    if (lost := gaps.all(axis=1)).any():
        _fill_rows(filled.swapaxes(0, 1), np.broadcast_to(lost, gaps.shape[::-1]))
    return filled
