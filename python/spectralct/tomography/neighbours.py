"""Which rays of a scan see nearly the same thing."""

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.coverage import TURN
from spectralct.tomography.geometry import FanBeam

# From view to view, an object's edges cross the detector about as fast as a point does at this
# share of the detector's half-width from the axis.
TYPICAL_RADIUS = 0.25


def _typical_step(angles: Array) -> float:
    steps = np.abs((np.diff(angles) + np.pi) % TURN - np.pi)
    return float(np.percentile(steps, 75)) if steps.size else np.inf


def view_order(geometry: FanBeam) -> Array | None:
    """The order that puts like views side by side, or None if they are so already."""
    order = np.argsort(geometry.angles % TURN, kind="stable")
    shuffled = _typical_step(geometry.angles) > 2.5 * _typical_step(geometry.angles[order])
    return order if shuffled else None


def spacings(geometry: FanBeam) -> tuple[float, float, float]:
    """How unlike a ray are the next view's, row's and column's, in units of the last."""
    order = view_order(geometry)
    step = _typical_step(geometry.angles if order is None else geometry.angles[order])
    return step * TYPICAL_RADIUS * (geometry.columns / 2 + abs(geometry.offset)), np.inf, 1.0
