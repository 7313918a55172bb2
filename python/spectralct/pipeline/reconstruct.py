"""From a scan description to image files and a report.

A scan passes each stage once: read, correct and estimate over blocks of rays; then backproject, map
and write over blocks of slices.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import collecting_warnings
from spectralct._progress import progress_bar
from spectralct._runtime import context
from spectralct.descriptions.scan import read_scan
from spectralct.export.volumes import Volume
from spectralct.formats.atomic import staged
from spectralct.pipeline import outputs, stages
from spectralct.pipeline.between import ProjectionStore, needed
from spectralct.pipeline.cluster import Runner, runner
from spectralct.pipeline.diagnoses import diagnose
from spectralct.pipeline.findings import Summary
from spectralct.pipeline.job import Job, plan_job
from spectralct.pipeline.opening import OpenScan, open_with
from spectralct.pipeline.options import Options, PathLike, as_keywords, names
from spectralct.pipeline.records import reconstruction_record
from spectralct.reports.reconstruction import write_report
from spectralct.spectral.pooling import reaches
from spectralct.tomography.geometry import ConeBeam, Window
from spectralct.tomography.grid import Grid
from spectralct.tomography.pieces import Piece

Begin = Callable[[str], None]


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` wrote."""

    files: tuple[Path, ...]
    grid: Grid
    offset: float
    """The detector's, in columns: as described, or as estimated."""
    warnings: tuple[str, ...]
    roll_deg: float = 0.0
    """The same for its roll."""


def _estimated(
    scan: OpenScan, job: Job, windows: list[Window], run: Runner, summary: Summary, begin: Begin
) -> Iterator[stages.Projections]:
    views, rows, _ = reaches(job.geometry)[-1].tolist()
    margins = (
        (views, rows) if job.options.estimator == "pooled" and job.basis else (0, min(rows, 1))
    )
    results = run(partial(stages.estimate, job=job), (scan.corrected(x, margins) for x in windows))
    for index in range(len(windows)):
        begin(f"rays, block {index + 1} of {len(windows)}")
        projections, findings = next(results)
        summary.add(findings)
        yield projections


def _images(
    store: ProjectionStore, job: Job, slabs: list[list[Piece]], run: Runner, begin: Begin
) -> Iterator[Array]:
    tasks = store.serve([piece for slab in slabs for piece in slab])
    parts = run(partial(stages.backproject, job=job), tasks)
    for pieces in slabs:
        images = np.require(next(parts), requirements="W")  # a worker's result may be read-only
        for _ in pieces[1:]:
            images += next(parts)
        begin(f"slices to {pieces[0].slices.stop} of {slabs[-1][0].slices.stop}")
        yield images


def _stream(scan: OpenScan, job: Job, volumes: list[Volume], summary: Summary) -> None:
    """The stages pull their blocks through, so that few are held at once."""
    slabs = job.slabs()
    wanted = [needed(piece, job) for slab in slabs for piece in slab]
    per_ray = len(job.scale) ** 2 * (2 if job.weightings else 1)
    windows = [x for x in scan.windows(per_ray) if any(map(x.meets, wanted))]
    steps = len(windows) + len(slabs)
    with progress_bar(steps, job.options.progress) as begin, runner(job.options.scheduler) as run:
        store = ProjectionStore(_estimated(scan, job, windows, run, summary, begin), job)
        for slab in run(partial(stages.make_maps, job=job), _images(store, job, slabs, run, begin)):
            summary.blank += slab.blank.tolist()
            for volume in volumes:
                volume.append(slab.maps[volume.map.name])
            del slab  # before the next is made


@as_keywords(Options)
def reconstruct(scan: PathLike, out: PathLike, options: Options) -> Reconstruction:
    """Reconstruct a described scan into the folder `out`: a file for each map, and report.html.

    The arguments are those of `spectralct reconstruct`. Without `pixel`, the grid spans the field
    of view. Nothing in `out` changes unless the whole run succeeds.
    """
    context(options.threads)
    formats = outputs.checked_formats(names(options.format))
    with collecting_warnings() as warnings:
        opened = open_with(read_scan(scan), options)
        job = plan_job(opened, options)
        diagnose(opened)
        summary = Summary(opened, job)
        with staged(out) as staging:
            volumes = outputs.start_volumes(staging, opened, job)
            _stream(opened, job, volumes, summary)
            summary.give_warnings()
            record = reconstruction_record(opened, options, job, summary, volumes, warnings)
            write_report(staging / "report.html", record)
            outputs.convert(volumes, formats, opened, job)
            files = outputs.written(staging, Path(out))
    roll = (
        round(float(np.degrees(job.geometry.roll)), 9)
        if isinstance(job.geometry, ConeBeam)
        else 0.0
    )
    return Reconstruction(files, job.grid, opened.offset, tuple(warnings), roll)
