"""The projectors and their adjoints: Siddon's in a plane, and Joseph's for a cone."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import Array
from spectralct._runtime import context
from spectralct.tomography import native, stacks
from spectralct.tomography.geometry import ConeBeam, Geometry
from spectralct.tomography.grid import Grid


def _apply(kernel: Callable[[Array], Array], stack: Array, axes: int) -> Array:
    """Over all but the last `axes` axes."""
    precision = np.float32 if stack.dtype.kind == "f" and stack.itemsize <= 4 else np.float64
    result = kernel(np.require(stack, precision, ["C", "A"]).reshape(-1, *stack.shape[-axes:]))
    return result.reshape(*stack.shape[:-axes], *result.shape[1:])


def project(
    image: ArrayLike, geometry: Geometry, grid: Grid, *, threads: int | None = None
) -> Array:
    """Line integrals [..., view, column] through images [..., row, column].

    If the grid has slices, they are [..., view, row, column] through [..., slice, row, column].
    float32 stays float32; integers and float64 give float64.
    """
    native.require_fit(geometry, grid)
    images = stacks.image_stack(image, grid)
    if isinstance(geometry, ConeBeam):
        cone = (context(threads), native.native_cone(geometry), native.native_voxels(grid))
        return _apply(partial(_core.project_cone, *cone), images, 3)
    fan = (context(threads), native.native_fan(geometry), native.native_plane(grid))
    sinograms = _apply(partial(_core.project, *fan), images, 2)
    return sinograms if grid.slices is None else sinograms.swapaxes(-3, -2)


def backproject(
    sinogram: ArrayLike, geometry: Geometry, grid: Grid, *, threads: int | None = None
) -> Array:
    """The exact adjoint of `project`."""
    native.require_fit(geometry, grid)
    projections = stacks.projection_stack(sinogram, geometry, grid)
    if isinstance(geometry, ConeBeam):
        cone = (context(threads), native.native_cone(geometry), native.native_voxels(grid))
        return _apply(partial(_core.backproject_cone, *cone), projections, 3)
    fan = (context(threads), native.native_fan(geometry), native.native_plane(grid))
    return _apply(partial(_core.backproject, *fan), projections, 2)
