"""Forward projectors and their adjoints: Siddon's method in 2D, and Joseph's in a cone beam."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import Array
from spectralct._runtime import context
from spectralct.tomography import native, stacks
from spectralct.tomography.geometry import Geometry, VolumeBeam
from spectralct.tomography.grid import Grid


def _apply(kernel: Callable[[Array], Array], stack: Array, axes: int) -> Array:
    """Apply `kernel` to the last `axes` axes of `stack`, for each index of the leading axes."""
    precision = np.float32 if stack.dtype.kind == "f" and stack.itemsize <= 4 else np.float64
    result = kernel(np.require(stack, precision, ["C", "A"]).reshape(-1, *stack.shape[-axes:]))
    return result.reshape(*stack.shape[:-axes], *result.shape[1:])


class Projector:
    """The system matrix of one geometry and one grid, for arrays that are already checked.

    With `interpolated`, fan and parallel beams use Joseph's method too. Siddon's method projects a
    smooth object to a staircase in the views along the grid's axes, so an image that is fitted with
    it shows streaks along those axes.
    """

    def __init__(
        self, geometry: Geometry, grid: Grid, threads: int | None, interpolated: bool = False
    ) -> None:
        self.geometry = geometry
        self.grid = grid
        self.threads = threads
        self._is_stack = grid.slices is not None and not isinstance(geometry, VolumeBeam)
        if isinstance(geometry, VolumeBeam):
            cone = (context(threads), native.native_cone(geometry), native.native_voxels(grid))
            self._forward = partial(_apply, partial(_core.project_cone, *cone), axes=3)
            self._back = partial(_apply, partial(_core.backproject_cone, *cone), axes=3)
        else:
            plane = native.native_plane(grid, interpolated)
            fan = (context(threads), native.native_fan(geometry), plane)
            self._forward = partial(_apply, partial(_core.project, *fan), axes=2)
            self._back = partial(_apply, partial(_core.backproject, *fan), axes=2)

    def forward(self, images: Array) -> Array:
        """Project `images`. The shapes are those of `project`."""
        projections = self._forward(images)
        return projections.swapaxes(-3, -2) if self._is_stack else projections

    def back(self, projections: Array) -> Array:
        """Apply the adjoint of `forward`."""
        return self._back(projections.swapaxes(-3, -2) if self._is_stack else projections)


def project(
    image: ArrayLike, geometry: Geometry, grid: Grid, *, threads: int | None = None
) -> Array:
    """Compute line integrals through images or volumes (forward projection).

    A fan or parallel beam uses Siddon's exact intersection lengths; a ray that runs along the edge
    between two pixels takes half of each. A `ConeBeam` or `VectorBeam` uses Joseph's interpolating
    method.

    Parameters
    ----------
    image : array_like
        Finite values `[..., row, column]`, or `[..., slice, row, column]` if the grid has slices.
    geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
        The scan geometry.
    grid : Grid
        The image grid. A cone beam needs a grid with slices. The source's orbit must lie outside
        the grid, except in a `VectorBeam`.
    threads : int, optional
        The number of threads. The default is the number that `info()` reports.

    Returns
    -------
    ndarray
        Line integrals `[..., view, column]`, or `[..., view, row, column]` if the grid has slices,
        in the image's unit times mm. float32 input gives float32; integers and float64 give
        float64.

    Raises
    ------
    InputError
        If the image does not have the grid's shape, or has values that are not finite.

    References
    ----------
    - R. L. Siddon, "Fast calculation of the exact radiological path for a three-dimensional CT
      array", Med. Phys. 12(2), 252-255, 1985.
    - P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE Trans.
      Med. Imaging 1(3), 192-196, 1982.

    Examples
    --------
    >>> import spectralct as sct
    >>> import numpy as np
    >>> beam = sct.ParallelBeam(columns=128, pitch=1.0, angles=np.radians(np.arange(180)))
    >>> grid = sct.Grid(size=64, pixel=1.0)
    >>> sinogram = sct.project(np.full(grid.shape, 0.02), beam, grid)
    >>> sinogram.shape, round(float(sinogram[0, 64]), 2)  # 64 mm at 0.02 per mm
    ((180, 128), 1.28)
    """
    native.require_compatible_grid(geometry, grid)
    return Projector(geometry, grid, threads).forward(stacks.image_stack(image, grid))


def backproject(
    sinogram: ArrayLike, geometry: Geometry, grid: Grid, *, threads: int | None = None
) -> Array:
    """Apply the exact adjoint (transpose) of `project`.

    The backprojection is unfiltered, as iterative methods need it. Use `fbp` to reconstruct an
    image.

    Parameters
    ----------
    sinogram : array_like
        Finite values `[..., view, column]`, or `[..., view, row, column]` if the grid has slices.
    geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
        The scan geometry.
    grid : Grid
        The image grid. A cone beam needs a grid with slices. The source's orbit must lie outside
        the grid, except in a `VectorBeam`.
    threads : int, optional
        The number of threads. The default is the number that `info()` reports.

    Returns
    -------
    ndarray
        Images `[..., row, column]`, or volumes `[..., slice, row, column]`, in the sinogram's unit
        times mm. float32 input gives float32; integers and float64 give float64.

    Raises
    ------
    InputError
        If the sinogram does not have the geometry's shape, or has values that are not finite.

    Examples
    --------
    >>> import spectralct as sct
    >>> import numpy as np
    >>> beam = sct.ParallelBeam(columns=128, pitch=1.0, angles=np.radians(np.arange(180)))
    >>> grid = sct.Grid(size=64, pixel=1.0)
    >>> x, y = np.ones(grid.shape), np.ones(beam.shape)
    >>> forward = np.vdot(sct.project(x, beam, grid), y)
    >>> adjoint = np.vdot(x, sct.backproject(y, beam, grid))
    >>> round(float(forward / adjoint), 6)
    1.0
    """
    native.require_compatible_grid(geometry, grid)
    projections = stacks.checked_projections(sinogram, geometry, grid)
    return Projector(geometry, grid, threads).back(projections)
