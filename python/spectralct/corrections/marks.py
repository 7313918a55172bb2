"""Readings that are no measurement: saturated, or marked as bad by the detector."""

from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError


def extremes(values: Array) -> tuple[float, float]:
    """Without the NaNs. NumPy is seven times slower along a reversed axis."""
    forward = np.flip(values, tuple(np.flatnonzero(np.less(values.strides, 0))))
    if not np.isnan(least := forward.min()):
        return float(least), float(forward.max())
    return float(np.fmin.reduce(forward, None)), float(np.fmax.reduce(forward, None))


def ceiling(dtype: np.dtype[Any], saturation: float | None) -> float:
    """The stated largest count, or else the largest that the type can hold."""
    return saturation or (np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)


def as_floats(values: Array) -> Array:
    """A copy that loses no count."""
    return values.astype(np.float32 if values.itemsize <= 2 or values.dtype == "f4" else float)


def without(values: Array, bad: Array | tuple[Array, ...]) -> Array:
    """With NaN under the mask."""
    values = as_floats(values)
    values[bad] = np.nan
    return values


def negative_marks(values: Array) -> Array | None:
    """Detectors write -1 or -2 for a bad element. Noise around zero has more zeros than those."""
    marks = (values == -1) | (values == -2)
    return marks if np.count_nonzero(marks) > np.count_nonzero(values == 0) else None


def require_mostly_positive(values: Array, role: str, corner: tuple[int, int]) -> None:
    """Noise may dip below zero, but not far. The block starts at the view and row `corner`."""
    least, most = extremes(values)
    if least < -0.2 * most or np.mean(values < 0) > 0.4:
        at = np.unravel_index(np.nanargmin(values), values.shape)
        place = tuple((at + np.r_[corner, 0, 0]).tolist())
        raise InputError(
            f"negative counts: {role} holds {least:g} at (view, row, column, bin) = {place}. "
            "Check dtype and byte order; logarithms go under line_integrals"
        )


def hidden_ceiling(counts: Array) -> float | None:
    """The value at which counts [view, column] pile up as noise would never let them, if any."""
    most = extremes(counts)[1]
    at_most = counts == most
    always = at_most.all(axis=0)  # a few such elements are only stuck
    is_common = always.mean() > 0.15 or at_most[:, ~always].sum() > max(30, 1e-3 * counts.size)
    if not (most >= 255 and most.is_integer() and is_common and at_most.mean() < 0.8):
        return None
    inner, bends = counts[1:-1], np.abs(np.diff(counts.astype(float), 2, axis=0))
    below = (inner < most) & (inner > 0)
    are_whole = below.any() and not (inner[below] % 1).any()
    is_noisy = are_whole and np.nanmedian(bends[below] / np.sqrt(inner[below])) > 0.8
    return most if is_noisy or np.log2(most + 1).is_integer() else None
