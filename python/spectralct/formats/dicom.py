"""Reading DICOM files frame by frame: the headers at once, and the pixels on demand."""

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
DEFER_SIZE = 2048  # bytes; larger values, such as the pixels, are not read with the header
_NATIVE = {"1.2.840.10008.1.2": "<", "1.2.840.10008.1.2.1": "<", "1.2.840.10008.1.2.2": ">"}
# Decoders from imagecodecs, by the end of the transfer syntax UID. pydicom has none for these.
_CODECS = {
    **dict.fromkeys(["4.51", "4.57", "4.70"], "jpeg8_decode"),
    **dict.fromkeys(["4.80", "4.81"], "jpegls_decode"),
    **dict.fromkeys(["4.90", "4.91", "4.201", "4.202", "4.203"], "jpeg2k_decode"),
}
# The functional group in which an enhanced multi-frame file keeps each attribute.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
    "RescaleType": "PixelValueTransformationSequence",
    "ConvolutionKernel": "CTReconstructionSequence",
    "KVP": "CTXRayDetailsSequence",
    "FrameType": "CTImageFrameTypeSequence",
    "FrameAcquisitionDateTime": "FrameContentSequence",
    "FrameAcquisitionNumber": "FrameContentSequence",
    "TemporalPositionIndex": "FrameContentSequence",
    "NominalPercentageOfCardiacPhase": "CardiacSynchronizationSequence",
    "MonoenergeticEnergyEquivalent": "MultienergyCTCharacteristicsSequence",
}


def files_under(folder: Path) -> Iterator[Path]:
    """Yield every regular file that is not hidden. Each linked folder is visited only once."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        is_new = real not in seen
        seen.add(real)
        folders[:] = sorted(x for x in folders if is_new and not x.startswith("."))
        paths = (Path(parent, x) for x in sorted(names) if is_new and not x.startswith("."))
        yield from filter(Path.is_file, paths)


def read_header(path: Path) -> Any:
    """Return a file's header, or None if it is not a DICOM file. Large values stay on disk."""
    import pydicom

    with reading(path), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        start = file.read(132)
        if start[128:] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):
            return None
        file.seek(0)
        return pydicom.dcmread(file, defer_size=DEFER_SIZE, force=True)


@functools.cache
def _tag(keyword: str) -> Any:
    from pydicom.tag import Tag

    return Tag(keyword)


class Attributes:
    """The attributes of one frame of a plain or enhanced file. An empty attribute is None."""

    def __init__(self, header: Any, frame: int, parsed: dict[object, Any]) -> None:
        """`parsed` caches values by their bytes, because the files of a series repeat most."""
        self._header, self._parsed = header, parsed
        per_frame, shared = (
            self._get(header, f"{x}FunctionalGroupsSequence") or [] for x in ("PerFrame", "Shared")
        )
        self._groups = [*per_frame[frame : frame + 1], *shared[:1], header]

    def _get(self, dataset: Any, keyword: str) -> Any:
        element = dataset.get_item(_tag(keyword), keep_deferred=True)
        if element is None:
            return None
        if not isinstance(element.value, bytes):
            return dataset[element.tag].value
        key = (keyword, element.value, str(dataset.original_character_set))
        if key not in self._parsed:
            self._parsed[key] = dataset[element.tag].value
        return self._parsed[key]

    def __getitem__(self, keyword: str) -> Any:
        group = _GROUPS.get(keyword)
        if group and (len(self._groups) > 1 or "Multi" in group):
            for item in (
                x for parent in self._groups for x in (self._get(parent, group) or [])[:1]
            ):
                value = self._get(item, keyword)
                if value not in (None, ""):
                    return value
        value = self._get(self._header, keyword)
        return None if value in (None, "") else value

    def text(self, *keywords: str) -> str:
        """Return the first of these attributes that is present, as text."""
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
    """The position and encoding of one frame's stored values in a file."""

    path: Path
    frame: int
    frames: int  # in the file
    shape: tuple[int, int]
    syntax: str
    start: int
    size: int  # bytes for each pixel
    bits: int  # the number of bits in use
    is_signed: bool

    @classmethod
    def of(
        cls, path: Path, header: Any, given: Attributes, frame: int, frames: int
    ) -> "Pixels | None":
        """Return a frame's pixels, or None if the file is not an image."""
        names = ("Rows", "Columns", "BitsAllocated", "BitsStored", "PixelRepresentation")
        if PIXEL_DATA not in header:
            return None
        sizes = [given[x] for x in names]
        if None in sizes:
            return None
        is_implicit = header.original_encoding[0]
        default_syntax = "1.2.840.10008.1.2" if is_implicit else "1.2.840.10008.1.2.1"
        element = header.get_item(PIXEL_DATA, keep_deferred=True)
        return cls(
            path,
            frame,
            frames,
            (sizes[0], sizes[1]),
            str(header.file_meta.get("TransferSyntaxUID", default_syntax)),
            element.value_tell,
            sizes[2] // 8,
            sizes[3],
            bool(sizes[4]),
        )

    @property
    def highest(self) -> int:
        """The highest value that can be stored."""
        return (1 << self.bits - self.is_signed) - 1

    def _decoded(self) -> Array:
        with self.path.open("rb") as file:
            file.seek(self.start)
            if order := _NATIVE.get(self.syntax):
                length = self.shape[0] * self.shape[1] * self.size
                file.seek(self.frame * length, os.SEEK_CUR)
                data = file.read(length)
                if len(data) < length:
                    raise InputError("the file is truncated")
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
        kind = f"{'i' if self.is_signed else 'u'}{self.size}"
        spare = 8 * self.size - self.bits  # unused high bits, which the shifts clear
        return (values << spare).view(kind) >> spare if spare else values.view(kind)
