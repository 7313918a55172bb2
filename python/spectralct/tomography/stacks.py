"""Feeding stacks of any dtype and stride to kernels that take contiguous floats."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from spectralct._checks import Array, real_array, require_finite
from spectralct._errors import InputError
from spectralct.tomography.geometry import FanBeam, Grid


def _stack(values: ArrayLike, name: str, axes: str, shape: tuple[int, int]) -> Array:
    array = real_array(values, name)
    if array.shape[-2:] != shape:
        hint = "; its last two axes are swapped" if array.shape[-2:] == shape[::-1] else ""
        raise InputError(
            f"{name} must have shape [..., {axes}] = (..., {shape[0]}, {shape[1]}), "
            f"not {array.shape}{hint}"
        )
    require_finite(array, name)
    return array


def image_stack(values: ArrayLike, grid: Grid) -> Array:
    return _stack(values, "the image", "row, column", (grid.size, grid.size))


def sinogram_stack(values: ArrayLike, geometry: FanBeam) -> Array:
    return _stack(values, "the sinogram", "view, column", (geometry.views, geometry.columns))


def apply(kernel: Callable[[Array], Array], stack: Array, dtype: DTypeLike) -> Array:
    """kernel([slice, :, :]) over the leading axes."""
    slices = np.require(stack, dtype, ["C", "A"]).reshape(-1, *stack.shape[-2:])
    result = kernel(slices)
    return result.reshape(*stack.shape[:-2], *result.shape[-2:])
