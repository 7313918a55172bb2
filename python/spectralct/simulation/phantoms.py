"""Phantoms: ellipses with exact chords, and label images through the Siddon projector."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import (
    Array,
    assign,
    frozen_floats,
    number,
    positive,
    real_array,
    whole_number,
)
from spectralct._errors import InputError
from spectralct._runtime import context
from spectralct.physics.hounsfield import ideal_hu
from spectralct.physics.materials import Material, MaterialLike, material
from spectralct.physics.spectra import Spectrum
from spectralct.tomography.geometry import FanBeam, Grid, native_geometry
from spectralct.tomography.projection import project

_VALUES_AT_A_TIME = 1 << 22


class Phantom(ABC):
    """An object made of a few materials, in a vacuum."""

    materials: tuple[Material, ...]

    @abstractmethod
    def labels(self, grid: Grid) -> Array:
        """[row, column]: the index of the material at each pixel's centre, or -1."""

    @abstractmethod
    def paths(self, geometry: FanBeam, subrays: int = 1, threads: int | None = None) -> Array:
        """[view, column, subray, material] in mm, for rays spread evenly over each column."""

    def ideal_image(self, grid: Grid, reference: Spectrum | None = None) -> Array:
        """In ideal HU. The vacuum is shown as air."""
        values = [ideal_hu(x, reference) for x in self.materials]
        return np.array([*values, -1000])[self.labels(grid)]

    def regions(self, grid: Grid, margin: float = 1.5) -> dict[str, Array]:
        """For each material, a mask of its pixels that lie `margin` mm or more from its edges."""
        from scipy.ndimage import binary_erosion

        reach = margin / grid.pixel + 0.5  # an edge lies halfway between two centres
        steps = np.arange(-int(reach), int(reach) + 1)
        disc, labels = np.hypot(steps[:, None], steps) <= reach, self.labels(grid)
        return {x.name: binary_erosion(labels == i, disc) for i, x in enumerate(self.materials)}

    def signals(
        self,
        geometry: FanBeam,
        energies: ArrayLike,
        weights: ArrayLike,
        *,
        subrays: int = 5,
        threads: int | None = None,
    ) -> Array:
        """The expected signals [view, column, bin], for `weights` as in CountingModel."""
        return np.concatenate(
            list(self.signals_in_blocks(geometry, energies, weights, subrays, threads))
        )

    def signals_in_blocks(
        self,
        geometry: FanBeam,
        energies: ArrayLike,
        weights: ArrayLike,
        subrays: int,
        threads: int | None,
    ) -> Iterator[Array]:
        """A few views at a time."""
        subrays = whole_number(subrays, "subrays", 1, 64)
        attenuation = np.array([x.mu(energies) for x in self.materials])
        table = frozen_floats(weights, "weights")
        if (
            table.ndim < 2
            or table.shape[:-2] not in ((), (geometry.columns,))
            or table.shape[-1:] != attenuation.shape[1:]
        ):
            raise InputError(
                f"weights must have shape [bin, energy] or [column, bin, energy], not {table.shape}"
            )
        table = np.ascontiguousarray(np.broadcast_to(table, (geometry.columns, *table.shape[-2:])))
        widest = max(subrays * len(self.materials), 4 * table.shape[1])
        step = max(_VALUES_AT_A_TIME // (geometry.columns * widest), 1)
        for first in range(0, geometry.views, step):
            part = replace(geometry, angles=geometry.angles[first : first + step])
            paths = self.paths(part, subrays, threads)
            yield _core.transmit(context(threads), table, attenuation, paths)


def _distinct(materials: Sequence[Material]) -> tuple[Material, ...]:
    distinct = tuple(dict.fromkeys(materials))
    names = [x.name for x in distinct]
    if not names:
        raise InputError("a phantom needs a material")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"two different materials of a phantom are both named {min(repeated)!r}")
    return distinct


