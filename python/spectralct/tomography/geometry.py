"""The scanner's geometry and the image's grid. Lengths are in mm and angles in radians."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from spectralct import _core
from spectralct._checks import Array, assign, frozen_floats, number, positive, whole_number
from spectralct._errors import InputError, unknown

MOST_COLUMNS = 65536


@dataclass(frozen=True, kw_only=True, eq=False)
class FanBeam:
    """At angle b the source is at source_to_isocenter * (sin b, -cos b).

    Column j lies (j - (columns - 1) / 2 + offset) * pitch along (cos b, sin b): on a line for a
    flat detector, and on an arc around the source for a curved one.
    """

    source_to_isocenter: float
    source_to_detector: float
    columns: int
    pitch: float
    angles: Array
    detector: Literal["flat", "curved"] = "flat"
    offset: float = 0.0

    axes: ClassVar[str] = "view, column"

    def __post_init__(self) -> None:
        assign(
            self,
            source_to_isocenter=positive(self.source_to_isocenter, "source_to_isocenter"),
            source_to_detector=positive(self.source_to_detector, "source_to_detector"),
            columns=whole_number(self.columns, "columns", 1, MOST_COLUMNS),
            pitch=positive(self.pitch, "pitch"),
            angles=frozen_floats(self.angles, "angles"),
            offset=number(self.offset, "offset"),
        )
        if self.detector not in ("flat", "curved"):
            raise unknown("detector", self.detector, ("flat", "curved"))
        if self.source_to_detector <= self.source_to_isocenter:
            raise InputError(
                f"source_to_detector ({self.source_to_detector:g} mm) must exceed "
                f"source_to_isocenter ({self.source_to_isocenter:g} mm)"
            )
        if self.angles.ndim != 1 or self.angles.size == 0:
            raise InputError(f"angles must be a list of views, not of shape {self.angles.shape}")
        if (span := np.ptp(self.angles)) > 4 * np.pi + 1e-5:
            raise InputError(
                f"angles must be in radians and span at most two turns, but span {span:g}: "
                "if they are in degrees, use np.radians"
            )
        if abs(self.offset) > self.columns / 2:
            raise InputError(
                f"an offset of {self.offset:g} columns puts the axis of rotation outside the "
                f"detector's {self.columns} columns"
            )
        reach = (self.columns / 2 + abs(self.offset)) * self.pitch / self.source_to_detector
        if self.detector == "curved" and reach >= np.pi / 2:
            raise InputError(
                f"the curved detector reaches {np.degrees(reach):.0f}° from the central ray, and "
                "the fan must stay within 90°: check pitch and source_to_detector"
            )

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its projections, whose axes are `axes`."""
        return self.views, self.columns

    @property
    def fan_angles(self) -> Array:
        """Of each column's ray from the central ray."""
        return self._fan_angle(np.arange(self.columns) - (self.columns - 1) / 2 + self.offset)

    @property
    def field_of_view(self) -> float:
        """The diameter that a whole turn covers."""
        edge = self._fan_angle(np.array(self.columns / 2 + abs(self.offset)))
        return float(2 * self.source_to_isocenter * np.sin(edge))

    def _fan_angle(self, columns_from_centre: Array) -> Array:
        position = columns_from_centre * self.pitch / self.source_to_detector
        return position if self.detector == "curved" else np.arctan(position)


@dataclass(frozen=True)
class Grid:
    """A square of size by size pixels around `center` (x, y). y falls as the row grows."""

    size: int
    pixel: float
    center: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        center = frozen_floats(self.center, "center")
        if center.shape != (2,):
            raise InputError(f"center must be (x, y), not {self.center!r}")
        assign(
            self,
            size=whole_number(self.size, "size", 1, _core.LARGEST_GRID),
            pixel=positive(self.pixel, "pixel"),
            center=tuple(center.tolist()),
        )

    def coordinates(self) -> tuple[Array, Array]:
        """x [1, column] and y [row, 1] of the pixels' centres."""
        steps = (np.arange(self.size) - (self.size - 1) / 2) * self.pixel
        return self.center[0] + steps[None, :], self.center[1] - steps[:, None]


@dataclass(frozen=True)
class Window:
    """A run of views and a band of detector rows."""

    views: slice
    rows: slice


def ray_distances(geometry: FanBeam) -> Array:
    """Of each column's ray from the axis of rotation, signed."""
    return geometry.source_to_isocenter * np.sin(geometry.fan_angles)


def axis_pitch(geometry: FanBeam) -> float:
    """The width of a column at the axis of rotation."""
    return geometry.pitch * geometry.source_to_isocenter / geometry.source_to_detector


def in_field(geometry: FanBeam, grid: Grid) -> Array:
    """[row, column]: the pixels within the field of view."""
    return np.hypot(*grid.coordinates()) <= geometry.field_of_view / 2


def field_grid(geometry: FanBeam, size: int) -> Grid:
    """Spans the field of view, as far as the source leaves room for its corners."""
    width = min(geometry.field_of_view, 1.4 * geometry.source_to_isocenter)
    return Grid(size, width / Grid(size, 1).size)


def checked_geometry(geometry: FanBeam) -> FanBeam:
    if not isinstance(geometry, FanBeam):
        raise InputError(f"geometry must be a FanBeam, not {type(geometry).__name__}")
    return geometry


def native_geometry(geometry: FanBeam) -> _core.FanBeam:
    checked_geometry(geometry)
    return _core.FanBeam(
        geometry.source_to_isocenter,
        geometry.source_to_detector,
        geometry.columns,
        geometry.pitch,
        geometry.offset,
        geometry.detector == "curved",
        geometry.angles,
    )


def native(geometry: FanBeam, grid: Grid) -> tuple[_core.FanBeam, _core.Grid]:
    """Both as the core takes them, once they are known to fit together."""
    beam = native_geometry(geometry)
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}")
    corner = np.hypot(*(np.abs(grid.center) + grid.size * grid.pixel / 2))
    if corner >= geometry.source_to_isocenter:
        raise InputError(
            f"the source, {geometry.source_to_isocenter:g} mm from the axis, would pass through "
            f"the grid, whose corner is {corner:.4g} mm from it: choose a smaller size or pixel"
        )
    return beam, _core.Grid(grid.size, grid.pixel, *grid.center)
