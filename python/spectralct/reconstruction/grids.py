"""The choice of the image grid for a reconstruction."""

from dataclasses import replace

import numpy as np

from spectralct._checks import frozen_floats
from spectralct._errors import InputError
from spectralct.corrections.scan import CorrectedScan
from spectralct.first_pass.imaging import MAX_RELATIVE_WIDTH
from spectralct.reconstruction.options import Options
from spectralct.reconstruction.preview import coarse_grid
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of
from spectralct.tomography.native import require_compatible_grid
from spectralct.tomography.pieces import Backprojector

# A default grid stays centred on z = 0 if the middle of the scan lies within this fraction of the
# scan's length from there. The value is empirical, and limits the number of empty slices.
MAX_CENTRING_SHIFT = 0.125


def _parse_center(given: object) -> tuple[float, ...]:
    if isinstance(given, str):
        try:
            given = [float(x) for x in given.split(",")]
        except ValueError:
            raise InputError(f"center must be X,Y or X,Y,Z in mm, not {given!r}") from None
    return Grid(1, 1, tuple(np.ravel(frozen_floats(given, "center")))).center  # type: ignore[arg-type]


def with_slices(
    plane: Grid, backprojector: Backprojector, slices: int | None, spacing: float | None
) -> Grid:
    """Extend a planar grid to a volume, which by default spans the heights that the scan covers."""
    low, high = backprojector.covered_heights()
    if low > high:
        raise InputError(
            "no point on the rotation axis has enough data to be reconstructed: check row_pitch, "
            "row_offset and the heights of the views"
        )
    middle = (low + high) / 2
    spacing = replace(plane, slices=1, slice_spacing=spacing).spacing
    if len(plane.center) == 3:
        middle = plane.center[2]
    elif abs(middle) <= (MAX_CENTRING_SHIFT if slices is None else 0.5) * (high - low):
        middle = 0.0
    if slices is None:
        slices = max(int(2 * max(high - middle, middle - low) / spacing), 1)
    grid = Grid(plane.size, plane.pixel, (*plane.center[:2], middle), slices, spacing)
    if grid.heights[0] > high or grid.heights[-1] < low:
        raise InputError(
            f"the slices lie from z = {grid.heights[0]:.4g} to {grid.heights[-1]:.4g} mm, but the "
            f"scan covers {low:.4g} to {high:.4g} mm: move the grid's center"
        )
    return grid


def plan_grid(scan: CorrectedScan, backprojector: Backprojector, options: Options) -> Grid:
    """Return the grid that the options ask for. By default, it spans the field of view."""
    geometry = scan.geometry
    width = min(2 * backprojector.radius, MAX_RELATIVE_WIDTH * layout_of(geometry).source_distance)
    pixel = width / Grid(options.size, 1).size if options.pixel is None else options.pixel
    grid = Grid(
        options.size,
        pixel,
        backprojector.centre if options.center is None else _parse_center(options.center),
    )
    if not backprojector.field(grid).any() and grid.center[:2] != backprojector.centre:
        raise InputError(
            f"the grid lies outside the field of view, whose radius is "
            f"{backprojector.radius:.4g} mm: move the grid's center"
        )
    if layout_of(geometry).is_volume:
        spacing = (
            scan.source.stated.slice_spacing
            if options.slice_spacing is None
            else options.slice_spacing
        )
        grid = with_slices(grid, backprojector, options.slices, spacing)
    elif options.slices not in (None, scan.source.raw.rows, scan.rows) or any(grid.center[2:]):
        raise InputError(
            f"each of the scan's {scan.rows} detector rows is reconstructed as one slice: select "
            "rows with crop, as in rows=2:10. Another number of slices, or a center along z, "
            'needs beam = "cone"'
        )
    elif (
        options.slice_spacing is not None
        and not np.isclose(
            Grid(1, 1, (0, 0), 1, options.slice_spacing).spacing,
            [scan.slice_spacing, scan.source.slice_spacing],
        ).any()
    ):
        raise InputError(
            f"the scan's slices are its detector rows, {scan.slice_spacing:g} mm apart: another "
            'spacing needs beam = "cone", or slice_spacing in the description'
        )
    require_compatible_grid(geometry, grid)
    return coarse_grid(grid) if options.preview else grid
