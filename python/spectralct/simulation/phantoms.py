"""Phantoms made of analytic shapes or of labelled pixels."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import (
    Array,
    frozen_floats,
    real_array,
    whole_number,
)
from spectralct._errors import InputError
from spectralct._runtime import context
from spectralct.physics.hounsfield import ideal_hu
from spectralct.physics.materials import Material, MaterialLike, material
from spectralct.physics.spectra import Spectrum
from spectralct.simulation.shapes import Ellipse, Shape, as_row
from spectralct.tomography.geometry import (
    Geometry,
    checked_geometry,
    evenly,
)
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of
from spectralct.tomography.native import native_cone
from spectralct.tomography.projection import project

_VALUES_AT_A_TIME = 1 << 22  # bounds the path lengths of a block of views to 32 MiB
_ARRAYS_PER_BIN = 4  # allows for the temporary arrays that callers make from a block's signals
_MAX_SUBRAYS = 64  # the time grows in proportion, and a few subrays are normally enough
_FAR_APART = 1e6  # mm between two slices, so that every ray of a cone beam passes between them
SAMPLES_PER_SIDE = 3  # a voxel's materials are found from the cube of this many points


class Phantom(ABC):
    """An object made of a few materials, in a vacuum."""

    materials: tuple[Material, ...]

    @abstractmethod
    def labels(self, grid: Grid) -> Array:
        """Find the material at the centre of each pixel of a grid.

        Parameters
        ----------
        grid : Grid
            The image grid.

        Returns
        -------
        ndarray
            Indices into `materials`, with the grid's shape. The vacuum is -1.
        """

    @abstractmethod
    def paths(self, geometry: Geometry, subrays: int = 1, threads: int | None = None) -> Array:
        """Compute the path length of each ray through each material.

        Parameters
        ----------
        geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
            The scan geometry.
        subrays : int, default 1
            The number of rays spread across the width of each detector pixel.
        threads : int, optional
            The number of threads. The default is the number that `info()` reports.

        Returns
        -------
        ndarray
            Path lengths in mm, `[*geometry.shape, subray, material]`, in the order of `materials`.
        """

    @abstractmethod
    def at_height(self, height: float) -> Phantom:
        """Make the phantom that a fan or parallel beam sees at a given z.

        Parameters
        ----------
        height : float
            The z coordinate in mm.

        Returns
        -------
        ShapePhantom, PixelPhantom or ImagePhantom
            A phantom whose plane z = 0 is this phantom's plane z = `height`. A phantom that does
            not vary along z returns itself.
        """

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """Find a box that holds the phantom, which may continue unchanged above and below the box.

        Returns
        -------
        low, high : ndarray
            The box's lowest and highest (x, y, z) in mm.
        """

    def amounts(self, grid: Grid) -> Array:
        """Compute the mean amount of each material in each voxel of a grid.

        Shapes and labels are sampled at three points along each side of a voxel. A grid without
        slices has no thickness.

        Parameters
        ----------
        grid : Grid
            The image grid.

        Returns
        -------
        ndarray
            The amounts, `[material, *grid.shape]`, in the order of `materials`. An amount of 1
            fills the voxel with the material at its own density.
        """
        n, size, count = SAMPLES_PER_SIDE, grid.size, len(self.materials)
        depth = 1 if grid.slices is None else n
        amounts = np.zeros((count, len(grid.heights), size, size), np.float32)
        for k, z in enumerate(grid.heights):
            points = Grid(size * n, grid.pixel / n, (*grid.center[:2], z), depth, grid.spacing / n)
            labels = self.labels(points).astype(np.int16).reshape(depth, size, n, size, n)
            by_voxel = labels.transpose(0, 2, 4, 1, 3).reshape(-1, size, size)
            for i in range(count):
                amounts[i, k] = (by_voxel == i).sum(axis=0, dtype=np.uint8)
        return amounts.reshape(count, *grid.shape) / (n * n * depth)

    def ideal_image(self, grid: Grid, reference: Spectrum | None = None) -> Array:
        """Compute the image of ideal CT numbers, against which a reconstruction can be scored.

        Parameters
        ----------
        grid : Grid
            The image grid.
        reference : Spectrum, optional
            The spectrum that defines the CT numbers, with the same default as in `ideal_hu`.

        Returns
        -------
        ndarray
            The `ideal_hu` of the material at each pixel centre, with the grid's shape. The vacuum
            is -1000 HU.
        """
        values = [ideal_hu(x, reference) for x in self.materials]
        return np.array([*values, -1000])[self.labels(grid)]

    def regions(self, grid: Grid, margin: float = 1.5) -> dict[str, Array]:
        """Make an ROI for each material that stays clear of the material's edges.

        Parameters
        ----------
        grid : Grid
            The image grid.
        margin : float, default 1.5
            The smallest distance in mm from a pixel centre in the ROI to an edge.

        Returns
        -------
        dict of str to ndarray
            A boolean mask with the grid's shape for each material's name.
        """
        from scipy.ndimage import binary_erosion

        # A material's edge lies halfway between two pixel centres, which adds half a pixel.
        radii = margin / np.r_[grid.spacing, grid.pixel, grid.pixel][-len(grid.shape) :] + 0.5
        steps = np.ix_(*(np.arange(-int(x), int(x) + 1) for x in radii))
        squares = sum((step * (radii[-1] / x)) ** 2 for step, x in zip(steps, radii, strict=True))
        disc = np.sqrt(squares) <= radii[-1]
        labels = self.labels(grid)
        return {x.name: binary_erosion(labels == i, disc) for i, x in enumerate(self.materials)}

    def signals(
        self,
        geometry: Geometry,
        energies: ArrayLike,
        weights: ArrayLike,
        *,
        subrays: int = 5,
        threads: int | None = None,
    ) -> Array:
        """Compute the noise-free detector signals behind the phantom.

        Parameters
        ----------
        geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
            The scan geometry.
        energies : array_like
            The photon energies in keV, `[energy]`.
        weights : array_like
            The signal that each energy contributes without an object, as in `CountingModel`:
            `[bin, energy]`, `[column, bin, energy]` or, in a cone beam,
            `[row, column, bin, energy]`.
        subrays : int, default 5
            The number of rays across each detector pixel, from 1 to 64. Their transmitted signals
            are averaged, which models the partial-volume effect.
        threads : int, optional
            The number of threads. The default is the number that `info()` reports.

        Returns
        -------
        ndarray
            The expected signals, `[*geometry.shape, bin]`, in the unit of `weights`.
        """
        return np.concatenate(
            list(self.signals_in_blocks(geometry, energies, weights, subrays, threads))
        )

    def signals_in_blocks(
        self,
        geometry: Geometry,
        energies: ArrayLike,
        weights: ArrayLike,
        subrays: int,
        threads: int | None,
    ) -> Iterator[Array]:
        """Compute the result of `signals` a few views at a time, to limit the memory used.

        Parameters
        ----------
        geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
            The scan geometry.
        energies : array_like
            The photon energies in keV, `[energy]`.
        weights : array_like
            The signal that each energy contributes without an object, as in `CountingModel`:
            `[bin, energy]`, `[column, bin, energy]` or, in a cone beam,
            `[row, column, bin, energy]`.
        subrays : int
            The number of rays across each detector pixel, from 1 to 64.
        threads : int or None
            The number of threads, or None for the default.

        Yields
        ------
        ndarray
            The expected signals of consecutive views, `[view, column, bin]` or
            `[view, row, column, bin]`.
        """
        subrays = whole_number(subrays, "subrays", 1, _MAX_SUBRAYS)
        attenuation = np.array([x.mu(energies) for x in self.materials])
        table = frozen_floats(weights, "weights")
        if (
            table.ndim < 2
            or table.shape[:-2]
            not in ((), (geometry.columns,), checked_geometry(geometry).shape[1:])
            or table.shape[-1:] != attenuation.shape[1:]
        ):
            raise InputError(
                f"weights must have shape [bin, energy] or [column, bin, energy], not {table.shape}"
            )
        table = table.reshape(-1, *table.shape[-2:])
        pixels = math.prod(geometry.shape[1:])
        values_per_ray = max(subrays * len(self.materials), _ARRAYS_PER_BIN * table.shape[1])
        for views in evenly(geometry.views, self._block_values() // (pixels * values_per_ray)):
            part = geometry.of_views(views)
            paths = self.paths(part, subrays, threads)
            rays = paths.reshape(-1, len(table), *paths.shape[-2:])
            yield _core.transmit(context(threads), table, attenuation, rays).reshape(
                *part.shape, -1
            )

    def _block_values(self) -> int:
        """Return the number of path lengths that a block of views may hold."""
        return _VALUES_AT_A_TIME


def voxel_paths(
    amounts: Iterable[Array],
    count: int,
    grid: Grid,
    geometry: Geometry,
    subrays: int,
    threads: int | None,
) -> Array:
    """Project the amounts of the first few of `count` materials, as `Phantom.paths` does."""
    layout = layout_of(geometry)
    subrays = whole_number(subrays, "subrays", 1, _MAX_SUBRAYS)
    if layout.is_volume and grid.slices is None:  # two equal slices extend the image along z
        grid = replace(grid, slices=2, slice_spacing=_FAR_APART)
    fine = layout.with_columns(geometry.columns * subrays, 1 / subrays, 0)
    paths = np.zeros((*fine.shape, count))
    for i, amount in enumerate(amounts):
        if amount.any():
            volume = np.broadcast_to(amount, grid.shape)
            paths[..., i] = project(volume, fine, grid, threads=threads)
    return paths.reshape(*geometry.shape, subrays, count)


def distinct_materials(materials: Sequence[Material]) -> tuple[Material, ...]:
    distinct = tuple(dict.fromkeys(materials))
    names = [x.name for x in distinct]
    if not names:
        raise InputError("a phantom needs a material")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"two different materials of a phantom are both named {min(repeated)!r}")
    return distinct


class ShapePhantom(Phantom):
    """A phantom made of analytic shapes, whose path lengths are computed exactly.

    The shapes lie in a vacuum. A fan or parallel beam sees the plane z = 0.

    Parameters
    ----------
    shapes : sequence of Ellipse, Cylinder or Ellipsoid
        The shapes. Where shapes overlap, a later shape replaces the earlier ones.

    Attributes
    ----------
    shapes : tuple
        The shapes, in the given order.
    materials : tuple of Material
        The distinct materials, in the order of their first use.

    Examples
    --------
    >>> import spectralct as sct
    >>> phantom = sct.ShapePhantom([sct.Ellipse("water", 100), sct.Ellipse("bone", 15)])
    >>> central_ray = sct.ParallelBeam(columns=1, pitch=1.0, angles=[0.0])
    >>> phantom.paths(central_ray).ravel().round(1).tolist()  # mm of water and of bone
    [170.0, 30.0]
    """

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes = tuple(shapes)
        self._rows = np.array([as_row(x) for x in self.shapes])
        self.materials = distinct_materials([material(x.material) for x in self.shapes])
        self._indices = [self.materials.index(material(x.material)) for x in self.shapes]

    def at_height(self, height: float) -> ShapePhantom:
        if all(isinstance(x, Ellipse) for x in self.shapes):
            return self
        return ShapePhantom(
            [
                x
                if isinstance(x, Ellipse)
                else replace(x, center=(*x.center[:2], x.center[2] - height))
                for x in self.shapes
            ]
        )

    def labels(self, grid: Grid) -> Array:
        (x, y), z = grid.coordinates(), grid.heights[:, None, None]
        labels = np.full((len(z), grid.size, grid.size), -1)
        for index, (cx, cy, cz, *radii, angle, half_length) in zip(
            self._indices, self._rows, strict=True
        ):
            limit = np.where(np.abs(z - cz) <= half_length, 1 - ((z - cz) / radii[2]) ** 2, 0)
            if limit.max() <= 0:
                continue
            # Only the rows and columns near the shape are tested.
            reach = max(radii[:2]) * np.r_[-1, 1]
            rows = slice(*np.searchsorted(-y[:, 0], reach - cy))
            columns = slice(*np.searchsorted(x[0], reach + cx))
            rotated = (x[:, columns] - cx + 1j * (y[rows] - cy)) * np.exp(-1j * angle)
            squares = (rotated.real / radii[0]) ** 2 + (rotated.imag / radii[1]) ** 2
            np.copyto(labels[:, rows, columns], index, where=squares < limit)
        return labels.reshape(grid.shape)

    def paths(self, geometry: Geometry, subrays: int = 1, threads: int | None = None) -> Array:
        layout = layout_of(geometry)
        subrays = whole_number(subrays, "subrays", 1, _MAX_SUBRAYS)
        # The core takes each ray of a deviated fan as given, so each subray becomes a column.
        split = 1 if layout.is_ideal or layout.is_volume else subrays
        fine = (
            geometry if split == 1 else layout.with_columns(geometry.columns * split, 1 / split, 0)
        )
        count = len(self.materials)
        reach = np.max(np.hypot(*self._rows[:, :2].T) + self._rows[:, 3:5].max(axis=1))
        if layout.nominal is not None and reach >= layout.source_distance:
            raise InputError(
                f"the phantom reaches {reach:g} mm from the axis, as far as the source"
            )
        shapes = (self._rows, self._indices, count)
        paths = _core.chords(context(threads), native_cone(fine), *shapes, subrays // split)
        if layout.nominal is None and not np.isfinite(paths).all():
            raise InputError(
                "a ray runs along z inside an Ellipse, which has no end: use a Cylinder instead"
            )
        return paths.reshape(*geometry.shape, subrays, count)

    def bounds(self) -> tuple[Array, Array]:
        centres, radii, angles, half_lengths = np.split(self._rows, [3, 6, 7], axis=1)
        turned = np.abs(
            [np.c_[np.cos(angles), np.sin(angles)], np.c_[np.sin(angles), np.cos(angles)]]
        )
        reaches = np.c_[
            np.linalg.norm(turned * radii[:, :2], axis=-1).T, np.minimum(radii[:, 2:], half_lengths)
        ]
        is_finite = np.isfinite(reaches)
        low = np.where(is_finite, centres - reaches, np.inf).min(axis=0)
        high = np.where(is_finite, centres + reaches, -np.inf).max(axis=0)
        return np.where(low < high, low, 0), np.where(low < high, high, 0)


class PixelPhantom(Phantom):
    """A phantom defined by an image or volume of material labels.

    The phantom is centred on the origin, and its path lengths are computed with `project`. A 2D
    image extends without limit along z, and a volume has cubic voxels.

    Parameters
    ----------
    labels : array_like
        Integer labels in a square image `[row, column]` or a volume `[slice, row, column]`.
    pixel : float
        The pixel size in mm.
    materials : mapping of int to Material or str
        The material of each label. Label 0 is a vacuum unless it is given a material.

    Attributes
    ----------
    materials : tuple of Material
        The distinct materials, in the given order.

    Examples
    --------
    >>> import spectralct as sct
    >>> labels = [[0, 1], [0, 1]]
    >>> phantom = sct.PixelPhantom(labels, pixel=10.0, materials={1: "water"})
    >>> phantom.ideal_image(sct.Grid(2, 10.0)).tolist()
    [[-1000.0, 0.0], [-1000.0, 0.0]]
    """

    def __init__(
        self, labels: ArrayLike, pixel: float, materials: Mapping[int, MaterialLike]
    ) -> None:
        image = real_array(labels, "labels")
        if image.ndim not in (2, 3) or image.shape[-2] != image.shape[-1]:
            raise InputError(f"labels must be a square image, not of shape {image.shape}")
        if missing := set(np.unique(image).tolist()) - {0, *materials}:
            raise InputError(f"label {min(missing):g} has no material")
        self._grid = Grid(image.shape[-1], pixel, slices=len(image) if image.ndim == 3 else None)
        self.materials = distinct_materials([material(x) for x in materials.values()])
        self._indices = np.full(image.shape, -1, np.int16)
        for label, name in materials.items():
            self._indices[image == label] = self.materials.index(material(name))

    def at_height(self, height: float) -> PixelPhantom:
        if self._grid.slices is None:
            return self
        labels = self.labels(Grid(self._grid.size, self._grid.pixel, (0, 0, height))) + 1
        return PixelPhantom(labels, self._grid.pixel, dict(enumerate(self.materials, start=1)))

    def labels(self, grid: Grid) -> Array:
        x, y = grid.coordinates()
        positions = (grid.heights[:, None, None], -y, x)[-self._indices.ndim :]
        indices, is_inside = [], np.ones((), bool)
        for position, size in zip(positions, self._grid.shape, strict=True):
            index = np.floor(position / self._grid.pixel + size / 2)
            is_inside = is_inside & (index >= 0) & (index < size)
            indices.append(np.clip(index, 0, size - 1).astype(int))
        found = np.where(is_inside, self._indices[tuple(indices)], -1).astype(int)
        return (
            np.broadcast_to(found, (len(grid.heights), grid.size, grid.size))
            .reshape(grid.shape)
            .copy()
        )

    def paths(self, geometry: Geometry, subrays: int = 1, threads: int | None = None) -> Array:
        if not layout_of(geometry).is_volume and self._grid.slices is not None:
            return self.at_height(0).paths(geometry, subrays, threads)
        count = len(self.materials)
        amounts = ((self._indices == i).astype(np.float32) for i in range(count))
        return voxel_paths(amounts, count, self._grid, geometry, subrays, threads)

    def bounds(self) -> tuple[Array, Array]:
        return grid_bounds(self._grid)


def grid_bounds(grid: Grid) -> tuple[Array, Array]:
    """Return the lowest and highest (x, y, z) of a grid. A grid without slices has no length."""
    half = np.r_[[grid.size * grid.pixel] * 2, (grid.slices or 0) * grid.spacing] / 2
    middle = np.r_[grid.center, 0][:3]
    return middle - half, middle + half
