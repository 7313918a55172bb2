"""Checking stacks of images and projections, of any dtype and stride."""

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, real_array, require_finite
from spectralct._errors import InputError
from spectralct.tomography.geometry import ConeBeam, Geometry, VolumeBeam
from spectralct.tomography.grid import Grid


def _stack(array: Array, name: str, axes: str, shape: tuple[int, ...]) -> Array:
    if array.shape[-len(shape) :] != shape:
        is_swapped = array.shape[-2:] == shape[:-3:-1] != shape[-2:]
        hint = "; its last two axes are swapped" if is_swapped else ""
        raise InputError(
            f"{name} must have shape [..., {axes}] = (..., {', '.join(map(str, shape))}), "
            f"not {array.shape}{hint}"
        )
    require_finite(array, name)
    return array


def image_stack(values: ArrayLike, grid: Grid) -> Array:
    name, axes = (
        ("image", "row, column") if grid.slices is None else ("volume", "slice, row, column")
    )
    return _stack(real_array(values, f"the {name}"), f"the {name}", axes, grid.shape)


def checked_projections(values: ArrayLike, geometry: Geometry, grid: Grid) -> Array:
    """Return projections `[..., view, column]`, or `[..., view, row, column]` for many slices."""
    array = real_array(values, "the sinogram")
    if isinstance(geometry, VolumeBeam) or grid.slices is None:
        return _stack(array, "the sinogram", geometry.axes, geometry.shape)
    shape = (geometry.views, grid.slices, geometry.columns)
    if array.shape[-3:] == (grid.slices, *geometry.shape) != shape:
        array = np.swapaxes(array, -3, -2)
    return _stack(array, "the sinogram", ConeBeam.axes, shape)


def projection_stack(values: ArrayLike, geometry: Geometry, grid: Grid) -> Array:
    """Check projections, and return them in the order of axes that the kernels use.

    The order is `[..., view, row, column]` for a cone beam, and otherwise
    `[..., slice, view, column]`.
    """
    array = checked_projections(values, geometry, grid)
    if isinstance(geometry, VolumeBeam) or grid.slices is None:
        return array
    return np.swapaxes(array, -3, -2)
