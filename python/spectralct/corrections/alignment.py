"""Finding the axis of rotation from the scan itself."""

from dataclasses import replace

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.tomography.coverage import TURN, coverage
from spectralct.tomography.geometry import FanBeam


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
