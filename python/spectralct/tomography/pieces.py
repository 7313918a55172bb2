"""Filtered backprojection in pieces, each of which needs only part of a scan."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.geometry import Window
from spectralct.tomography.grid import Grid

# These limits bound the memory that FBP uses. Smaller blocks would repeat more work at their edges.
SLAB_BYTES = 160 << 20  # the images of a slab, which is a block of consecutive slices
PIECE_BYTES = 200 << 20  # the projections that are backprojected together


@dataclass(frozen=True)
class Piece:
    """One part of the work for a slab. The slab's images are the sum of its pieces' images."""

    slices: slice
    window: Window  # the measured projections that the piece reads
    filtered: Window  # the views and rows after rebinning, in the method's own numbering


class Backprojector(ABC):
    """FBP for one geometry. The constructor refuses a scan that it cannot reconstruct."""

    radius: float  # of the field of view that has enough data
    is_half_fan: bool  # whether opposite views supply the rays beyond an offset detector's edge
    has_opposite_rays: bool  # whether the scan is a full circle, which measures each line twice
    centre: tuple[float, float] = (0.0, 0.0)  # the x and y of the field of view's axis
    is_upright = True  # whether the views turn about that axis
    has_upright_columns = True  # whether matter beyond the first and last rows lies along z
    rows_cross_axis = True  # whether the first and last columns are the edges of the field of view
    limited_arc: float | None = None  # the arc of a circular scan that is too short for FBP

    def radii(self, grid: Grid) -> Array:
        """Return each pixel's distance from the axis of the field of view, `[row, column]`."""
        x, y = grid.coordinates()
        return np.sqrt((x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2)

    def field(self, grid: Grid) -> Array:
        """Return the mask `[row, column]` of the field of view."""
        return self.radii(grid) <= self.radius

    def covered_heights(self) -> tuple[float, float]:
        """Return the range of z with enough data on the axis. A 2D geometry covers only z = 0."""
        return 0.0, 0.0

    def missing_angle(self) -> float:
        """Return the range of directions that an orbit which FBP refuses leaves unsampled."""
        return 0.0

    def explain_blanks(self, grid: Grid, blank: Array) -> str | None:
        """Return a warning if the orbit leaves gaps. `blank` is each slice's empty fraction."""
        return None

    @abstractmethod
    def pieces(self, grid: Grid, rows: int, channels: int) -> list[list[Piece]]:
        """Return the list of pieces of each slab, for a scan with `rows` detector rows."""

    @abstractmethod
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
        """Filter and backproject the projections `[channel, view, row, column]` of a piece.

        The result is float32 `[channel, slice, row, column]`. With `variance`, the input is the
        variance of independent rays, and the result is the variance of the voxels. Voxels without
        enough data are NaN; in a fan or parallel beam, they are set to NaN only if `blank`.
        """

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """Describe the method and the orbit for a report."""
