"""Which files a reconstruction writes."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, unknown
from spectralct.export.nifti import write_nifti
from spectralct.export.tiff import write_tiff
from spectralct.export.volumes import Volume
from spectralct.pipeline.loading import Loader
from spectralct.pipeline.slices import Job, Outcome
from spectralct.reports.reconstruction import windows
from spectralct.spectral.maps import is_agent
from spectralct.spectral.models import Model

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


def _bin_ranges(loader: Loader, model: Model) -> tuple[tuple[float, float], ...]:
    """From the thresholds, or else where 99 % of each bin's photons lie, or else all energies."""
    beam, energies = loader.beam, model._basis.energies
    if beam is None:
        return ((float(energies[0]), float(energies[-1])),) * model.bins
    if beam.thresholds is not None:
        edges = [*beam.thresholds.mean(axis=0).round(1), np.ceil(energies.max())]
        return tuple(pairwise(edges))[: model.bins]
    order = np.argsort(energies)
    totals = np.cumsum(beam.weights(loader.scan.middle).sum(axis=0)[:, order], axis=1)
    ranges = [energies[order][np.searchsorted(x, x[-1] * np.array([0.005, 0.995]))] for x in totals]
    return tuple((float(low), float(high)) for low, high in ranges)


def convert(
    volumes: list[Volume], formats: set[str], loader: Loader, job: Job, shown: Outcome
) -> None:
    """Write the finished .npy volumes in the other formats."""
    if "dicom" in formats:
        from spectralct.export.dicom import Acquisition, write_series

        model = loader.model
        scan = Acquisition(
            title=loader.scan.title,
            geometry=job.geometry,
            filter=job.filter,
            materials=model._basis.named("DICOM") if model else (),
            has_contrast=any(map(is_agent, loader.basis)),
            integrating=bool(loader.beam and loader.beam.integrating),
            bins=_bin_ranges(loader, model) if model else (),
            kvp=float(np.ceil(loader.beam.energies.max())) if loader.beam else None,
        )
        for number, volume in enumerate(volumes, start=1):
            write_series(
                volume, scan, number, windows(volume.map, shown.images[volume.map.name])[0]
            )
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
