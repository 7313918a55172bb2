"""DICOM files as frames: what each one's header says, and its pixels when they are wanted."""

import functools
import os
import warnings
from collections.abc import Iterator, MutableSequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.formats.failures import reading

PIXEL_DATA = 0x7FE00010
_NATIVE = {"1.2.840.10008.1.2": "<", "1.2.840.10008.1.2.1": "<", "1.2.840.10008.1.2.2": ">"}
# By the end of the transfer syntax. pydicom has no decoder of its own for these.
_CODECS = {
    **dict.fromkeys(["4.51", "4.57", "4.70"], "jpeg8_decode"),
    **dict.fromkeys(["4.80", "4.81"], "jpegls_decode"),
    **dict.fromkeys(["4.90", "4.91", "4.201", "4.202", "4.203"], "jpeg2k_decode"),
}
# Where an enhanced file keeps what a plain one has at its top.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
    "RescaleType": "PixelValueTransformationSequence",
    "ConvolutionKernel": "CTReconstructionSequence",
    "FrameType": "CTImageFrameTypeSequence",
    "FrameAcquisitionDateTime": "FrameContentSequence",
    "FrameAcquisitionNumber": "FrameContentSequence",
    "TemporalPositionIndex": "FrameContentSequence",
    "NominalPercentageOfCardiacPhase": "CardiacSynchronizationSequence",
    "MonoenergeticEnergyEquivalent": "MultienergyCTCharacteristicsSequence",
}


def files_under(folder: Path) -> Iterator[Path]:
    """All the regular ones that are not hidden. Linked folders are followed once."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = (real := os.path.realpath(parent)) not in seen
        seen.add(real)
        folders[:] = sorted(x for x in folders if is_new and not x.startswith("."))
        paths = (Path(parent, x) for x in sorted(names) if is_new and not x.startswith("."))
        yield from filter(Path.is_file, paths)


def read_header(path: Path) -> Any:
    """None if it is no DICOM file. Large values are left on the disk."""
    import pydicom

    with reading(path), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        start = file.read(132)
        if start[128:] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):
            return None
        file.seek(0)
        return pydicom.dcmread(file, defer_size=2048, force=True)


@functools.cache
def _tag(keyword: str) -> Any:
    from pydicom.tag import Tag

    return Tag(keyword)


class Attributes:
    """Those of one frame of a file, wherever it keeps them. An empty one is None."""

    def __init__(self, header: Any, frame: int, parsed: dict[object, Any]) -> None:
        """`parsed` keeps values by their bytes, since a series' files repeat most of them."""
        self._header, self._parsed = header, parsed
        own, shared = (
            self._get(header, f"{x}FunctionalGroupsSequence") or [] for x in ("PerFrame", "Shared")
        )
        self._groups = [*own[frame : frame + 1], *shared[:1], header]

    def _get(self, dataset: Any, keyword: str) -> Any:
        if (element := dataset.get_item(_tag(keyword), keep_deferred=True)) is None:
            return None
        if not isinstance(element.value, bytes):
            return dataset[element.tag].value
        if (
            key := (keyword, element.value, str(dataset.original_character_set))
        ) not in self._parsed:
            self._parsed[key] = dataset[element.tag].value
        return self._parsed[key]

    def __getitem__(self, keyword: str) -> Any:
        if (group := _GROUPS.get(keyword)) and (len(self._groups) > 1 or "Multi" in group):
            for item in (x for place in self._groups for x in (self._get(place, group) or [])[:1]):
                if (value := self._get(item, keyword)) not in (None, ""):
                    return value
        value = self._get(self._header, keyword)
        return None if value in (None, "") else value

    def text(self, *keywords: str) -> str:
        """Of the first that is there."""
        value = next((x for x in map(self.__getitem__, keywords) if x is not None), "")
        return "\\".join(map(str, value)) if isinstance(value, MutableSequence) else str(value)

    def numbers(self, keyword: str) -> tuple[float, ...]:
        value = self[keyword]
        return (
            ()
            if value is None
            else tuple(map(float, value if isinstance(value, MutableSequence) else [value]))
        )


@dataclass(frozen=True, slots=True)
class Pixels:
    """Where a frame's stored values lie."""

    path: Path
    frame: int
    frames: int  # in the file
    shape: tuple[int, int]
    syntax: str
    start: int
    size: int  # bytes for each
    bits: int  # that are used
    is_signed: bool

    @classmethod
    def of(
        cls, path: Path, header: Any, given: Attributes, frame: int, frames: int
    ) -> "Pixels | None":
        """None if the file is no image."""
        names = ("Rows", "Columns", "BitsAllocated", "BitsStored", "PixelRepresentation")
        if PIXEL_DATA not in header or None in (sizes := [given[x] for x in names]):
            return None
        implicit = "1.2.840.10008.1.2" + ".1" * (not header.original_encoding[0])
        element = header.get_item(PIXEL_DATA, keep_deferred=True)
        return cls(
            path,
            frame,
            frames,
            (sizes[0], sizes[1]),
            str(header.file_meta.get("TransferSyntaxUID", implicit)),
            element.value_tell,
            sizes[2] // 8,
            sizes[3],
            bool(sizes[4]),
        )

    @property
    def highest(self) -> int:
        return (1 << self.bits - self.is_signed) - 1

    def _decoded(self) -> Array:
        with self.path.open("rb") as file:
            file.seek(self.start)
            if order := _NATIVE.get(self.syntax):
                length = self.shape[0] * self.shape[1] * self.size
                file.seek(self.frame * length, os.SEEK_CUR)
                if len(data := file.read(length)) < length:
                    raise InputError("it is truncated")
                return np.frombuffer(data, f"{order}u{self.size}")
            if codec := _CODECS.get(self.syntax.removeprefix("1.2.840.10008.1.2.")):
                import imagecodecs
                from pydicom.encaps import get_frame

                return getattr(imagecodecs, codec)(
                    get_frame(file, self.frame, number_of_frames=self.frames)
                )
        from pydicom import dcmread
        from pydicom.pixels.utils import pixel_array

        source = dcmread(self.path) if self.syntax.endswith(".99") else self.path  # deflated
        return pixel_array(source, index=self.frame)

    def read(self) -> Array:
        with reading(self.path):
            values = self._decoded().reshape(self.shape).astype(f"u{self.size}", copy=False)
        kind, spare = f"{'i' if self.is_signed else 'u'}{self.size}", 8 * self.size - self.bits
        return (values << spare).view(kind) >> spare if spare else values.view(kind)
