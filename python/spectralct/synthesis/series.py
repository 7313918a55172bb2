"""The CT series in a folder of DICOM files."""

import copy
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.formats.dicom import PIXEL_DATA, Attributes, Pixels, files_under, read_header
from spectralct.formats.failures import reading
from spectralct.formats.placement import Placement
from spectralct.synthesis.energies import named_energy, names_another_map
from spectralct.synthesis.stacks import Stack, mask_padding

_OTHER_TYPES = re.compile(r"MAT_|EFF_ATOMIC|ELECTRON_DENS|SYNTHETIC_HU|NOISE|\\VNC|\\MIP")
_PHASES = ("TemporalPositionIndex", "TemporalPositionIdentifier", "NominalPercentageOfCardiacPhase")
_IDENTIFIERS = (
    "PatientName",
    "PatientID",
    "OtherPatientIDs",
    "AccessionNumber",
    "PatientBirthDate",
)
_CT_STORAGE = "1.2.840.10008.5.1.4.1.1.2."
# A slice counts as clipped if more than this share of its pixels, and more than this number, hold
# the highest possible value. Both limits are empirical.
CLIPPED_SHARE = 2e-4
CLIPPED_PIXELS = 4
STANDARD_MAX_HU = 3071  # the top of the 12-bit scale that starts at -1024 HU
CEILING_TOLERANCE = 0.01  # HU; allows for rounding in the rescaling
HEADER_TOLERANCE = 1e-3  # allows for rounding of directions, and of lengths in mm
# A slice is missing if the longest step between slices exceeds the shortest by this factor, plus a
# margin in mm for positions that were rounded to 0.01 mm.
MAX_STEP_RATIO = 1.3
STEP_MARGIN = 0.011


@dataclass(frozen=True, slots=True)
class Frame:
    pixels: Pixels
    instance: str
    number: float
    position: tuple[float, ...]
    plane: tuple[float, ...]  # the orientation and the pixel spacing
    rescale: tuple[float, float]
    padding: tuple[float, ...]  # the range of stored values that mark padding, if any
    time: float | None  # the time of day, in seconds
    acquisition: str
    phase: str


def _seconds(text: str) -> float | None:
    """Return the seconds since midnight, from a DICOM time or date and time."""
    found = re.match(r"(?:\d{8}(?=\d{6}))?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)", text)
    return found and float(np.array(found.groups(), float) @ [3600, 60, 1])


def _frame(pixels: Pixels, given: Attributes) -> Frame:
    padding = given.numbers("PixelPaddingValue") + given.numbers("PixelPaddingRangeLimit")
    if pixels.is_signed:  # an implicit transfer syntax does not say that the value is signed
        padding = tuple(x - 65536 if x > 32767 else x for x in padding)
    return Frame(
        pixels,
        given.text("SOPInstanceUID"),
        sum(given.numbers("InstanceNumber")),
        given.numbers("ImagePositionPatient"),
        given.numbers("ImageOrientationPatient") + given.numbers("PixelSpacing"),
        (sum(given.numbers("RescaleSlope")) or 1, sum(given.numbers("RescaleIntercept"))),
        padding,
        _seconds(given.text("FrameAcquisitionDateTime", "AcquisitionTime", "AcquisitionDateTime")),
        given.text("FrameAcquisitionNumber", "AcquisitionNumber"),
        given.text(*_PHASES),
    )


