"""The field of view of any views, for the scans that FBP refuses or reconstructs on its side."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.tomography.coverage import WIDE_OFFSET
from spectralct.tomography.geometry import Geometry, Window, typical_beam
from spectralct.tomography.grid import Grid
from spectralct.tomography.helix import HALF_FAN_OFFSET
from spectralct.tomography.orbit import focus_of
from spectralct.tomography.pieces import Backprojector, Piece
from spectralct.tomography.poses import Poses, dot, unit
from spectralct.tomography.vectors import VectorBeam
from spectralct.tomography.views import sample_of

# A point counts as covered if it is seen by this fraction of the views that see the best points.
# The value is below a half, because an offset detector sees most points in half of its views.
MIN_SEEN_FRACTION = 0.4
_UPRIGHT = 0.9  # the cosine of the angle between z and a detector column that counts as upright
_PROBED_VIEWS = 400
_MIN_SINE = 1e-6  # avoids dividing by zero for a vertical or a level ray
_PROBED_COLUMNS = 17
_PROBED_HEIGHTS = 401
_PROBED_PLANES = 1000  # their normals are about 4° apart


def seen_heights(poses: Poses, centre: Array, radius: float) -> tuple[float, float]:
    """Return the lowest and highest z of the rays, within `radius` of a vertical line.

    Steep rays stay within that cylinder for long. They are followed for as far above and below
    their point nearest to `centre` `[3]` as the cylinder is wide.
    """
    across = np.linspace(0, poses.columns - 1, _PROBED_COLUMNS)
    rows, columns = np.meshgrid(np.r_[-0.5, poses.rows - 0.5], across)
    rays, sources = unit(poses.rays_of_all(rows.ravel(), columns.ravel())), poses.sources[:, None]
    flat = np.maximum(dot(rays[..., :2], rays[..., :2]), _MIN_SINE**2)
    away = sources - centre
    nearest = -dot(away[..., :2], rays[..., :2]) / flat
    miss = away[..., :2] + nearest[..., None] * rays[..., :2]
    half = np.sqrt(np.maximum(radius**2 - dot(miss, miss), 0) / flat)
    middle = np.where(flat > rays[..., 2] ** 2, nearest, -dot(away, rays))
    reach = radius / np.maximum(np.abs(rays[..., 2]), _MIN_SINE)
    ends = np.clip([nearest - half, nearest + half], middle - reach, middle + reach)
    heights = sources[..., 2] + np.maximum(ends, 0) * rays[..., 2]
    return float(heights.min()), float(heights.max())


class Field(Backprojector):
    """A vertical cylinder that holds what the views see. It refuses FBP with the given reason."""

    has_opposite_rays = False
    is_upright = False

    def __init__(self, geometry: Geometry, poses: Poses | None, refusal: str) -> None:
        """`poses` is None for a fan or parallel beam."""
        self._geometry, self._poses, self._refusal = geometry, poses, refusal
        self.radius = geometry.field_of_view / 2
        offset = abs(typical_beam(geometry).offset)
        self.is_half_fan = offset >= max(WIDE_OFFSET, HALF_FAN_OFFSET * geometry.columns)
        arc = np.ptp(np.unwrap(geometry.angles)) * geometry.views / max(geometry.views - 1, 1)
        if arc < np.pi and not isinstance(geometry, VectorBeam):
            self.limited_arc = float(arc)
        if poses is not None:
            self._focus = focus_of(poses)
            self.centre = (float(self._focus[0]), float(self._focus[1]))
            self.has_upright_columns = bool(
                np.abs(unit(poses.vectors[:, 3])[:, 2]).min() > _UPRIGHT
            )
            (row, column), top, right = poses.middle, poses.rows - 0.5, poses.columns - 0.5
            rays = poses.rays_of_all(np.r_[row, row, -0.5, top], np.r_[-0.5, right, column, column])
            rays, away = unit(rays), (poses.sources - self._focus)[:, None]
            self._nearest = away - dot(away, rays)[..., None] * rays
            self.radius = float(np.hypot(*self._nearest.T[:2]).max())

    def covered_heights(self) -> tuple[float, float]:
        if self._poses is None:
            return 0.0, 0.0
        poses = self._poses.of_views(sample_of(self._geometry.views, _PROBED_VIEWS))
        reach = max(np.abs(self._nearest[..., 2]).max(), self.radius)
        heights = np.linspace(-reach, reach, _PROBED_HEIGHTS)
        points = self._focus + heights[:, None] * [0, 0, 1]
        rows, columns = poses.locate(points - poses.sources[:, None])
        seen = (np.abs(rows - poses.middle[0]) <= poses.rows / 2) & (
            np.abs(columns - poses.middle[1]) <= poses.columns / 2
        )
        counts = seen.sum(axis=0)
        covered = points[counts >= MIN_SEEN_FRACTION * counts.max(), 2]
        return float(covered[0]), float(covered[-1])

    def missing_angle(self) -> float:
        """Return the opening of the widest wedge or cone of directions that no view samples.

        An edge at the field's centre is visible only if some ray runs along it (Tuy, "An inversion
        formula for cone-beam reconstruction", SIAM J. Appl. Math. 43(3), 546-552, 1983).
        """
        if self._poses is None:
            angles = np.sort(self._geometry.angles % np.pi)
            return float(np.diff(angles, append=angles[0] + np.pi).max())
        views = sample_of(self._geometry.views, _PROBED_VIEWS)
        aims = unit(self._poses.vectors[views, 1] - self._poses.sources[views])
        index = np.arange(_PROBED_PLANES)
        z, turns = (
            1 - index / _PROBED_PLANES,
            index * np.pi * (3 - np.sqrt(5)),
        )  # a Fibonacci lattice
        normals = np.array(
            [np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z]
        )
        return float(2 * np.arcsin(min(np.abs(aims @ normals).min(axis=0).max(), 1)))

    def pieces(self, grid: Grid, rows: int, channels: int) -> list[list[Piece]]:
        whole = Window(slice(0, self._geometry.views), slice(0, rows))
        return [[Piece(slice(0, grid.slices or rows), whole, whole)]]

    def backproject(
        self,
        values: Array,
        grid: Grid,
        piece: Piece,
        filter: str,
        threads: int | None,
        variance: bool = False,
        blank: bool = True,
    ) -> Array:
        raise InputError(self._refusal)

    def facts(self) -> dict[str, str]:
        return {"orbit": "not a complete circle or helix about z"}
