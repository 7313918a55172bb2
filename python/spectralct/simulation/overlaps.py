"""Resampling that averages over voxels, and so keeps the total amount of each material."""

from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct.tomography.axis import Axis
from spectralct.tomography.grid import Grid

_DECIMALS = 6  # of a position in voxels, so that edges that should coincide do so exactly


def overlaps(target: Axis, source: Axis) -> Any:
    """Return the share of each target voxel that each source voxel fills, as a sparse matrix."""
    from scipy.sparse import csr_array

    edges = target.first + (np.arange(target.count + 1) - 0.5) * target.step
    edges = ((edges - source.first) / source.step + 0.5).round(_DECIMALS)
    below = np.clip(edges[:, None] - np.arange(source.count), 0, 1)
    return csr_array((np.diff(below, axis=0) * source.step / target.step).astype(np.float32))


def plane_axes(grid: Grid) -> tuple[Axis, Axis]:
    """Return the positions of a grid's rows along y, and of its columns along x."""
    x, y = grid.center[:2]
    return Axis.centred(grid.size, -grid.pixel, y), Axis.centred(grid.size, grid.pixel, x)


def resampled(image: Array, rows: Any, columns: Any) -> Array:
    """Apply the `overlaps` of the rows and of the columns to an image."""
    return (columns @ (rows @ image).T).T