@dataclass(frozen=True)
class Ellipse:
    """A disc, or with two radii an ellipse whose first axis is turned by `angle` from x."""

    material: MaterialLike
    radius: float | tuple[float, float]
    center: tuple[float, float] = (0.0, 0.0)
    angle: float = 0.0

    def __post_init__(self) -> None:
        radii, center = frozen_floats(self.radius, "radius"), frozen_floats(self.center, "center")
        if radii.shape not in ((), (2,)) or center.shape != (2,):
            raise InputError("an ellipse needs one or two radii, and a center (x, y)")
        assign(
            self,
            material=material(self.material),
            radius=tuple(positive(x, "radius") for x in np.broadcast_to(radii, 2)),
            center=tuple(center.tolist()),
            angle=number(self.angle, "angle"),
        )


class ShapePhantom(Phantom):
    """Ellipses, each covering those before it."""

    def __init__(self, shapes: Sequence[Ellipse]) -> None:
        self.shapes = tuple(shapes)
        self.materials = _distinct([material(x.material) for x in self.shapes])
        self._indices = [self.materials.index(material(x.material)) for x in self.shapes]
        self._rows = np.array([np.r_[x.center, x.radius, x.angle] for x in self.shapes])

    def labels(self, grid: Grid) -> Array:
        x, y = grid.coordinates()
        labels = np.full((grid.size, grid.size), -1)
        for index, (cx, cy, first, second, angle) in zip(self._indices, self._rows, strict=True):
            turned = (x - cx + 1j * (y - cy)) * np.exp(-1j * angle)
            labels[(turned.real / first) ** 2 + (turned.imag / second) ** 2 < 1] = index
        return labels

    def paths(self, geometry: FanBeam, subrays: int = 1, threads: int | None = None) -> Array:
        beam, count = native_geometry(geometry), len(self.materials)
        reach = np.max(np.hypot(*self._rows[:, :2].T) + self._rows[:, 2:4].max(axis=1))
        if reach >= geometry.source_to_isocenter:
            raise InputError(
                f"the phantom reaches {reach:g} mm from the axis, as far as the source"
            )
        return _core.chords(context(threads), beam, self._rows, self._indices, count, subrays)


class PixelPhantom(Phantom):
    """A centred image of integer labels, with the material of each. Label 0 may be left out."""

    def __init__(
        self, labels: ArrayLike, pixel: float, materials: Mapping[int, MaterialLike]
    ) -> None:
        image = real_array(labels, "labels")
        if image.ndim != 2 or image.shape[0] != image.shape[1]:
            raise InputError(f"labels must be a square image, not of shape {image.shape}")
        if missing := set(np.unique(image).tolist()) - {0, *materials}:
            raise InputError(f"label {min(missing):g} has no material")
        self._grid = Grid(len(image), pixel)
        self.materials = _distinct([material(x) for x in materials.values()])
        self._indices = np.full(image.shape, -1)
        for label, name in materials.items():
            self._indices[image == label] = self.materials.index(material(name))

    def labels(self, grid: Grid) -> Array:
        x, y = grid.coordinates()
        size = self._grid.size
        column, row = (np.floor(v / self._grid.pixel + size / 2).astype(int) for v in (x, -y))
        padded = np.pad(self._indices, 1, constant_values=-1)
        return padded[np.clip(row, -1, size) + 1, np.clip(column, -1, size) + 1]

    def paths(self, geometry: FanBeam, subrays: int = 1, threads: int | None = None) -> Array:
        fine = replace(
            geometry,
            columns=geometry.columns * subrays,
            pitch=geometry.pitch / subrays,
            offset=geometry.offset * subrays,
        )
        masks = self._indices == np.arange(len(self.materials))[:, None, None]
        lengths = project(masks.astype(np.float32), fine, self._grid, threads=threads)
        shape = (geometry.views, geometry.columns, subrays, -1)
        return np.ascontiguousarray(np.moveaxis(lengths, 0, -1).reshape(shape), float)
