"""Which rays of a scan see nearly the same thing."""

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.geometry import TURN, ConeBeam, Geometry

# From view to view, an object's edges cross the detector about as fast as a point does at this
# share of the detector's half-width from the axis.
TYPICAL_RADIUS = 0.25
ALONG_AXIS = 0.8  # objects change a little less along the axis than across it


def _typical_step(angles: Array) -> float:
    steps = np.abs((np.diff(angles) + np.pi) % TURN - np.pi)
    return float(np.percentile(steps, 75)) if steps.size else np.inf


def view_order(geometry: Geometry) -> Array | None:
    """The order that puts like views side by side, or None if they are so already."""
    if isinstance(geometry, ConeBeam) and np.ptp(geometry.heights) > geometry.row_pitch:
        return None
    order = np.argsort(geometry.angles % TURN, kind="stable")
    shuffled = _typical_step(geometry.angles) > 2.5 * _typical_step(geometry.angles[order])
    return order if shuffled else None


def spacings(geometry: Geometry) -> tuple[float, float, float]:
    """How unlike a ray are the next view's, row's and column's, in units of the last."""
    order = view_order(geometry)
    step = _typical_step(geometry.angles if order is None else geometry.angles[order])
    row = np.inf  # the slices of a fan beam may have nothing to do with each other
    if isinstance(geometry, ConeBeam) and geometry.rows > 1:
        row = ALONG_AXIS * geometry.row_pitch / geometry.pitch
    return step * TYPICAL_RADIUS * (geometry.columns / 2 + abs(geometry.offset)), row, 1.0
