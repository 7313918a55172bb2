"""How a scan's views cover the circle, and how often its columns see each line."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.tomography.geometry import TURN, Geometry, ParallelBeam

SAME_ANGLE = 1e-5
# From this offset in columns, the lines that only one side of the detector sees are weighted up.
WIDE_OFFSET = 4


@dataclass(frozen=True, eq=False)
class Coverage:
    shares: Array  # [view]: the angle that each view stands for; repeated views split theirs
    positions: Array  # [view]: from the start of the arc
    arc: float
    widest_gap: float  # within the arc

    @property
    def short(self) -> bool:
        return self.arc < TURN

    def facts(self) -> dict[str, str]:
        """For a report."""
        repeats = len(self.positions) - len(np.unique(self.positions))
        arc = f"{np.degrees(self.arc):.1f}°" + ", with Parker's weights" * self.short
        averaged = {"repeated views": f"{repeats}, averaged with their twins"} if repeats else {}
        return {"arc": arc, **averaged}


def coverage(angles: Array) -> Coverage:
    wrapped = (angles - angles[0] + SAME_ANGLE) % TURN
    order = np.argsort(wrapped, kind="stable")
    is_new = np.diff(wrapped[order], prepend=-1) > SAME_ANGLE
    distinct = wrapped[order][is_new]
    if len(distinct) < 3:
        raise InputError(f"FBP needs views from all sides, but there are {len(distinct)} angles")
    group = np.empty(len(angles), int)
    group[order] = np.cumsum(is_new) - 1
    after = np.diff(distinct, append=distinct[0] + TURN)
    before = np.roll(after, 1)
    last = int(after.argmax())
    first = (last + 1) % len(distinct)
    short = after[last] > 2.5 * np.partition(after, -2)[-2]
    if short:  # each end reaches half a step beyond its view
        after[last], before[first] = before[last], after[first]
    shares = (before + after) / 2
    return Coverage(
        shares=(shares / np.bincount(group))[group],
        positions=((distinct - distinct[first]) % TURN + before[first] / 2)[group],
        arc=float(shares.sum()) if short else TURN,
        widest_gap=float(after.max()),
    )


def checked_coverage(geometry: Geometry) -> Coverage:
    """The coverage of a scan that FBP can reconstruct."""
    views = coverage(geometry.angles)
    # Opposite parallel views are the same, so a gap no wider than the others closes half a turn.
    nearly_half = isinstance(geometry, ParallelBeam) and views.arc < np.pi
    if nearly_half and not (folded := coverage(2 * geometry.angles)).short:
        return Coverage(folded.shares / 2, folded.positions / 2, np.pi, folded.widest_gap / 2)
    needed = np.pi + np.ptp(geometry.fan_angles)
    message = (
        f"the views cover {np.degrees(views.arc):.1f}°, but FBP needs "
        f"{np.degrees(needed):.1f}° (half a turn{' and the fan' * bool(needed > np.pi)})"
    )
    if views.arc < np.pi - SAME_ANGLE:
        raise InputError(f"{message}: check the angles and their unit")
    if views.arc < needed - views.arc / geometry.views / 2:
        warn(f"{message}: the outer part of the field will be shaded")
    if views.widest_gap > max(20 * views.arc / geometry.views, np.radians(5)):
        warn(f"the views leave a gap of {np.degrees(views.widest_gap):.1f}°, which makes streaks")
    return views


def full_turn_weights(geometry: Geometry, positions: Array) -> Array:
    """A half where a turn measures a line twice, and one where it does so once.

    `positions` are places on the detector.
    """
    if abs(geometry.offset) < WIDE_OFFSET:
        return np.full(positions.shape, 0.5)
    position = positions / geometry.pitch
    overlap = max(geometry.columns / 2 - abs(geometry.offset), 0.5)
    blend = min(overlap, max(2 * abs(geometry.offset), 32))
    rise = np.sin(np.pi / 2 * np.clip((np.abs(position) - overlap) / blend + 1, 0, 1)) ** 2
    return (1 + np.sign(position * geometry.offset) * rise) / 2


def padding(geometry: Geometry) -> tuple[int, int]:
    """The columns to add before and after a strongly offset detector, to fill its whole field."""
    missing = int(np.ceil(2 * abs(geometry.offset))) * (abs(geometry.offset) >= WIDE_OFFSET)
    return (missing, 0) if geometry.offset > 0 else (0, missing)


def near_radius(geometry: Geometry) -> float:
    """Of the field that both sides of the detector see."""
    return float(geometry.from_axis((geometry.columns / 2 - abs(geometry.offset)) * geometry.pitch))
