"""Filtered backprojection of a scan of any size.

Each stage requests blocks from the previous stage as it needs them, so few blocks are in memory.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from spectralct._checks import Array
from spectralct._machine import require_memory
from spectralct._progress import Begin, progress_bar
from spectralct.corrections import chain
from spectralct.corrections.blocks import BlockReader, CorrectedBlock, block_windows
from spectralct.corrections.projections import Projections
from spectralct.corrections.scan import CorrectedScan
from spectralct.diagnostics.bad_rays import FILLED
from spectralct.diagnostics.findings import Findings
from spectralct.diagnostics.scarcity import scarcity_warnings, unpooled_ray_warnings
from spectralct.reconstruction import streaming
from spectralct.reconstruction.job import Job
from spectralct.reconstruction.method import Method
from spectralct.reconstruction.projections import project_block
from spectralct.reconstruction.running import Held, Runner
from spectralct.spectral.decomposition import Status
from spectralct.spectral.pooling import reaches
from spectralct.tomography.geometry import Window
from spectralct.tomography.pieces import Piece

RESERVED_BYTES = 200e6  # the memory that is set aside for a block of rays
# These empirical estimates of temporary memory are in bytes for each pixel of a slice.
TEMPORARY_BYTES = 15
LOW_NOISE_BYTES = 70
LOW_NOISE_COVARIANCE_BYTES = 24  # for each entry of the materials' covariance matrix
# Projections that wait for correction may use one part in this many of `streaming.MEMORY`. Those
# that wait for backprojection use the rest.
CORRECTION_MEMORY_PARTS = 3


def _correct(projections: Projections, job: Job) -> Projections:
    writable = np.require(projections.values, requirements="W")
    return chain.apply(chain.PROJECTION_STEPS, replace(projections, values=writable), job.settings)


def _decompose(block: CorrectedBlock, job: Job, corrects: bool) -> tuple[Projections, Findings]:
    """Compute a block's projections, and correct them too if it holds enough views for that."""
    projections, findings = project_block(block, job)
    return _correct(projections, job) if corrects else projections, findings


def _projections_of(result: tuple[Projections, Findings]) -> Projections:
    return result[0]


def _findings_of(result: tuple[Projections, Findings]) -> tuple[Findings, Array | None]:
    return result[1], result[0].edge_and_peak


def _truncation_of(projections: Projections) -> Array | None:
    return projections.edge_and_peak


def _add(total: Array, part: Array) -> Array:
    total = np.require(total, requirements="W")
    total += part
    return total


def backproject(task: tuple[Piece, Projections], job: Job) -> Array:
    """Backproject one piece of the projections, and return its contribution to each channel."""
    piece, projections = task
    count = len(job.scale)
    options = job.options
    paths, variances = projections.values[:count], projections.values[count:]
    arguments = (job.grid, piece, options.filter, options.threads)
    blank = not job.low_noise and (job.basis is not None or job.maps[0].is_bin)
    images = job.backprojector.backproject(paths, *arguments, blank=blank)
    if not len(variances):
        return images
    return np.concatenate(
        [images, job.backprojector.backproject(variances, *arguments, True, blank)]
    )


def _require_memory_for_grid(job: Job) -> None:
    """Refuse a grid if even its smallest block of slices does not fit in memory."""
    slices = max(x[0].slices.stop - x[0].slices.start for x in job.slabs())
    count = len(job.scale)
    bytes_per_pixel = 4 * slices * (2 * job.channels + len(job.maps)) + TEMPORARY_BYTES
    if job.low_noise:
        bytes_per_pixel += LOW_NOISE_BYTES + LOW_NOISE_COVARIANCE_BYTES * count**2

    def advice(free: float) -> str:
        size = int((max(free - RESERVED_BYTES, 0) / bytes_per_pixel) ** 0.5)
        return f"--size {size} would fit" if size else "close other programs to free memory"

    needed = RESERVED_BYTES + bytes_per_pixel * job.grid.size**2
    require_memory(needed, f"a grid of {job.grid.size}² pixels", advice)


class FilteredBackprojection(Method):
    name = "fbp"
    title = "FBP"
    fate = FILLED
    view_tolerance = 1.0
    options = ("filter", "estimator", "constrained", "extrapolate", "low_noise", "noise_maps")

    def __init__(self, scan: CorrectedScan, job: Job) -> None:
        super().__init__(scan, job)
        self._is_pooled = job.basis is not None and job.options.estimator == "pooled"
        if not job.options.scheduler:
            _require_memory_for_grid(job)

    @property
    def kernel(self) -> str:
        return self.job.options.filter

    def _record(self, found: tuple[Findings, Array | None]) -> None:
        findings, edge_and_peak = found
        self.summary.add(findings)
        if edge_and_peak is not None:
            self.summary.add_truncation(edge_and_peak)

    def _projections(
        self, windows: list[Window], corrects: bool, run: Runner, begin: Begin
    ) -> Iterator[Held]:
        job = self.job
        views, rows, _ = reaches(job.geometry)[-1].tolist() if self._is_pooled else (0, 0, 0)
        reader = BlockReader(self.scan, job.basis is None, (views, rows), job.options.threads)
        blocks = (run.on_use(reader.read, x) for x in windows)
        results = run.keep(partial(_decompose, job=job, corrects=corrects), blocks)
        for index in range(len(windows)):
            run.tell(begin, f"processing projections, block {index + 1} of {len(windows)}")
            result = next(results)
            run.tell(self._record, run.step(_findings_of, result))
            yield run.on_use(_projections_of, result)

    def _corrected(self, stream: Iterator[Held], run: Runner) -> Iterator[Held]:
        correct = partial(_correct, job=self.job)

        def corrected(projections: Held) -> Held:
            projections = run.step(correct, projections)
            run.tell(self.summary.add_truncation, run.step(_truncation_of, projections))
            return projections

        return map(corrected, stream)

    def _images(self, run: Runner) -> Generator[tuple[int, Held]]:
        job = self.job
        slabs = job.slabs()
        pieces = [piece for slab in slabs for piece in slab]
        needed = [piece.window for piece in pieces]
        blocks = block_windows(self.scan, len(job.scale) ** 2 * (2 if job.weightings else 1))
        turns = streaming.meeting(streaming.correction_windows(blocks, job), needed)
        blocks = streaming.meeting(blocks, turns)
        begin = self._until_done.enter_context(
            progress_bar(len(blocks) + len(slabs), job.options.progress)
        )
        stream = self._projections(blocks, turns == blocks, run, begin)
        memory = streaming.MEMORY
        if turns != blocks:
            share = memory // CORRECTION_MEMORY_PARTS
            stream = streaming.recut(run, stream, blocks, turns, job, job.precision, share)
            stream = self._corrected(stream, run)
            memory -= share
        stream = streaming.recut(run, stream, turns, needed, job, np.dtype("f4"), memory)
        parts = run.keep(partial(backproject, job=job), zip(pieces, stream, strict=False))
        for slab in slabs:
            images, slices = next(parts), slab[0].slices
            for _ in slab[1:]:  # a fixed order of the sum keeps its rounding the same
                images = run.step(_add, images, next(parts))
            run.tell(begin, f"reconstructing slice {slices.stop} of {slabs[-1][0].slices.stop}")
            yield slices.start, images

    def _method_warnings(self) -> list[str]:
        summary = self.summary
        shares = summary.share(Status.STARVED), summary.share(Status.NOT_CONVERGED)
        if self._is_pooled:
            return scarcity_warnings(*shares, summary.photons, len(self.job.scale))
        return unpooled_ray_warnings(*shares, self.job.basis is not None)
