"""The Siddon projector and its adjoint."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from spectralct import _core
from spectralct._checks import Array
from spectralct._runtime import context
from spectralct.tomography import stacks
from spectralct.tomography.geometry import FanBeam, Grid, native


def _precision(array: Array) -> DTypeLike:
    return np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64


def project(
    image: ArrayLike, geometry: FanBeam, grid: Grid, *, threads: int | None = None
) -> Array:
    """Line integrals [..., view, column] through images [..., row, column].

    float32 stays float32; integers and float64 give float64.
    """
    kernel = partial(_core.project, context(threads), *native(geometry, grid))
    images = stacks.image_stack(image, grid)
    return stacks.apply(kernel, images, _precision(images))


def backproject(
    sinogram: ArrayLike, geometry: FanBeam, grid: Grid, *, threads: int | None = None
) -> Array:
    """The exact adjoint of `project`."""
    kernel = partial(_core.backproject, context(threads), *native(geometry, grid))
    sinograms = stacks.sinogram_stack(sinogram, geometry)
    return stacks.apply(kernel, sinograms, _precision(sinograms))
