"""The stage that converts a corrected block to projections. It can run on any worker."""

from dataclasses import replace

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.blocks import CorrectedBlock
from spectralct.corrections.projections import Projections
from spectralct.corrections.signals import LineIntegrals
from spectralct.diagnostics.bad_rays import reading_findings
from spectralct.diagnostics.findings import Findings, count_rays, measure_fit, shown_views
from spectralct.diagnostics.scarcity import photons_through_object
from spectralct.reconstruction.channels import channels_of
from spectralct.reconstruction.job import Job
from spectralct.spectral.base_model import of_rays
from spectralct.spectral.decomposition import Status, decompose
from spectralct.spectral.pooling import estimate_block
from spectralct.tomography.views import sampled

# Line integrals count as outside a cupping calibration only beyond this factor times its range,
# because noise takes even a scan of the calibration phantom slightly outside.
CUPPING_MARGIN = 1.05


def project_block(
    block: CorrectedBlock, job: Job, with_fits: bool = False
) -> tuple[Projections, Findings]:
    """Decompose a block, or take its line integrals, and return the projections and findings.

    If `with_fits` is true, the fits to the rays' pools are appended as further channels.
    """
    if isinstance(block.signals, LineIntegrals):
        values, findings = _line_integrals(block, block.signals, job)
    else:
        values, findings = _decomposed(block, block.signals, job, with_fits)
    # Each slice of a stack can have its own model, and therefore its own scale.
    scale = block.model.scale if block.model else job.scale
    values = np.ascontiguousarray(values)  # as it would arrive on another worker
    return Projections(block.window, values, scale, findings.reading.dead), findings


def _line_integrals(block: CorrectedBlock, held: LineIntegrals, job: Job) -> tuple[Array, Findings]:
    rays = held.of(block.window.within(block.held))
    status = np.where(rays.starved.any(axis=0), np.uint8(Status.STARVED), np.uint8(0))
    status[rays.filled.any(axis=0)] = Status.INVALID
    findings = _findings(block, np.moveaxis(held.values, 0, -1), status, job)
    if job.cupping:
        beyond = np.count_nonzero(rays.values > CUPPING_MARGIN * job.cupping.largest)
        findings = replace(findings, beyond_calibration=int(beyond))
    return rays.values.astype(job.precision), findings


def _decomposed(
    block: CorrectedBlock, counts: Array, job: Job, with_fits: bool
) -> tuple[Array, Findings]:
    assert block.model is not None
    assert block.reference is not None
    threads = job.options.threads
    solved = block.solved.within(block.held)
    if job.options.estimator == "ml":
        solved_counts = counts[solved.views, solved.rows]
        model = of_rays(block.model, solved.views, solved.rows)
        result = decompose(solved_counts, model, job.options.constrained, threads=threads)
        fit = measure_fit(solved_counts, result, _report_row(block, job) is not None, threads)
        photons = np.inf  # the warning about low counts applies only to the pooled estimator
    else:
        with_noise = bool(job.weightings) or with_fits
        result, fit = estimate_block(
            counts, block.model, job.geometry, solved, block.reference, with_noise, threads
        )
        photons = photons_through_object(counts, block.model)
    kept = block.window.within(block.solved)
    values = channels_of(result, job.weightings, with_fits)[:, kept.views, kept.rows]
    findings = _findings(block, counts, result.status[kept.views, kept.rows], job)
    findings = replace(findings, fit=fit[:, kept.rows], photons=photons)
    row = _report_row(block, job)
    if row is not None:
        paths = np.moveaxis(values[: len(job.scale), :, row], 0, -1)
        findings = replace(findings, shadow=sampled(paths).mean(axis=0))
    return values, findings


def _report_row(block: CorrectedBlock, job: Job) -> int | None:
    """Return the index in the block of the report's row, or None if the block lacks that row."""
    row = job.report_row - block.window.rows.start
    return row if 0 <= row < block.window.shape[1] else None


def _findings(block: CorrectedBlock, signals: Array, status: Array, job: Job) -> Findings:
    inner = block.window.within(block.held)
    rays = count_rays(status)
    signals = signals[inner.views, inner.rows]
    row = _report_row(block, job)
    view = job.report_view - block.window.views.start
    shown = shown_views(job.geometry.views, block.window.views)
    return Findings(
        reading=reading_findings(block, rays[Status.INVALID]),
        rays=rays,
        shown_status=None if row is None else status[:, row].copy(),
        sinogram=None if row is None else signals[shown, row].astype(np.float32),
        frame=signals[view].astype(np.float32) if 0 <= view < len(signals) else None,
    )
