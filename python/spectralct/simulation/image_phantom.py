"""A phantom made from a CT image."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, frozen_floats, non_negative, positive, real_array
from spectralct._errors import InputError
from spectralct._machine import require_memory
from spectralct._notes import note
from spectralct.physics.hounsfield import reference_or_default
from spectralct.physics.materials import MaterialLike, material
from spectralct.physics.spectra import Spectrum
from spectralct.physics.spectrum_files import resolve_reference
from spectralct.physics.tube import preset_spectrum
from spectralct.simulation.ct_files import BYTES_PER_VOXEL, CtImage, SliceChoice, read_ct
from spectralct.simulation.overlaps import overlaps, plane_axes, resampled
from spectralct.simulation.phantoms import (
    Phantom,
    ShapePhantom,
    distinct_materials,
    grid_bounds,
    voxel_paths,
)
from spectralct.simulation.shapes import Shape
from spectralct.simulation.tissues import AIR_HU, DEFAULT_TISSUES, TissueScale
from spectralct.spectral.basis import Basis
from spectralct.spectral.maps import synthetic_hu
from spectralct.tomography.axis import Axis
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of

DEFAULT_KVP = 120  # of the default reference spectrum
# The blocks of views are large, with 256 MiB of path lengths. A volume is divided into tissues
# again for each block, and a fan beam's projector is faster if one block holds a whole turn.
_BLOCK_VALUES = 1 << 25
_ROUNDING = 1e-4  # voxels; a position this close to a voxel's edge counts as lying on it
_INTERPOLATION_REACH = 2  # slices beyond a ray that the projector may read


def _square(hu: Array, pixel: Array, center: tuple[float, ...]) -> tuple[Array, Grid]:
    """Put slices on a square grid of square pixels, whose size is the smaller of `pixel`."""
    fine = float(pixel.min())
    counts = [math.ceil(n * x / fine - _ROUNDING) for n, x in zip(hu.shape[1:], pixel, strict=True)]
    size = max(counts)
    # The grid moves by half a pixel where that lets its pixels coincide with the image's.
    down, along = ((size - n) % 2 * fine / 2 for n in counts)
    grid = Grid(size, fine, (center[0] + along, center[1] - down, *center[2:]))
    require_memory(
        BYTES_PER_VOXEL * len(hu) * size**2,
        f"a phantom of {len(hu)} slices with {size} pixels along a side",
        lambda _: "use fewer slices",
    )
    given = (
        Axis.centred(hu.shape[1], -pixel[0], center[1]),
        Axis.centred(hu.shape[2], pixel[1], center[0]),
    )
    weights = [*map(overlaps, plane_axes(grid), given)]
    square = np.empty((len(hu), size, size), np.float32)
    for image, values in zip(square, hu, strict=True):
        above_air = np.fmax(values.astype(np.float32), AIR_HU) - AIR_HU
        if np.isinf(above_air).any():
            raise InputError("the phantom's image holds an infinite CT number")
        image[:] = resampled(above_air, *weights) + AIR_HU
    square.flags.writeable = False
    return square, grid


def _stated_reference(image: CtImage) -> Spectrum | None:
    """Return the spectrum that a file's header implies, or None for the default."""
    if image.energy:
        note(
            f"the phantom's image is monoenergetic, so the map vmi:{image.energy:g} reproduces its "
            "CT numbers"
        )
        return Spectrum(np.array([image.energy]), np.ones(1))
    if not image.kvp or image.kvp == DEFAULT_KVP:
        return None
    note(
        f"the phantom's image was taken at {image.kvp:g} kVp, so the map shu:{image.kvp:g} "
        "reproduces its CT numbers"
    )
    try:
        return preset_spectrum(image.kvp)
    except InputError as error:
        raise InputError(
            f"the phantom's image states {image.kvp:g} kVp, but {error}. Give its reference"
        ) from None


