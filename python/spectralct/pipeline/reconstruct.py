"""From a scan description to image files and a report.

A scan passes each stage once: read, correct and estimate over blocks of rays; then backproject, map
and write over blocks of slices.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from spectralct._checks import Array
from spectralct._errors import collecting_warnings
from spectralct._progress import progress_bar
from spectralct._runtime import context
from spectralct.formats.atomic import staged
from spectralct.pipeline import outputs, stages
from spectralct.pipeline.between import ProjectionStore
from spectralct.pipeline.cluster import Runner, runner
from spectralct.pipeline.findings import Summary
from spectralct.pipeline.job import Job, plan_job
from spectralct.pipeline.opening import OpenScan, open_scan
from spectralct.pipeline.options import Options, PathLike, as_keywords, names
from spectralct.pipeline.records import reconstruction_record
from spectralct.reports.reconstruction import write_report
from spectralct.tomography.geometry import Grid, Window

SLICES_AT_A_TIME = 8  # they fill the SIMD lanes of a scan without symmetry
BYTES_AT_A_TIME = 128 << 20  # of their projections and images


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` wrote."""

    files: tuple[Path, ...]
    grid: Grid
    offset: float
    """The detector's, in columns: as described, or as estimated."""
    warnings: tuple[str, ...]


def _slabs(scan: OpenScan, job: Job) -> list[Window]:
    """The projections of each block of slices."""
    data = scan.source.data
    each = 4 * job.channels * (data.views * data.columns + job.grid.size**2)
    step = min(max(BYTES_AT_A_TIME // each, 1), SLICES_AT_A_TIME)
    starts = range(0, data.rows, step)
    return [Window(slice(0, data.views), slice(i, min(i + step, data.rows))) for i in starts]


def _maps(
    scan: OpenScan, job: Job, run: Runner, summary: Summary, begin: Callable[[str], None]
) -> Iterator[dict[str, Array]]:
    """Each block of slices' maps. The stages pull their blocks through, so few are held at once."""

    def estimated() -> Iterator[stages.Projections]:
        windows = scan.windows()
        results = run(partial(stages.estimate, job=job), map(scan.corrected, windows))
        for index in range(len(windows)):
            begin(f"block {index + 1} of {len(windows)}")
            projections, findings = next(results)
            summary.add(findings)
            yield projections

    projections = ProjectionStore(estimated(), job).serve(_slabs(scan, job))
    images = run(partial(stages.backproject, job=job), projections)
    return run(partial(stages.make_maps, job=job), images)


@as_keywords(Options)
def reconstruct(scan: PathLike, out: PathLike, options: Options) -> Reconstruction:
    """Reconstruct a described scan into the folder `out`: a file for each map, and report.html.

    The arguments are those of `spectralct reconstruct`. Without `pixel`, the grid spans the field
    of view. Nothing in `out` changes unless the whole run succeeds.
    """
    context(options.threads)
    formats = outputs.checked_formats(names(options.format))
    with collecting_warnings() as warnings:
        opened = open_scan(scan, basis=options.basis, calibration=options.calibration)
        job = plan_job(opened, options)
        summary = Summary(opened.source, job)
        steps = len(opened.windows()) + 1
        with staged(out) as staging, progress_bar(steps, options.progress) as begin:
            volumes = outputs.start_volumes(staging, opened.source, job)
            with runner(options.scheduler) as run:
                for maps in _maps(opened, job, run, summary, begin):
                    for volume in volumes:
                        volume.append(maps[volume.map.name])
            begin("writing")
            summary.give_warnings()
            record = reconstruction_record(opened, options, job, summary, volumes, warnings)
            write_report(staging / "report.html", record)
            outputs.convert(volumes, formats, opened, job)
            files = outputs.written(staging, Path(out))
    return Reconstruction(files, job.grid, job.geometry.offset, tuple(warnings))
