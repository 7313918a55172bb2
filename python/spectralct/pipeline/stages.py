"""The stages that compute: estimate, backproject and map. They can run on any worker."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.dead import sampled
from spectralct.corrections.gaps import fill_gaps
from spectralct.corrections.readings import LineIntegrals
from spectralct.corrections.truncation import is_truncated
from spectralct.pipeline.findings import Findings, count_rays, measure_fit
from spectralct.pipeline.job import Job
from spectralct.pipeline.opening import Corrected
from spectralct.spectral.decomposition import Status, decompose
from spectralct.spectral.low_noise import reduce_noise
from spectralct.spectral.models import Model
from spectralct.spectral.pooling import estimate_block
from spectralct.spectral.rays import ray_covariance, unusable_rays, weighted_variance
from spectralct.tomography.fbp import filtered_backprojection
from spectralct.tomography.geometry import Window, axis_pitch, in_field


@dataclass(frozen=True, eq=False)
class Projections:
    """The basis paths, and after them the variances of the job's weightings."""

    window: Window
    values: Array  # [channel, view, row, column]


def estimate(block: Corrected, job: Job) -> tuple[Projections, Findings]:
    if isinstance(block.values, LineIntegrals):
        return _single_channel(block, block.values, job)
    assert block.model is not None
    return _spectral(block, block.values, block.model, job)


def _single_channel(
    block: Corrected, rays: LineIntegrals, job: Job
) -> tuple[Projections, Findings]:
    status = rays.starved * np.uint8(Status.STARVED)
    status[rays.filled] = Status.INVALID
    findings = Findings(
        window=block.window,
        rays=count_rays(status),
        dead=block.dead,
        shown_status=_shown(status, block.window, job),
        truncated=is_truncated(rays.values, job.geometry),
        beyond_calibration=float(np.mean(rays.values > 1.05 * job.cupping.largest))
        if job.cupping
        else 0,
    )
    return Projections(block.window, rays.values[None].astype(job.precision)), findings


def _spectral(
    block: Corrected, counts: Array, model: Model, job: Job
) -> tuple[Projections, Findings]:
    threads, weightings = job.options.threads, job.weightings
    if job.options.estimator == "ml":
        result = decompose(counts, model, job.options.constrained, threads=threads)
        fit = measure_fit(counts, result, _has_shown_row(block.window, job), threads)
    else:
        inner = Window(slice(0, len(counts)), slice(0, counts.shape[1]))
        result, fit = estimate_block(counts, model, job.geometry, inner, bool(weightings), threads)
    gaps = unusable_rays(result)
    paths = fill_gaps(result.paths, gaps)
    channels = list(np.moveaxis(paths, -1, 0))
    if weightings:
        covariance = fill_gaps(ray_covariance(result), gaps)
        channels += [weighted_variance(covariance, x) for x in weightings]
    findings = Findings(
        window=block.window,
        rays=count_rays(result.status),
        dead=block.dead,
        shown_status=_shown(result.status, block.window, job),
        truncated=is_truncated(sampled(paths) @ model.scale, job.geometry),
        fit=fit,
    )
    return Projections(block.window, np.array(channels, job.precision)), findings


def _has_shown_row(window: Window, job: Job) -> bool:
    return bool(window.rows.start <= job.shown_row < window.rows.stop)


def _shown(status: Array, window: Window, job: Job) -> Array | None:
    return status[:, job.shown_row - window.rows.start] if _has_shown_row(window, job) else None


def backproject(projections: Projections, job: Job) -> Array:
    """Images [slice, channel, row, column] of the projections' channels."""
    sinograms, count = np.moveaxis(projections.values, 2, 0), len(job.scale)
    if job.cupping:  # only now, since stripes are offsets of the line integrals as measured
        sinograms = job.cupping.correct(sinograms)
    where = (job.geometry, job.grid, job.options.filter, job.options.threads)
    field_only = job.basis is not None and not job.options.low_noise
    images = filtered_backprojection(sinograms[:, :count], *where, field_only=field_only)
    if sinograms.shape[1] == count:
        return images
    variances = filtered_backprojection(sinograms[:, count:], *where, variance=True)
    return np.concatenate([images, variances], axis=1)


def make_maps(images: Array, job: Job) -> dict[str, Array]:
    """Each map [slice, row, column], by name."""
    count, noise_maps = len(job.scale), [x for x in job.maps if x.is_noise]
    basis_images, variances = images[:, :count], images[:, count:]
    if job.basis is None:
        return {x.name: x.evaluate(basis_images) for x in job.maps}
    if job.options.low_noise:
        pitch, own = axis_pitch(job.geometry) / job.grid.pixel, variances[:, len(noise_maps) :]
        basis_images = reduce_noise(
            basis_images, own, job.basis, job.scale, pitch, job.options.threads
        )
    seen = in_field(job.geometry, job.grid)
    basis_images = basis_images * seen
    maps = {x.name: x.evaluate(basis_images) for x in job.maps if not x.is_noise}
    return maps | {x.name: np.sqrt(variances[:, i]) * seen for i, x in enumerate(noise_maps)}