class ImagePhantom(Phantom):
    """A phantom made from CT numbers, with contrast agents added in regions of interest.

    Each voxel is a mixture, by volume, of the two tissues whose CT numbers lie on either side of
    its own. The mixture has exactly the voxel's CT number for the reference spectrum. NaN and
    values below -1000 HU become air. Above the last tissue's CT number, that tissue is made denser.

    The phantom lies in a vacuum. A single image extends without limit along z, and a volume ends
    with its slices. `ImagePhantom.from_file` reads DICOM and NIfTI.

    Parameters
    ----------
    hu : array_like
        CT numbers, `[row, column]` or `[slice, row, column]`, with the axes of a `Grid`: the first
        row is at the top, and z increases with the slice.
    pixel : float or pair of float
        The pixel size in mm, or the spacing of the rows and of the columns.
    slice_spacing : float, optional
        The distance between slices in mm. The default is the smaller pixel size.
    center : tuple of float, default (0, 0)
        The position (x, y) or (x, y, z) of the image's centre in mm.
    agents : sequence of (Ellipse, Cylinder or Ellipsoid, float), optional
        Each entry is a shape and a concentration in mg/mL. The shape's material is added to the
        tissue inside the shape, and displaces none of it. Where shapes overlap, the agents add up.
    tissues : sequence of Material or str, optional
        The tissues to mix, in any order. Air is always included. The default is inflated lung,
        adipose tissue, water, muscle and cortical bone.
    reference : Spectrum, str or path-like, optional
        The spectrum to which the CT numbers belong, in the forms and with the default that
        `reconstruct` has.

    Attributes
    ----------
    hu : ndarray
        The CT numbers without the agents, on `grid`.
    grid : Grid
        The phantom's voxels. An image that is not square is padded with air, and pixels that are
        not square are resampled to their smaller side.
    materials : tuple of Material
        The tissues in the order of their CT numbers, and then the agents.

    References
    ----------
    W. Schneider, T. Bortfeld and W. Schlegel, "Correlation between CT numbers and tissue parameters
    needed for Monte Carlo simulations of clinical dose distributions", Phys. Med. Biol. 45(2),
    459-478, 2000.

    Examples
    --------
    >>> import spectralct as sct
    >>> phantom = sct.ImagePhantom([[-1000, -50], [30, 800]], pixel=10.0)
    >>> phantom.ideal_image(phantom.grid).round().tolist()
    [[-1000.0, -50.0], [30.0, 800.0]]

    This is the head that comes with pydicom, with 5 mg/mL of iodine in a disc.

    >>> from pydicom.data import get_testdata_file
    >>> path = get_testdata_file("J2K_pixelrep_mismatch.dcm", download=False)
    >>> lesion = sct.Ellipse("iodine", radius=6, center=(20, 10))
    >>> head = sct.ImagePhantom.from_file(path, agents=[(lesion, 5.0)])
    >>> head.grid.size, head.grid.pixel, head.materials[-1].name
    (512, 0.431, 'iodine')
    """

    def __init__(
        self,
        hu: ArrayLike,
        pixel: float | Sequence[float],
        *,
        slice_spacing: float | None = None,
        center: Sequence[float] = (0.0, 0.0),
        agents: Sequence[tuple[Shape, float]] = (),
        tissues: Sequence[MaterialLike] | None = None,
        reference: Spectrum | str | os.PathLike[str] | None = None,
    ) -> None:
        if isinstance(hu, str | os.PathLike):
            raise InputError("hu must be an array: use ImagePhantom.from_file for a file")
        image, sizes = real_array(hu, "hu"), frozen_floats(pixel, "pixel")
        if image.ndim not in (2, 3) or not image.size:
            raise InputError(f"hu must be an image or a volume, not of shape {image.shape}")
        if sizes.shape not in ((), (2,)):
            raise InputError("pixel must be one size, or the spacing of the rows and the columns")
        positive(sizes.min(), "pixel")
        agents = list(agents)
        if not all(isinstance(x, Sequence) and len(x) == 2 for x in agents):
            raise InputError("each agent must be a pair of a shape and a concentration in mg/mL")
        # Each agent's shape, and its amount relative to the pure material.
        self._agents = [
            (
                ShapePhantom([shape]),
                non_negative(amount, "a concentration") / (1000 * material(shape.material).density),
            )
            for shape, amount in agents
        ]
        self._scale = TissueScale(
            DEFAULT_TISSUES if tissues is None else tissues,
            reference_or_default(None if reference is None else resolve_reference(reference)),
        )
        self.materials = distinct_materials(
            [*self._scale.tissues, *(shape.materials[0] for shape, _ in self._agents)]
        )
        middle = Grid(1, 1, tuple(center)).center
        slices = image.reshape(-1, *image.shape[-2:])
        self.hu, self.grid = _square(slices, np.broadcast_to(sizes, 2), middle)
        if image.ndim == 2:
            self.hu = self.hu[0]
        else:
            self.grid = replace(self.grid, slices=len(image), slice_spacing=slice_spacing)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        series: int | None = None,
        slice: SliceChoice = None,
        z_to_head: bool = False,
        **options: Any,
    ) -> ImagePhantom:
        """Make a phantom from a CT image or series in DICOM or NIfTI format.

        The patient is turned so that x points to the left, y to the anterior and z to the feet.

        Parameters
        ----------
        path : str or path-like
            A DICOM file, a folder of DICOM files, a NIfTI file, or an array such as a `.npy` file.
        series : int, optional
            The number of the DICOM series to use, if there are several.
        slice : int or pair of int, optional
            One slice, or the range `(first, end)`, which excludes `end`. Slices are counted from 0
            in the order of a NIfTI file or an array, and from the feet in a usual DICOM series. By
            default all slices are used.
        z_to_head : bool, default False
            Let z point to the head, as it does in the slices of a fan-beam scan.
        **options
            Any argument of `ImagePhantom` except `hu`. By default `pixel` and `slice_spacing` are
            those of the file, and `reference` is the default tube at the voltage that a DICOM file
            states, or the energy of a monoenergetic series.

        Returns
        -------
        ImagePhantom
            The phantom.
        """
        image = read_ct(Path(path), series, slice, z_to_head)
        given = {name: value for name, value in options.items() if value is not None}
        stated: dict[str, Any] = {"pixel": image.pixel, "slice_spacing": image.slice_spacing}
        if "reference" not in given:
            stated["reference"] = _stated_reference(image)
        if image.pixel is None and "pixel" not in given:
            raise InputError(f"{path} does not state its pixel size: give pixel, in mm")
        return cls(image.hu, **stated | given)

    def _slice_at(self, height: float) -> Array | None:
        """Return the slice that contains a height, or None beyond the ends of a volume."""
        if self.grid.slices is None:
            return self.hu
        index = math.floor((height - self.grid.heights[0]) / self.grid.spacing + 0.5 + _ROUNDING)
        return self.hu[index] if 0 <= index < self.grid.slices else None

    def at_height(self, height: float) -> Phantom:
        agents = [(shape.at_height(height), amount) for shape, amount in self._agents]
        if self.grid.slices is None and agents == self._agents:
            return self
        moved = copy.copy(self)
        moved._agents = agents
        z = sum(self.grid.center[2:]) - height
        moved.grid = replace(self.grid, center=(*self.grid.center[:2], z))
        return moved

    def _tissues_in(self, hu: Array) -> Iterator[Array]:
        """Yield each tissue's amounts. All share one array, which the next tissue overwrites."""
        amounts = np.empty_like(hu)
        for index in range(len(self._scale.tissues)):
            for at in np.ndindex(hu.shape[:-2]):
                amounts[at] = self._scale.amount(index, hu[at])
            yield amounts

    def _slices_in(self, grid: Grid, height: float) -> list[tuple[Array, float]]:
        """Return the slices that fill the grid's slice at a height, each with its share."""
        if grid.slices is None or self.grid.slices is None:
            image = self._slice_at(height)
            return [] if image is None else [(image, 1.0)]
        own = Axis(self.grid.slices, self.grid.heights[0], self.grid.spacing)
        shares = overlaps(Axis(1, height, grid.spacing), own)
        return [(self.hu[i], x) for i, x in zip(shares.indices, shares.data, strict=True)]

    def amounts(self, grid: Grid) -> Array:
        weights = [*map(overlaps, plane_axes(grid), plane_axes(self.grid))]
        found = np.zeros((len(self.materials), len(grid.heights), grid.size, grid.size), np.float32)
        for k, height in enumerate(grid.heights):
            for image, share in self._slices_in(grid, height):
                for i, tissue in enumerate(self._tissues_in(image)):
                    found[i, k] += share * resampled(tissue, *weights)
        found = found.reshape(-1, *grid.shape)
        for shape, amount in self._agents:
            found[self.materials.index(shape.materials[0])] += amount * shape.amounts(grid)[0]
        return found

    def labels(self, grid: Grid) -> Array:
        """Find the material that fills the largest part of each pixel of a grid.

        Parameters
        ----------
        grid : Grid
            The image grid.

        Returns
        -------
        ndarray
            Indices into `materials`, with the grid's shape. A pixel of pure vacuum is -1.
        """
        amounts = self.amounts(grid)
        return np.where(amounts.any(axis=0), amounts.argmax(axis=0), -1)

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
            The mean CT number of the tissues and agents in each pixel, with the grid's shape.
        """
        spectrum = reference_or_default(reference)
        basis = Basis.of_any(self.materials, spectrum.energies)
        return synthetic_hu(basis, spectrum).evaluate(self.amounts(grid))

    def bounds(self) -> tuple[Array, Array]:
        return grid_bounds(self.grid)

    def _block_values(self) -> int:
        return _BLOCK_VALUES

    def _seen_part(self, geometry: Geometry) -> tuple[Array | None, Grid]:
        """Return the slices that the rays can reach, or None if there are none, and their grid."""
        grid, layout = self.grid, layout_of(geometry)
        reach = float(np.hypot(*np.abs(grid.center[:2]) + grid.size * grid.pixel / 2))
        if layout.nominal is not None and reach >= layout.source_distance:
            raise InputError(
                f"the corner of the phantom's image lies {reach:.4g} mm from the axis, as far as "
                "the source: move the source away, or shrink the phantom with pixel"
            )
        if not layout.is_volume:
            return self._slice_at(0), Grid(grid.size, grid.pixel, grid.center[:2])
        if grid.slices is None or not layout.is_ideal:
            return self.hu, grid
        margin = _INTERPOLATION_REACH * grid.spacing
        seen = slice(
            *np.searchsorted(grid.heights, layout.seen_heights(reach) + np.r_[-margin, margin])
        )
        return (self.hu[seen], grid.of_slices(seen)) if seen.stop > seen.start else (None, grid)

    def paths(self, geometry: Geometry, subrays: int = 1, threads: int | None = None) -> Array:
        hu, grid = self._seen_part(geometry)
        tissues = () if hu is None else self._tissues_in(hu)
        paths = voxel_paths(tissues, len(self.materials), grid, geometry, subrays, threads)
        for shape, amount in self._agents:
            lengths = shape.paths(geometry, subrays, threads)[..., 0]
            paths[..., self.materials.index(shape.materials[0])] += amount * lengths
        return paths
