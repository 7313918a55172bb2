"""Reading a CT image or series, and turning it to the axes of a scan."""

from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np

from spectralct._checks import Array, whole_number
from spectralct._errors import InputError, listing, warn, without_warnings
from spectralct._machine import require_memory
from spectralct.formats.placement import POSITION_TOLERANCE, Placement
from spectralct.simulation.overlaps import overlaps, resampled
from spectralct.simulation.tissues import AIR_HU
from spectralct.synthesis.choice import ARRAY_SUFFIXES, NIFTI_SUFFIXES
from spectralct.synthesis.series import DicomSeries, find_series
from spectralct.synthesis.stacks import ArrayStack, NiftiStack, Stack
from spectralct.tomography.axis import Axis

# A simulation holds up to three float32 volumes: the CT numbers, one tissue, and the projector's
# copy of that tissue.
BYTES_PER_VOXEL = 12
SPACING_DIGITS = 7  # those of float32, in which NIfTI stores a spacing

SliceChoice = int | tuple[int, int] | list[int] | None


@dataclass(frozen=True, eq=False)
class CtImage:
    hu: Array  # [row, column] or [slice, row, column], with the axes of a Grid
    pixel: tuple[float, float] | None  # mm between the rows, and between the columns
    slice_spacing: float | None
    kvp: float | None = None
    energy: float | None = None  # keV, for a monoenergetic image


def _series_in(path: Path, number: int | None) -> DicomSeries:
    found, faults = find_series(path)
    if faults:
        raise InputError(f"{faults[0]}: replace or remove that file")
    if not found:
        raise InputError(f"{path} holds no DICOM series, and is not a NIfTI file or an array")
    usable = [x for x in found if not x.unfit]
    chosen = [x for x in usable if number is None or x.number == str(number)]
    if len(chosen) == 1:
        return chosen[0]
    if not usable:
        raise InputError(f"{path} holds no series of CT slices with ordinary CT numbers")
    labels = listing([x.label for x in chosen or usable])
    if not chosen:
        raise InputError(f"{path} has no CT series with the number {number}, but only {labels}")
    is_distinct = len({x.number for x in chosen}) > 1
    advice = "choose one by its number with series" if is_distinct else "export only one of them"
    raise InputError(f"{path} holds several CT series ({labels}): {advice}")


def _chosen_slices(choice: SliceChoice, count: int) -> range:
    if choice is None:
        return range(count)
    if not isinstance(choice, tuple | list):
        first = whole_number(choice, "slice", 0, count - 1)
        return range(first, first + 1)
    if len(choice) != 2:
        raise InputError(f"slice must be one index or a range [first, end], not {choice}")
    first = whole_number(choice[0], "the first slice", 0, count - 1)
    return range(first, whole_number(choice[1], "the end of the slices", first + 1, count))


def _read(stack: Stack, slices: range) -> Array:
    """Read `[slice, row, column]`, with air for the padding and for values below air.

    The slices of a tilted gantry are shifted to their true positions in their own planes.
    """
    placement = stack.placement
    positions = placement.positions[slices] - placement.positions[slices].mean(axis=0)
    shifts = positions @ placement.orientation[::-1].T / placement.pixel  # in rows and columns
    shifts *= np.abs(shifts).max(axis=0) > POSITION_TOLERANCE
    stored = placement.shape[-2:]
    sizes = (stored + 2 * np.ceil(np.abs(shifts).max(axis=0))).astype(int).tolist()
    require_memory(
        BYTES_PER_VOXEL * len(slices) * sizes[0] * sizes[1],
        f"a phantom of {len(slices)} slices",
        lambda _: "choose a range of them with slice",
    )
    volume = np.empty((len(slices), *sizes), np.float32)
    for image, index, shift in zip(volume, slices, shifts, strict=True):
        with without_warnings():  # the phantom has its own note on metal, which may be clipped
            values = np.fmax(stack.read(index), AIR_HU)
        if shifts.any():
            moves = (
                overlaps(Axis.centred(size, 1), Axis.centred(count, 1, centre))
                for size, count, centre in zip(sizes, stored, shift, strict=True)
            )
            values = resampled(values - AIR_HU, *moves) + AIR_HU
        image[:] = values
    return volume


def _upright(volume: Array, placement: Placement, z_to_head: bool) -> tuple[Array, Array]:
    """Turn a stack to the nearest axial orientation, and return it with its three spacings."""
    spacings = np.r_[placement.spacing, placement.pixel]
    across = placement.normal * (1 if placement.step @ placement.normal >= 0 else -1)
    # In DICOM's patient axes, the slices go to the feet, the rows back, and the columns left.
    wanted = np.array([[0, 0, 1 if z_to_head else -1], [0, 1, 0], [1, 0, 0]])
    cosines = wanted @ np.transpose([across, *placement.orientation[::-1]])
    order = max(permutations(range(3)), key=lambda x: np.abs(cosines[range(3), x]).sum())
    if len(volume) == 1 and order[0] != 0:  # a single coronal or sagittal image stays as it is
        return volume, spacings
    backwards = np.flatnonzero(cosines[range(3), order] < 0)
    return np.flip(volume.transpose(order), tuple(backwards)), spacings[list(order)]


def _open(path: Path, series: int | None, choice: SliceChoice) -> tuple[Stack, range]:
    if not path.exists():
        raise InputError(f"the phantom's image {path} does not exist")
    if not path.name.lower().endswith((*NIFTI_SUFFIXES, *ARRAY_SUFFIXES)):
        whole = _series_in(path, series)
        part = whole.of_slices(_chosen_slices(choice, len(whole.ordered)))
        part.require_even()
        return part, range(len(part.ordered))
    if series is not None:
        raise InputError(f"series chooses among DICOM series, but {path} is not DICOM")
    is_nifti = path.name.lower().endswith(NIFTI_SUFFIXES)
    with without_warnings():  # `read_ct` checks the values, whatever their type
        stack = NiftiStack(path, None) if is_nifti else ArrayStack(path, None, None)
    return stack, _chosen_slices(choice, stack.placement.count)


def read_ct(path: Path, series: int | None, choice: SliceChoice, z_to_head: bool) -> CtImage:
    """Read the chosen slices of a DICOM file or folder, a NIfTI file, or a plain array."""
    stack, slices = _open(path, series, choice)
    placement = stack.placement
    area = np.linalg.norm(placement.normal) * min(placement.pixel)
    if not (area > 0 and (placement.spacing > 0 or len(slices) == 1)):
        raise InputError(f"{path} states a voxel size or an orientation that is zero")
    volume = _read(stack, slices)
    if volume.min() >= 0:
        warn(
            f"the phantom's image {path} has no negative values, so it may not hold CT numbers: "
            "check that air is near -1000 HU"
        )
    spacings = np.r_[placement.spacing, placement.pixel]
    if not isinstance(stack, ArrayStack):
        volume, spacings = _upright(volume, placement, z_to_head)
    hu = volume[0] if len(volume) == 1 else volume
    if isinstance(stack, ArrayStack) and not stack.has_size:
        return CtImage(hu, None, None)
    step, down, along = (float(f"{x:.{SPACING_DIGITS}g}") for x in spacings)
    kvp = stack.kvp if isinstance(stack, DicomSeries) else None
    return CtImage(hu, (down, along), step if len(volume) > 1 else None, kvp, stack.energy)
