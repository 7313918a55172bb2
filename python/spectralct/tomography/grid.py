"""The grid of an image or a volume. Lengths are in mm."""

from dataclasses import dataclass, replace

import numpy as np

from spectralct import _core
from spectralct._checks import Array, assign, frozen_floats, positive, whole_number
from spectralct._errors import InputError

MOST_SLICES = 1 << 16


@dataclass(frozen=True)
class Grid:
    """A square of size by size pixels around `center` (x, y). y falls as the row grows.

    With `slices` it is a volume around (x, y, z), whose slices grow with z. They are a pixel apart,
    unless `slice_spacing` is given.
    """

    size: int
    pixel: float
    center: tuple[float, ...] = (0.0, 0.0)
    slices: int | None = None
    slice_spacing: float | None = None

    def __post_init__(self) -> None:
        center = frozen_floats(self.center, "center")
        if center.shape not in ((2,), (3,)):
            raise InputError(f"center must be (x, y) or (x, y, z), not {self.center!r}")
        assign(
            self,
            size=whole_number(self.size, "size", 1, _core.LARGEST_GRID),
            pixel=positive(self.pixel, "pixel"),
            center=tuple(center.tolist()),
        )
        if self.slices is not None:
            spacing = self.pixel if self.slice_spacing is None else self.slice_spacing
            assign(
                self,
                slices=whole_number(self.slices, "slices", 1, MOST_SLICES),
                slice_spacing=positive(spacing, "slice_spacing"),
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * 2 if self.slices is None else (self.slices, self.size, self.size)

    @property
    def spacing(self) -> float:
        return self.slice_spacing or self.pixel

    @property
    def heights(self) -> Array:
        """[slice]: z of the voxels' centres."""
        count = self.slices or 1
        return (np.arange(count) - (count - 1) / 2) * self.spacing + sum(self.center[2:])

    def coordinates(self) -> tuple[Array, Array]:
        """x [1, column] and y [row, 1] of the pixels' centres."""
        steps = (np.arange(self.size) - (self.size - 1) / 2) * self.pixel
        return self.center[0] + steps[None, :], self.center[1] - steps[:, None]

    def radii(self) -> Array:
        """[row, column]: from the axis of rotation."""
        x, y = self.coordinates()
        return np.sqrt(x**2 + y**2)

    def of_slices(self, slices: slice) -> "Grid":
        heights = self.heights[slices]
        return replace(self, center=(*self.center[:2], heights.mean()), slices=len(heights))
