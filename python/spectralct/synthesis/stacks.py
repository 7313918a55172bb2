"""A stack of CT numbers at one energy, and those that are no DICOM."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.formats.failures import reading
from spectralct.formats.opening import open_array
from spectralct.formats.placement import Placement
from spectralct.formats.tiff import tiff_spacing

BELOW_AIR = -1500  # HU: anything lower fills the corners that were not reconstructed


class Stack(ABC):
    energy: float | None  # keV
    label: str  # which names no patient, and so no file

    @property
    @abstractmethod
    def placement(self) -> Placement: ...

    @abstractmethod
    def read(self, index: int) -> Array:
        """float32 HU of a slice, and NaN where it has none."""


def without_filling(values: Array) -> Array:
    """In place. Noise reaches below air too, but not with one value in a whole corner."""
    corner = values[0, 0]
    if corner < BELOW_AIR and (values[:2, :2] == corner).all():
        values[values == corner] = np.nan
    return values


class NiftiStack(Stack):
    def __init__(self, path: Path, energy: float | None) -> None:
        import nibabel

        self.energy, self.label, self._path = energy, "a NIfTI file", path
        with reading(path):
            image: Any = nibabel.load(path, keep_file_open=True)
        self._image = image
        if len(shape := self._image.shape) < 2 or np.prod(shape[3:]) > 1:
            raise InputError(f"{path} has the shape {shape}: give one volume for each energy")

    @property
    def placement(self) -> Placement:
        unit = {"meter": 1000, "micron": 0.001}.get(self._image.header.get_xyzt_units()[0], 1)
        *axes, step, corner = (self._image.affine[:3] * np.c_[[-unit, -unit, unit]]).T
        widths = np.linalg.norm(axes, axis=1)
        shape = self._image.shape[2::-1]
        shape = shape[1:] if len(shape) == 3 and shape[0] == 1 else shape
        return Placement.even(shape, (widths[1], widths[0]), corner, step, axes / widths[:, None])

    def read(self, index: int) -> Array:
        at = (slice(None), slice(None), index)[: len(self._image.shape)]
        with reading(self._path):
            values = np.array(self._image.dataobj[at], np.float32)
        return without_filling(values.reshape(values.shape[:2]).T)


class ArrayStack(Stack):
    """TIFF, or any other format of arrays."""

    def __init__(self, path: Path, energy: float | None, pixel: float | None) -> None:
        self.energy, self.label, self._path = energy, "an array", path
        self._array = open_array(path)
        if len(self._array.shape) not in (2, 3):
            raise InputError(f"{path} has the shape {list(self._array.shape)}, not that of slices")
        self._spacing = (pixel, pixel, pixel) if pixel else tiff_spacing(path)
        if self._array.dtype.kind == "u":
            warn("an image has no negative values, so it may be HU plus an offset, and not HU")

    @property
    def placement(self) -> Placement:
        spacing, down, along = self._spacing or (1.0, 1.0, 1.0)
        return Placement.centred(self._array.shape, (down, along), spacing)

    @property
    def has_size(self) -> bool:
        return self._spacing is not None

    def read(self, index: int) -> Array:
        box = (slice(index, index + 1), *self._array.whole[-2:])[-len(self._array.shape) :]
        with reading(self._path):
            return without_filling(
                self._array.read(box).reshape(self._array.shape[-2:]).astype("f4")
            )