class DicomSeries(Stack):
    """The frames of one series at one energy. If the series is unusable, `unfit` says why."""

    def __init__(
        self, header: Any, given: Attributes, energy: float | None, is_slice: bool
    ) -> None:
        self.header = header
        self.frames: list[Frame] = []
        self.energy = energy
        self.number = given.text("SeriesNumber")
        self.description = given.text("SeriesDescription")
        self.kernel = given.text("ConvolutionKernel")
        self.kvp = sum(given.numbers("KVP")[:1]) or None
        self._thickness = given.numbers("SliceThickness")
        self.patient = given.text("PatientID"), given.text("PatientName").rstrip("^ ")
        # The label appears in messages and reports, so the patient's identifiers are removed.
        shown = " ".join(self.description.split())
        for word in re.findall(r"[^\s^=\\,]{2,}", " ".join(given.text(x) for x in _IDENTIFIERS)):
            shown = re.sub(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])", "…", shown)
        self.label = f"series {self.number or 'without a number'}"
        if shown:
            self.label += f' "{shown}"'
        self.unfit = ""
        kind = given.text("FrameType", "ImageType").upper()
        if "LOCALIZER" in kind:
            self.unfit = "a localiser"
        elif (
            not is_slice
            or given.text("Modality") not in ("CT", "")
            or given["SamplesPerPixel"] == 3
        ):
            self.unfit = "it holds no CT slices"
        elif _OTHER_TYPES.search(kind) or given.text("RescaleType").upper() not in ("", "HU", "US"):
            self.unfit = "another kind of map, not a monoenergetic image"
        elif energy is None and not names_another_map(self.description):
            texts = (self.description, given.text("ImageComments"))
            self.energy = next(filter(None, map(named_energy, texts)), None)

    @cached_property
    def ordered(self) -> list[Frame]:
        """The frames sorted along their normal, without duplicates.

        A series that spectralct wrote keeps the slice order of the array that it came from.
        """
        frames = list({(x.instance, x.pixels.frame, x.position): x for x in self.frames}.values())
        normal = np.cross(frames[0].plane[:3], frames[0].plane[3:6])
        frames.sort(key=lambda x: float(normal @ x.position))
        is_ours = self.header.get("Manufacturer") == "spectralct"
        return frames[::-1] if is_ours and frames[0].number > frames[-1].number else frames

    @cached_property
    def placement(self) -> Placement:
        frames = self.ordered
        first, positions = frames[0], np.array([x.position for x in frames])
        thickness = sum(self._thickness) or first.plane[6]
        orientation = np.reshape(first.plane[:6], (2, 3))
        step = (positions[-1] - positions[0]) / max(len(frames) - 1, 1)
        step = step if len(frames) > 1 else thickness * np.cross(*orientation)
        shape = (len(frames), *first.pixels.shape) if len(frames) > 1 else first.pixels.shape
        return Placement(
            shape, (first.plane[6], first.plane[7]), positions, step, thickness, orientation
        )

    def of_slices(self, slices: range) -> "DicomSeries":
        """Return the series with only some of its `ordered` frames."""
        part = copy.copy(self)
        part.frames = part.ordered = [self.ordered[i] for i in slices]
        vars(part).pop("placement", None)
        return part

    def require_even(self) -> None:
        """Raise an error unless the slices share one pixel grid and are evenly spaced."""
        frames = self.ordered
        placement = self.placement
        if (
            len({x.pixels.shape for x in frames}) > 1
            or np.ptp([x.plane for x in frames], 0).max() > HEADER_TOLERANCE
        ):
            raise InputError(
                f"the slices of {self.label} lie on different grids: they differ in size, pixel "
                "spacing or orientation"
            )
        heights = placement.positions @ placement.normal
        steps = np.abs(np.diff(heights))
        if steps.size and steps.min() < HEADER_TOLERANCE:
            raise InputError(
                f"{self.label} has two images at {heights[steps.argmin()]:g} mm, so it holds "
                "several phases: export only one phase"
            )
        if steps.size and steps.max() > MAX_STEP_RATIO * steps.min() + STEP_MARGIN:
            at = int(steps.argmax())
            raise InputError(
                f"slices are missing from {self.label}: its slices are {steps.min():.4g} mm "
                f"apart, but it has none between {heights[at]:g} and {heights[at + 1]:g} mm. "
                "Export the series again"
            )

    def read(self, index: int) -> Array:
        frame = self.ordered[index]
        stored = frame.pixels.read()
        values = stored * np.float32(frame.rescale[0]) + np.float32(frame.rescale[1])
        values = values.astype(np.float32, copy=False)
        if frame.padding:
            values[(stored >= min(frame.padding)) & (stored <= max(frame.padding))] = np.nan
        top = np.fmax.reduce(values, None)
        ceiling = np.polyval(frame.rescale, frame.pixels.highest)
        reaches_ceiling = top == STANDARD_MAX_HU or top > ceiling - CEILING_TOLERANCE
        allowed = max(CLIPPED_SHARE * values.size, CLIPPED_PIXELS)
        if reaches_ceiling and np.count_nonzero(values == top) > allowed:
            warn(
                f"{self.label} is clipped at {top:g} HU, so the maps are wrong in the densest "
                "parts: export a higher energy, or use the scanner's extended HU scale"
            )
        return mask_padding(values)


def _may_be_ct(header: Any) -> bool:
    """Return False for DICOM files that belong to no series, such as directories and palettes."""
    kind = str(header.file_meta.get("MediaStorageSOPClassUID", ""))
    return _CT_STORAGE.startswith(kind) or f"{kind}.".startswith(_CT_STORAGE)


def _frames_in(
    path: Path, parsed: dict[object, Any]
) -> Iterator[tuple[Any, Attributes, Frame | None]]:
    header = read_header(path)
    if header is None or "SeriesInstanceUID" not in header:
        if header is not None and header.preamble and _may_be_ct(header):
            raise InputError(f"{path} is truncated")
        return
    with reading(path):
        count = int(header.get("NumberOfFrames") or 1) if PIXEL_DATA in header else 1
        for index in range(min(count, len(header.get("PerFrameFunctionalGroupsSequence") or "1"))):
            given = Attributes(header, index, parsed)
            pixels = Pixels.of(path, header, given, index, count)
            frame = _frame(pixels, given) if pixels else None
            is_slice = frame and len(frame.position) == 3 and len(frame.plane) == 8
            yield header, given, frame if is_slice else None


def find_series(source: Path) -> tuple[list[DicomSeries], list[str]]:
    """Return the series in a folder or file, and a message for each file that cannot be read."""
    found: dict[tuple[str, float | None, bool], DicomSeries] = {}
    faults = []
    parsed: dict[object, Any] = {}
    with warnings.catch_warnings(action="ignore"):  # pydicom warns of non-conforming values
        for path in files_under(source) if source.is_dir() else [source]:
            try:
                for header, given, frame in _frames_in(path, parsed):
                    energy = sum(given.numbers("MonoenergeticEnergyEquivalent")) or None
                    is_slice = bool(frame) and "LOCALIZER" not in given.text("ImageType")
                    key = (given.text("SeriesInstanceUID"), energy, is_slice)
                    if key not in found:
                        found[key] = DicomSeries(header, given, energy, is_slice)
                    if frame:
                        found[key].frames.append(frame)
            except (InputError, ValueError) as error:
                faults.append(str(error))
    return list(found.values()), faults
