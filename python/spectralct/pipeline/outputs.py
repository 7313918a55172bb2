"""Which files a reconstruction writes."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, unknown
from spectralct.export.nifti import write_nifti
from spectralct.export.tiff import write_tiff
from spectralct.export.volumes import Volume
from spectralct.pipeline.job import Job
from spectralct.pipeline.opening import OpenScan
from spectralct.spectral.maps import is_agent
from spectralct.spectral.models import Model
from spectralct.tomography.geometry import FanBeam

FORMATS = ("npy", "tiff", "nifti", "dicom")
_ALIASES = {"tif": "tiff", "nii": "nifti", "dcm": "dicom"}


def checked_formats(names: Sequence[str]) -> set[str]:
    formats = {_ALIASES.get(name.lower(), name.lower()) for name in names}
    for name in sorted(formats):
        if name not in FORMATS:
            raise unknown("format", name, FORMATS)
    if not formats:
        raise InputError("no format was given")
    return formats


def _bin_ranges(opened: OpenScan, model: Model) -> tuple[tuple[float, float], ...]:
    """From the thresholds, or else where 99 % of each bin's photons lie, or else all energies."""
    beam, energies = opened.models.beam, model.basis.energies
    if beam is None:
        return ((float(energies[0]), float(energies[-1])),) * model.bins
    if beam.thresholds is not None:
        edges = [*beam.thresholds.mean(axis=0).round(1), np.ceil(energies.max())]
        return tuple(pairwise(edges))[: model.bins]
    order = np.argsort(energies)
    totals = np.cumsum(beam.weights(opened.source.middle)[0].sum(axis=0)[:, order], axis=1)
    ranges = [energies[order][np.searchsorted(x, x[-1] * np.array([0.005, 0.995]))] for x in totals]
    return tuple((float(low), float(high)) for low, high in ranges)


def start_volumes(folder: Path, scan: OpenScan, job: Job) -> list[Volume]:
    """With x to the patient's left and y anterior, a right-handed z points to the feet.

    A fan beam has no z of its own, and its slices go towards the head.
    """
    depth, spacing = job.grid.slices, scan.slice_spacing
    heights = -float(job.grid.heights[0]), -job.grid.spacing
    if depth is None:
        rows = scan.binning.rows
        depth = rows.count if "row" in scan.source.data.array.sizes else None
        first = (rows.first + (rows.step - 1) / 2) * scan.source.slice_spacing
        heights = (first, spacing)
        if not isinstance(job.geometry, FanBeam):
            heights = ((rows.stored - 1) / 2 * scan.source.slice_spacing - first, -spacing)
    return [Volume(folder, x, job.grid, depth, heights) for x in job.maps]


def convert(volumes: list[Volume], formats: set[str], opened: OpenScan, job: Job) -> None:
    """Write the finished .npy volumes in the other formats."""
    if "dicom" in formats:
        from spectralct.export.dicom import Acquisition, write_series

        model = opened.model
        scan = Acquisition(
            title=opened.source.title,
            geometry=job.geometry,
            filter="iterative" if job.iterates else job.options.filter,
            materials=model.basis.named("DICOM") if model else (),
            has_contrast=any(map(is_agent, opened.models.basis)),
            integrating=bool(opened.models.beam and opened.models.beam.integrating),
            bins=_bin_ranges(opened, model) if model else (),
            kvp=float(np.ceil(opened.models.beam.energies.max())) if opened.models.beam else None,
        )
        for number, volume in enumerate(volumes, start=1):
            write_series(volume, scan, number)
    for volume in volumes:
        if "tiff" in formats:
            write_tiff(volume)
        if "nifti" in formats:
            write_nifti(volume)
        if "npy" not in formats:
            volume.path.unlink()


def written(staging: Path, out: Path) -> tuple[Path, ...]:
    """Where the staged files and DICOM series will be."""
    entries = [*staging.glob("*.*"), *staging.glob("dicom/*")]
    return tuple(out / entry.relative_to(staging) for entry in sorted(entries))
