"""Iterative reconstruction of a scan, one slice or one volume at a time."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spectralct._checks import Array
from spectralct._machine import gigabytes, require_memory
from spectralct._progress import progress_bar, say
from spectralct.corrections.blocks import BlockReader, CorrectedBlock
from spectralct.corrections.projections import Projections
from spectralct.corrections.scan import CorrectedScan
from spectralct.corrections.signals import LineIntegrals
from spectralct.corrections.truncation import edge_and_peak, is_truncated
from spectralct.diagnostics.findings import Findings
from spectralct.diagnostics.scarcity import scarcity_warnings
from spectralct.iterative import space
from spectralct.iterative.prior import Regularisation
from spectralct.iterative.problem import convergence_warnings, prepare, solve
from spectralct.iterative.rays import Rays, rays_of_counts, rays_of_line_integrals
from spectralct.iterative.solver import Convergence, Show
from spectralct.reconstruction.job import Job
from spectralct.reconstruction.method import Method
from spectralct.reconstruction.projections import project_block
from spectralct.reconstruction.running import Runner
from spectralct.scans.binning import Axis, Binning
from spectralct.spectral.decomposition import Status
from spectralct.tomography.choice import field_for
from spectralct.tomography.geometry import Geometry, Window, evenly
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of
from spectralct.tomography.pieces import SLAB_BYTES, Backprojector

RESERVED_BYTES = 500e6  # the memory that is set aside for reading a block and for computing maps
# If memory is short, the error suggests the smallest of these binning factors that fits and leaves
# at least MIN_BINNED_COLUMNS detector columns.
SUGGESTED_BINNINGS = (2, 3, 4, 6, 8, 12, 16)
MIN_BINNED_COLUMNS = 8


def _largest_radius(scan: CorrectedScan, job: Job) -> float:
    """Return the radius that the working grid may reach, which is wider on some orbits."""
    field = job.backprojector
    if field.is_upright:
        return field.radius
    middle = scan.sinogram(scan.middle)[None, :, None]
    truncated = is_truncated(*edge_and_peak(middle, np.ones(1), job.geometry, field.is_half_fan))
    may_grow = truncated.any() or not field.has_upright_columns
    return field.radius * (space.TRUNCATED_FIELD_FACTOR if may_grow else 1)


def _planned_memory(scan: CorrectedScan, job: Job) -> float:
    """Return the memory that the job needs in bytes, and refuse a job that does not fit."""
    radius = _largest_radius(scan, job)

    def needed(grid: Grid, binned: int = 1) -> float:
        sizes = (job.geometry.views, job.rows, job.geometry.columns)
        views, rows, columns = (Axis(x, 0, x) for x in sizes)
        rows, columns = (x.coarser(min(binned, x.count)) for x in (rows, columns))
        geometry = Binning(views, rows, columns).geometry(job.geometry)
        part = layout_of(geometry).of_window(space.needed_rays(geometry, grid))
        voxels = space.working_grid(part, grid, radius, radius, job.backprojector.centre)
        return RESERVED_BYTES + space.memory(
            part, voxels, len(job.basis) if job.basis else 1, scan.bins
        )

    def suggestions(free: float) -> Iterator[str]:
        max_factor = job.geometry.columns // MIN_BINNED_COLUMNS
        for factor in (x for x in SUGGESTED_BINNINGS if x <= max_factor):
            size = needed(job.grid, factor)
            if size < free:
                yield f"--binning {factor * scan.binning.columns.step} needs {gigabytes(size)}"
                break
        slices = job.grid.slices or 0
        while slices := slices // 2:
            size = needed(replace(job.grid, slices=slices))
            if size < free:
                yield f"--slices {slices} needs {gigabytes(size)}"
                break
        if scan.layout.is_served_by_fbp:
            yield "--method fbp works in blocks and needs much less"

    size = needed(job.grid)
    if not job.options.scheduler:
        require_memory(
            size,
            "iterative reconstruction",
            lambda free: "; ".join(suggestions(free)) or "crop the scan",
        )
    return size


@dataclass(frozen=True, eq=False)
class Solution:
    voxels: list[space.Voxels]  # one entry for all materials together, or one for each bin
    convergence: list[Convergence]  # one record for each entry of `voxels`
    findings: Findings
    edge_and_peak: Array


def _rays(block: CorrectedBlock, projections: Projections, job: Job) -> Iterator[Rays]:
    """Yield the rays of all basis materials together, or those of each bin's line integrals."""
    if isinstance(block.signals, LineIntegrals):
        for k in range(len(block.signals.values)):
            yield rays_of_line_integrals(block.signals, k, job.cupping)
    else:
        assert block.model is not None
        yield rays_of_counts(block.signals, block.model, projections.values, job.options.threads)


