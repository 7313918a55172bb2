"""Whether the object is wider than the field of view."""

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.coverage import WIDE_OFFSET, coverage
from spectralct.tomography.geometry import TURN, Geometry


def _is_short(geometry: Geometry) -> bool:
    return bool(np.ptp(geometry.angles) < TURN and coverage(geometry.angles).short)


def edge_and_peak(attenuation: Array, geometry: Geometry) -> Array:
    """Of line integrals [view, ..., column]: high values at the detector's edge, and anywhere."""
    edges = [attenuation[..., :3], attenuation[..., -3:]]
    if abs(geometry.offset) >= WIDE_OFFSET and not _is_short(geometry):  # a half-fan scan
        del edges[0 if geometry.offset > 0 else 1]
    at_edge = max(np.percentile(edge.mean(axis=-1), 90) for edge in edges)
    spread = attenuation.ravel()[:: max(attenuation.size // 20_000, 1) | 1]
    return np.array([at_edge, np.percentile(spread, 99)])


def is_truncated(at_edge: float, peak: float) -> bool:
    return bool(at_edge > max(0.08 * peak, 0.05))
