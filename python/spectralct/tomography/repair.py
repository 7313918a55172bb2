"""Mending sinograms [view, column, ...]: gaps, stripes, and an unknown axis of rotation."""

from dataclasses import replace

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.tomography.coverage import TURN, coverage
from spectralct.tomography.geometry import FanBeam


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


def stripes(sinogram: Array) -> Array:
    """[column]: the narrow offsets that all views share, which become rings."""
    from scipy.ndimage import median_filter

    # An object's edges cross a column in few views, so the mean of the middle half ignores them.
    steps = np.sort(np.diff(sinogram, axis=1), axis=0)
    steps = steps[len(steps) // 4 : len(steps) - len(steps) // 4].mean(axis=0)
    # A median passes a steep profile unchanged, stripes and all, so the slope is removed first.
    rest = np.r_[0, np.cumsum(steps - median_filter(steps, 9, mode="nearest"))]
    return np.asarray(rest - median_filter(rest, 9, mode="nearest"))


def estimate_offset(sinogram: Array, geometry: FanBeam) -> float:
    """The offset, in columns, at which rays agree best with their opposites."""
    from scipy.ndimage import gaussian_filter1d, map_coordinates

    views = coverage(geometry.angles)
    positions, order = np.unique(views.positions, return_index=True)
    # Smoothing keeps the noise from favouring offsets that interpolate halfway between columns.
    data = gaussian_filter1d(sinogram[order].astype(float), 1.5, axis=1)
    if not views.short:
        positions, data = np.r_[positions, positions[0] + TURN], np.vstack([data, data[:1]])
    columns, step = np.arange(geometry.columns), max(len(positions) // 60, 1)

    def mismatch(offset: float) -> float:
        fan = replace(geometry, offset=offset).fan_angles
        angle = (positions[::step, None] + np.pi - 2 * fan - positions[0]) % TURN + positions[0]
        column = np.broadcast_to(geometry.columns - 1 - 2 * offset - columns, angle.shape)
        seen = (angle <= positions[-1]) & (column >= 0) & (column <= geometry.columns - 1)
        own = data[::step][seen]
        if own.size < geometry.columns or own.var() < 1e-3 * data.var() or own.var() == 0:
            return np.inf
        view = np.interp(angle[seen], positions, np.arange(len(positions)))
        opposite = map_coordinates(data, [view, column[seen]], order=1)
        return float(np.mean((own - opposite) ** 2) / own.var())

    best, reach = 0.0, 0.4 * geometry.columns
    for count in (101, 17, 17, 9):
        trials = np.clip(
            best + np.linspace(-reach, reach, count), -columns[-1] / 2, columns[-1] / 2
        )
        errors = [mismatch(trial) for trial in trials]
        best, reach = float(trials[np.argmin(errors)]), 2 * reach / (count - 1)
    if not min(errors) < 0.5:
        raise InputError(
            "the offset cannot be estimated: no opposite rays agree. Give it as a number"
        )
    return round(best, 2)
