"""The interface that FBP and iterative reconstruction share, from a corrected scan to maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn_of
from spectralct._notes import note
from spectralct.corrections.scan import CorrectedScan
from spectralct.diagnostics import accuracy
from spectralct.diagnostics.scatter import is_scatter_plausible
from spectralct.diagnostics.summary import Summary
from spectralct.iterative.solver import Convergence
from spectralct.reconstruction.job import Job
from spectralct.reconstruction.model_error import ModelError
from spectralct.reconstruction.running import Held, Runner
from spectralct.spectral.decomposition import Status
from spectralct.spectral.low_noise import reduce_noise
from spectralct.tomography.fbp import backprojector_for, zero_nans
from spectralct.tomography.geometry import Geometry, axis_pitch
from spectralct.tomography.pieces import Backprojector

# Reduces basis images `[material, slice, row, column]`, given the index of their first slice.
Subsample = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class Slab:
    """The results for a block of consecutive slices.

    It holds only a sample of the basis images, so that a worker sends little besides the maps.
    """

    first: int  # the index of the first slice
    maps: dict[str, Array]  # by name, each [slice, row, column]
    shown: Array  # the subsampled basis images, for the report
    images: list[Array | None]  # the basis images [material, row, column] of each wanted slice
    blank: Array  # [slice]: the fraction of the field of view that lacks data


def _no_slices(images: Array, first: int) -> Array:
    return images[:, :0].copy()


def make_maps(
    task: tuple[int, Array], job: Job, subsample: Subsample, wanted: Collection[int]
) -> Slab:
    """Compute the maps from basis images and their variances, which this may overwrite.

    `task` holds the index of the first slice, and the images.
    """
    first, images = task
    images = np.require(images, requirements="W")
    count = len(job.scale)
    noise_maps = [x for x in job.maps if x.is_noise]
    basis_images, variances = images[:count], np.fmax(images[count:], 0)
    field = job.backprojector.field(job.grid)
    blank = np.array([np.count_nonzero(np.isnan(x) & field) for x in images[0]])
    if job.basis and job.low_noise:
        pitch = axis_pitch(job.geometry) / job.grid.pixel
        filter_variances = variances[len(noise_maps) :]
        denoised = reduce_noise(
            basis_images, filter_variances, job.basis, job.scale, pitch, job.options.threads
        )
        basis_images = denoised * field
    zero_nans(basis_images)
    maps = {x.name: x.evaluate(basis_images) for x in job.maps if not x.is_noise}
    noise = {x.name: np.sqrt(variances[i]) * field for i, x in enumerate(noise_maps)}
    numbered = enumerate(basis_images.swapaxes(0, 1), first)
    kept = [x.copy() if i in wanted else None for i, x in numbered]
    shown = subsample(basis_images, first)
    return Slab(first, maps | noise, shown, kept, blank / max(field.sum(), 1))


class Method(ABC):
    """One pass over a scan. The constructor refuses a job that does not fit in memory."""

    name: ClassVar[str]  # the value of the option `method`
    title: ClassVar[str]  # the method's name in messages
    options: ClassVar[tuple[str, ...]]  # the options that are specific to this method
    fate: ClassVar[str]  # completes the sentence "unusable rays were ..." in warnings
    view_tolerance: ClassVar[float]  # the largest acceptable view spacing, relative to FBP's

    @staticmethod
    def backprojector(geometry: Geometry) -> Backprojector:
        """Return the job's FBP and field of view, or refuse the geometry."""
        return backprojector_for(geometry)

    def __init__(self, scan: CorrectedScan, job: Job) -> None:
        self.scan = scan
        self.job = job
        self.summary = Summary(scan, self.fate)
        self._until_done = ExitStack()  # is closed after the last slab

    @abstractmethod
    def _images(self, run: Runner) -> Generator[tuple[int, Held]]:
        """Yield each block's first slice and its images `[channel, slice, row, column]`, in order.

        Pixels without enough data are NaN. Each block's findings are added to `summary`.
        """

    @abstractmethod
    def _method_warnings(self) -> list[str]:
        """Return the warnings that are specific to the method, after it has run."""

    @property
    def extrapolates(self) -> bool:
        is_wanted = self.job.options.extrapolate and self.job.backprojector.rows_cross_axis
        return is_wanted or "extrapolate" not in self.options

    @property
    @abstractmethod
    def kernel(self) -> str:
        """The name that DICOM files record as the convolution kernel."""

    def facts(self) -> dict[str, str]:
        """Return facts about the reconstruction for the report."""
        return self.job.backprojector.facts()

    @property
    def convergence(self) -> list[Convergence]:
        """The convergence record of each problem that was solved iteratively."""
        return []

    def slabs(self, run: Runner, subsample: Subsample = _no_slices) -> Generator[Slab]:
        """Yield the maps one block of slices at a time, and then issue the warnings and notes."""
        warn_of(accuracy.sparse_view_warnings(self.job.geometry, self.view_tolerance))
        warn_of(accuracy.missing_view_warnings(self.job.backprojector))
        for message in accuracy.limited_arc_notes(self.job.backprojector):
            note(message)
        is_uncalibrated = self.job.model_origin == "data sheet"
        model_error = ModelError(self.scan, self.job) if is_uncalibrated else None
        wanted = model_error.slices if model_error else ()
        stage = partial(make_maps, job=self.job, subsample=subsample, wanted=wanted)
        with self._until_done, closing(self._images(run)) as images:
            for slab in run(stage, images):
                self.summary.blank += slab.blank.tolist()
                if model_error:
                    model_error.add(slab.images, slab.blank)
                yield slab
                del slab  # frees the memory before the next block is made
        warn_of(self._warnings())
        if model_error:
            note(model_error.note(self.summary.shadow))

    def _warnings(self) -> Iterator[str]:
        job, summary = self.job, self.summary
        if summary.share(Status.INVALID) == 1:
            raise InputError(
                "the scan has no usable ray: every ray is in a dead detector pixel, or has "
                f"readings that are {summary.bad_rays.flaws}"
            )
        if job.basis and summary.shadow is not None:
            yield from accuracy.length_warnings(summary.shadow, job.basis, job.geometry)
        yield from accuracy.truncation_warnings(summary.edge_and_peak, self.extrapolates)
        yield from accuracy.misfit_warnings(summary.fit, is_scatter_plausible(self.scan))
        yield from self._method_warnings()
        beyond = summary.beyond_calibration / summary.rays.sum()
        yield from accuracy.range_warnings(summary.share(Status.OUT_OF_RANGE), beyond)
        if self.scan.phantom and job.basis:
            yield from accuracy.phantom_range_warnings(
                summary.edge_and_peak, self.scan.phantom.largest
            )
        yield from summary.bad_rays.warnings()
        if message := job.backprojector.explain_blanks(job.grid, np.array(summary.blank)):
            yield message