def solve_block(block: CorrectedBlock, job: Job, show: Show | None) -> Solution:
    """Reconstruct one slice or one volume from a block that holds all of its rays."""
    options = job.options
    geometry = layout_of(job.geometry).of_window(block.window)
    projections, findings = project_block(block, job, with_fits=True)
    edges = edge_and_peak(
        projections.paths, projections.scale, geometry, job.backprojector.is_half_fan
    )
    regularisation = Regularisation.of(options.prior, options.strength)
    problems = (
        prepare(x, geometry, job.grid, options.suppress_rings, options.threads)
        for x in _rays(block, projections, job)
    )
    solved = [solve(x, regularisation, show or (lambda _: None)) for x in problems]
    return Solution([x[0] for x in solved], [x[1] for x in solved], findings, edges[None])


class IterativeMethod(Method):
    name = "iterative"
    title = "the iterative method"
    fate = "left out"
    view_tolerance = 2.0
    options = ("prior", "strength")

    def __init__(self, scan: CorrectedScan, job: Job) -> None:
        super().__init__(scan, job)
        self._convergence: list[Convergence] = []
        memory = gigabytes(_planned_memory(scan, job))
        say(f"iterative reconstruction needs up to {memory} of memory", job.options.progress)

    @staticmethod
    def backprojector(geometry: Geometry) -> Backprojector:
        return field_for(geometry)

    @property
    def kernel(self) -> str:
        return self.name

    def facts(self) -> dict[str, str]:
        options = self.job.options
        prior = f"{options.prior.lower()}, with a strength of {options.strength:g}"
        return super().facts() | {"method": self.name, "prior": prior}

    @property
    def convergence(self) -> list[Convergence]:
        return self._convergence

    def _parts(self) -> list[Window]:
        """Return the windows of rays that are solved together: each slice, or the whole volume."""
        first = space.needed_rays(self.job.geometry, self.job.grid)
        if self.scan.layout.is_volume:
            return [first]
        return [replace(first, rows=slice(i, i + 1)) for i in range(self.job.rows)]

    def _images(self, run: Runner) -> Generator[tuple[int, Array]]:
        job, grid = self.job, self.job.grid
        parts = self._parts()
        reader = BlockReader(self.scan, job.basis is None, (0, 0), job.options.threads)
        with progress_bar(len(parts), job.options.progress) as begin:
            show = None if job.options.scheduler else partial(begin, is_step=False)
            blocks = (run.on_use(reader.read_whole, x) for x in parts)
            results = run(partial(solve_block, job=job, show=show), blocks)
            for index in range(len(parts)):
                if len(parts) > 1:
                    begin(f"reconstructing slice {index + 1} of {len(parts)}")
                else:
                    begin("computing the initial image")
                solution = next(results)
                self._convergence += solution.convergence
                self.summary.add(solution.findings)
                self.summary.add_truncation(solution.edge_and_peak)
                max_slices = SLAB_BYTES // (4 * job.channels * grid.size**2)
                for slices in evenly(grid.slices or 1, max_slices):
                    slab = grid.of_slices(slices)
                    field = job.backprojector.field(slab)
                    images = np.concatenate([x.on(slab, field) for x in solution.voxels])
                    yield index + slices.start, images

    def _method_warnings(self) -> list[str]:
        summary = self.summary
        messages = convergence_warnings(self._convergence)
        if self.job.basis:
            shares = summary.share(Status.STARVED), summary.share(Status.NOT_CONVERGED)
            messages += scarcity_warnings(*shares, summary.photons, len(self.job.basis), True)
        return messages
