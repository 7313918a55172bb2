"""From a scan description to image files and a report."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from spectralct._errors import collecting_warnings
from spectralct._progress import progress_bar
from spectralct._runtime import context
from spectralct.calibration.files import Calibration
from spectralct.descriptions.scan import open_scan
from spectralct.export.volumes import Volume
from spectralct.formats.atomic import staged
from spectralct.physics.materials import MaterialLike
from spectralct.physics.spectra import Spectrum
from spectralct.pipeline import outputs
from spectralct.pipeline.cluster import run_on_cluster
from spectralct.pipeline.loading import Loader
from spectralct.pipeline.options import Options, PathLike, items
from spectralct.pipeline.slices import Job
from spectralct.pipeline.summary import Summary
from spectralct.reports.reconstruction import write_report
from spectralct.tomography.geometry import Grid


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` wrote."""

    files: tuple[Path, ...]
    grid: Grid
    offset: float
    """The detector's, in columns: as described, or as estimated."""
    warnings: tuple[str, ...]


def _stream(
    loader: Loader, job: Job, folder: Path, scheduler: str | None, begin: Callable[[str], None]
) -> tuple[list[Volume], Summary]:
    """Work through the slices, appending each map to its .npy file."""
    scan, slices = loader.scan, loader.scan.readings.slices
    depth = slices if "slice" in scan.readings.array.sizes else None
    volumes = [Volume(folder, x, job.grid, depth, scan.slice_spacing) for x in job.maps]
    summary, inputs = Summary(scan), map(loader.load, range(slices))
    outcomes = run_on_cluster(scheduler, job, inputs) if scheduler else (job.run(x) for x in inputs)
    with closing(outcomes):
        for index in range(slices):
            begin(f"slice {index + 1} of {slices}")
            outcome = next(outcomes)
            summary.add(index, outcome)
            for volume in volumes:
                volume.append(outcome.images[volume.map.name])
    return volumes, summary


def reconstruct(
    scan: PathLike,
    out: PathLike,
    *,
    size: int = 512,
    pixel: float | None = None,
    filter: str = "cosine",
    basis: Sequence[MaterialLike] | str | None = None,
    reference: Spectrum | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    maps: Sequence[str] | str | None = None,
    low_noise: bool = False,
    noise_maps: bool = False,
    constrained: bool = True,
    suppress_rings: bool = False,
    format: Sequence[str] | str = "npy",
    scheduler: str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Reconstruct a described scan into the folder `out`: a file for each map, and report.html.

    The arguments are those of `spectralct reconstruct`. Without `pixel`, the grid spans the field
    of view. Nothing in `out` changes unless the whole run succeeds.
    """
    context(threads)
    formats = outputs.checked_formats([str(x) for x in items(format)])
    options = Options(
        size=size,
        pixel=pixel,
        filter=filter,
        basis=items(basis),
        reference=reference,
        calibration=calibration,
        maps=[str(x) for x in items(maps)],
        low_noise=low_noise,
        noise_maps=noise_maps,
        constrained=constrained,
        suppress_rings=suppress_rings,
        threads=threads,
    )
    with collecting_warnings() as warnings:
        loader, job = options.plan(open_scan(scan))
        steps = loader.scan.readings.slices + 1
        with staged(out) as staging, progress_bar(steps, progress) as begin:
            volumes, summary = _stream(loader, job, staging, scheduler, begin)
            begin("writing")
            summary.give_warnings()
            outputs.convert(volumes, formats, loader, job, summary.shown)
            settings = {
                "scan": scan,
                **options.describe(loader, job),
                "format": ",".join(sorted(formats)),
            }
            write_report(staging / "report.html", loader.scan, job, summary, settings, warnings)
            files = outputs.written(staging, Path(out))
    return Reconstruction(files, job.grid, job.geometry.offset, tuple(warnings))
