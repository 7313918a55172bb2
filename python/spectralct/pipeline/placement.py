"""The positions of a reconstruction's voxels."""

import numpy as np

from spectralct.corrections.scan import CorrectedScan
from spectralct.formats.placement import Placement
from spectralct.tomography.axis import Axis
from spectralct.tomography.grid import Grid


def voxel_positions(scan: CorrectedScan, grid: Grid) -> tuple[Placement, list[Axis]]:
    """Give the voxels' positions in patient coordinates, and along the grid's z, y and x axes.

    The grid's x points to the patient's left and its y is anterior, so a right-handed z points to
    the feet. A fan beam defines no z direction, and its slices are ordered towards the head.
    """
    rows = scan.binning.rows
    z = Axis(len(grid.heights), float(grid.heights[0]), grid.spacing)
    if grid.slices is None:
        z = Axis.centred(rows.count, scan.slice_spacing, rows.shift * scan.source.slice_spacing)
    height, step = -z.first, -z.step
    if scan.layout.slices_go_to_the_head:
        height, step = z.first + (rows.length - 1) / 2 * scan.source.slice_spacing, z.step
    return grid_positions(grid, z, height, step, scan.has_slice_axis)


def grid_positions(
    grid: Grid, z: Axis, height: float, step: float, has_slice_axis: bool
) -> tuple[Placement, list[Axis]]:
    """Place a grid's slices, the first at `height` and each next one `step` nearer the head."""
    x, y = (
        Axis.centred(grid.size, sign * grid.pixel, centre)
        for sign, centre in zip((1, -1), grid.center, strict=False)
    )
    plane = (grid.size, grid.size)
    shape = (z.count, *plane) if has_slice_axis else plane
    corner = np.r_[x.first, -y.first, height]
    return Placement.even(shape, (grid.pixel,) * 2, corner, np.r_[0, 0, step]), [z, y, x]
