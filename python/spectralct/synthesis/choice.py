"""Choosing the monoenergetic series to use, and checking that they come from one scan."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, listing, warn
from spectralct.formats.placement import POSITION_TOLERANCE
from spectralct.formats.series import is_pattern
from spectralct.synthesis.energies import MAX_ENERGY, MIN_ENERGY
from spectralct.synthesis.series import DicomSeries, find_series
from spectralct.synthesis.stacks import ArrayStack, NiftiStack, Stack

Source = str | os.PathLike[str] | tuple[str | os.PathLike[str], float]

MAX_TIME_DIFFERENCE = 3.0  # seconds between two images of a slice in the same contrast phase
THICKNESS_TOLERANCE = 0.01  # relative; allows for rounding in the headers
ARRAY_SUFFIXES = (".tif", ".tiff", ".npy", ".mha", ".mhd")
NIFTI_SUFFIXES = (".nii", ".nii.gz")
_PHASE = re.compile(
    r"(?i)(?<![a-z])(arter|art(?![a-z])|ven(?=ous|[^a-z]|$)|portal|delay|nativ|unenh|nephro|excret)"
)


@dataclass
class Choice:
    """The stacks that will be used, and notes on the series and files that will not."""

    stacks: list[Stack] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # one message for each unreadable file
    last_number: int = 0  # the highest series number among the sources


def _path_and_energy(source: Source) -> tuple[Path, float | None]:
    if isinstance(source, tuple):
        source = f"{os.fspath(source[0])}:{source[1]}"
    text = os.fspath(source)
    found = re.fullmatch(r"(?is)(.+):\s*(\d+(?:[.,]\d*)?)\s*(kev)?", text)
    path, energy = Path(text), None
    if found and not os.path.exists(text):
        path, energy = Path(found[1]), float(found[2].replace(",", "."))
        if not MIN_ENERGY <= energy <= MAX_ENERGY:
            raise InputError(
                f"{text}: the energy must be in keV, from {MIN_ENERGY} to {MAX_ENERGY}"
            )
    if not os.path.exists(path) and not is_pattern(path):
        raise InputError(f"{path} does not exist")
    return path, energy


def _named(stack: Stack) -> str:
    return f"{stack.label} at {stack.energy:g} keV" if stack.energy else stack.label


def _with_given_energy(path: Path, series: list[DicomSeries], energy: float) -> DicomSeries:
    """Return the one series that PATH:KEV refers to, with its energy set."""
    series = [x for x in series if x.energy == energy] or series
    if len(series) != 1:
        names = listing([x.label for x in series], 6) or "none"
        raise InputError(
            f"an energy was given for {path}, so it must hold exactly one series of CT slices, "
            f"but it holds {names}"
        )
    if series[0].energy not in (None, energy):
        warn(
            f"{_named(series[0])} is taken to be at {energy:g} keV, the energy that was given, "
            "although its header disagrees: check which is right"
        )
    series[0].energy = energy
    return series[0]


def _add_dicom(
    choice: Choice, path: Path, energy: float | None, wanted: list[str]
) -> list[DicomSeries]:
    """Add the series in `path` if `energy` is given. Otherwise return the usable candidates."""
    found, faults = find_series(path)
    if not found:
        raise InputError(faults[0] if faults else f"{path} holds no DICOM files")
    choice.faults += faults
    choice.last_number = max(
        [choice.last_number, *(int(x.number) for x in found if x.number.isdecimal())]
    )
    usable = []
    for series in found:
        if series.unfit:
            choice.passed_over.append(f"{series.label}: {series.unfit}")
        elif wanted and series.number not in wanted:
            choice.passed_over.append(f"{series.label}: not selected with --series")
        elif not (series.energy or energy):
            choice.passed_over.append(f"{series.label}: its header names no energy")
        else:
            usable.append(series)
    if energy is None:
        return usable
    choice.stacks.append(_with_given_energy(path, usable, energy))
    return []


def _overlap(one: Stack, other: Stack) -> bool:
    """Return whether two stacks seem to share a voxel grid, even if one lacks some slices."""
    few, many = sorted((one.placement, other.placement), key=lambda x: x.count)
    is_thicker = not np.isclose(few.thickness, many.thickness, rtol=THICKNESS_TOLERANCE)
    return not few.plane_differs(many) and not is_thicker and bool(many.holds(few).any())


def _one_set(choice: Choice, series: list[DicomSeries]) -> list[DicomSeries]:
    """Keep only the series on the one voxel grid that has several energies, if there is one."""
    groups: list[list[DicomSeries]] = []
    for one in series:
        if group := next((x for x in groups if _overlap(x[0], one)), None):
            group.append(one)
        else:
            groups.append([one])
    sets = [x for x in groups if len({member.energy for member in x}) > 1]
    if len(sets) > 1:
        options = " or ".join(",".join(member.number for member in x) for x in sets)
        raise InputError(
            "there are several sets of monoenergetic series, on different voxel grids: choose "
            f"--series {options}"
        )
    if not sets:
        return series
    choice.passed_over += [
        f"{_named(x)}: on another voxel grid" for x in series if x not in sets[0]
    ]
    return sets[0]


def _require_one_grid(one: Stack, other: Stack) -> None:
    few, many = sorted((one, other), key=lambda x: x.placement.count)
    a, b = few.placement, many.placement
    difference = a.plane_differs(b)
    if not difference and isinstance(one, DicomSeries) and isinstance(other, DicomSeries):
        frames = {x.header.get("FrameOfReferenceUID") for x in (one, other)} - {None, ""}
        if len(frames) > 1:
            difference = "frame of reference"
        elif not np.isclose(a.thickness, b.thickness, rtol=THICKNESS_TOLERANCE):
            difference = "slice thickness"
    if not difference and a.count < b.count and b.holds(a).all():
        raise InputError(
            f"slices are missing from {_named(few)}: it has {a.count} of the {b.count} slices of "
            f"{_named(many)}. Export the series again"
        )
    tolerance = POSITION_TOLERANCE * min(a.pixel)
    if not difference and (
        a.count != b.count or np.abs(a.positions - b.positions).max() > tolerance
    ):
        difference = "set of slice positions"
    if difference:
        raise InputError(
            f"the voxel grids differ: {_named(other)} has another {difference} than "
            f"{_named(one)}. Export both on the same grid"
        )


def _phase_difference(one: DicomSeries, other: DicomSeries) -> str:
    """Name what shows that two series were taken at different times. Empty means nothing does."""
    words = [
        {x.lower()[:3].replace("por", "ven") for x in _PHASE.findall(y.description)}
        for y in (one, other)
    ]
    if all(words) and words[0] != words[1]:
        return "descriptions"
    for a, b in zip(one.ordered, other.ordered, strict=True):
        if a.phase and b.phase and a.phase != b.phase:
            return "temporal positions"
        if a.time is not None and b.time is not None:
            if abs(a.time - b.time) > MAX_TIME_DIFFERENCE:
                return "acquisition times"
        elif a.acquisition and b.acquisition and a.acquisition != b.acquisition:
            return "acquisition numbers"
    studies = {x.header.get("StudyInstanceUID") for x in (one, other)}
    return "study identifiers" if len(studies) > 1 else ""


def _require_one_scan(stacks: list[Stack]) -> None:
    series = [x for x in stacks if isinstance(x, DicomSeries)]
    for one in series:
        one.require_even()
    for a, b in combinations(stacks, 2):
        if a.energy == b.energy:
            raise InputError(
                f"{a.label} and {b.label} are both at {a.energy:g} keV, probably from several "
                "phases or kernels: choose one series for each energy with --series"
            )
    for other in stacks[1:]:
        _require_one_grid(stacks[0], other)
    for a, b in combinations(series, 2):
        if evidence := _phase_difference(a, b):
            raise InputError(
                f"{_named(a)} and {_named(b)} are from different phases, judging by their "
                f"{evidence}: choose the series of one phase with --series"
            )
    kernels = sorted({x.kernel for x in series} - {""})
    if len(kernels) > 1:
        warn(
            f"the series were reconstructed with different kernels ({', '.join(kernels)}), so the "
            "maps will be wrong at edges: export all energies with the same kernel"
        )


def choose(sources: Sequence[Source], wanted: list[str], pixel: float | None) -> Choice:
    """Open the sources, and choose the monoenergetic stacks that belong to one scan.

    `wanted` holds the series numbers that may be used; an empty list allows all. `pixel` is the
    pixel size in mm of images that are plain arrays.
    """
    choice = Choice()
    found: list[DicomSeries] = []
    for path, energy in dict.fromkeys(map(_path_and_energy, sources)):
        is_nifti = path.name.lower().endswith(NIFTI_SUFFIXES)
        if not (is_nifti or path.suffix.lower() in ARRAY_SUFFIXES):
            found += _add_dicom(choice, path, energy, wanted)
        elif energy is None:
            raise InputError(
                f"{path} does not state its energy: add the energy in keV after a colon, as in "
                f"{path}:70"
            )
        else:
            choice.stacks.append(
                NiftiStack(path, energy) if is_nifti else ArrayStack(path, energy, pixel)
            )
    series = [x for x in (*choice.stacks, *found) if isinstance(x, DicomSeries)]
    patients = len({x.patient for x in series})
    if patients > 1:
        raise InputError(
            f"the series belong to {patients} different patients: give a folder that holds only "
            "one patient"
        )
    if absent := [x for x in wanted if x not in {member.number for member in series}]:
        raise InputError(f"there is no monoenergetic series with the number {absent[0]}")
    choice.stacks += found if wanted or choice.stacks else _one_set(choice, found)
    choice.stacks.sort(key=lambda x: x.energy or 0)
    try:
        if len(choice.stacks) < 2:
            usable = listing([_named(x) for x in choice.stacks])
            message = "two or more monoenergetic series are needed, but "
            message += f"only {usable} was found" if usable else "none was found"
            if choice.passed_over:
                message += f". Skipped: {'; '.join(choice.passed_over[:12])}"
            raise InputError(f"{message}. To give a series its energy, write its path as PATH:KEV")
        _require_one_scan(choice.stacks)
    except InputError as error:
        raise InputError(". ".join([str(error), *choice.faults[:3]])) from None
    if choice.faults:
        warn(
            f"{len(choice.faults)} DICOM files cannot be read, so slices may be lost from the "
            "ends of the volume: check that the export is complete"
        )
    if any(isinstance(x, ArrayStack) and not x.has_size for x in choice.stacks):
        warn(
            "the images do not state their pixel size, so the maps are written with 1 mm pixels: "
            "give the true size with --pixel"
        )
    return choice
