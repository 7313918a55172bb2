"""Whether the object is wider than the field of view."""

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.coverage import WIDE_OFFSET
from spectralct.tomography.geometry import FanBeam


def is_truncated(attenuation: Array, geometry: FanBeam) -> bool:
    """Whether line integrals [view, ..., column] show the object at the detector's edge."""
    edges = [attenuation[..., :3], attenuation[..., -3:]]
    if abs(geometry.offset) >= WIDE_OFFSET:  # the near edge is meant to lie in the object
        del edges[0 if geometry.offset > 0 else 1]
    at_edge = max(np.percentile(edge.mean(axis=-1), 90) for edge in edges)
    return bool(at_edge > 0.05 and at_edge > 0.08 * np.percentile(attenuation, 99))
