"""What the opposite rays know of the rays that a gap in the detector misses."""

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.gaps import fill_gaps
from spectralct.tomography.geometry import TURN, Geometry

WIDE_GAP = 3  # columns


def opposite_views(angles: Array) -> Array:
    """For each view the one that is nearest to half a turn away, or else itself."""
    unwrapped = np.unwrap(angles)
    order = np.argsort(unwrapped)
    wanted = unwrapped + np.where(unwrapped + np.pi <= unwrapped.max(), np.pi, -np.pi)
    nearest = order[np.rint(np.interp(wanted, unwrapped[order], np.arange(len(order)))).astype(int)]
    return np.where(np.abs(unwrapped[nearest] - wanted) < 0.5, nearest, np.arange(len(order)))


def wide_gaps(dead: Array) -> list[slice]:
    """The runs of a mask over columns that have live columns on both sides."""
    edges = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [slice(a, b) for a, b in edges if b - a >= WIDE_GAP and a > 0 and b < len(dead)]


def missed_detail(lines: Array, gap: slice, dead: Array, geometry: Geometry, axis: float) -> Array:
    """[channel, view, column of the gap]: what a straight line across the gap leaves out.

    `lines` is [channel, view, column], of a whole turn, and `axis` is the column of the axis. It is
    zero where the opposite rays were not measured either.
    """
    columns = np.arange(gap.start - 1, gap.stop + 1)
    mirrored = 2 * axis - columns
    detail = np.zeros((*lines.shape[:2], len(columns)), lines.dtype)
    if mirrored.min() < 0 or mirrored.max() >= len(dead) - 1:
        return detail[..., 1:-1]
    for i, (column, place) in enumerate(zip(columns, mirrored, strict=True)):
        left, share = int(place), place % 1
        opposite = (1 - share) * lines[..., left] + share * lines[..., left + 1]
        angles = geometry.angles + np.pi - 2 * geometry.fan_angles[column]
        detail[..., i] = [np.interp(angles, geometry.angles, x, period=TURN) for x in opposite]
    inside = np.broadcast_to((columns >= gap.start) & (columns < gap.stop), detail.shape)
    return (detail - fill_gaps(detail, inside))[..., 1:-1] * ~dead[
        np.rint(mirrored).astype(int)[1:-1]
    ]
