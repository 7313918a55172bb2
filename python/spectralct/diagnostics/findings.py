"""The statistics that each block of a scan contributes to the warnings and the report."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.spectral.base_model import additive_misfit, of_rays, terms_of
from spectralct.spectral.decomposition import Decomposition, Status
from spectralct.spectral.rays import has_status
from spectralct.tomography.geometry import Window
from spectralct.tomography.views import SAMPLED_VIEWS, sample_of

# This many rays in a detector row determine its mean chi squared to about a percent.
FIT_RAYS = 8000
MAX_SHOWN_VIEWS = 1000  # limits the memory for the report's sinograms in a long scan


@dataclass(frozen=True, eq=False)
class ReadingFindings:
    window: Window
    dead: Array  # [row, column]
    unusable: int  # the number of unusable rays, not counting those of dead detector pixels
    incomplete: int  # rays that lack some bins, and are decomposed from the others
    flaws: frozenset[str]  # the reasons why rays are unusable or incomplete
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Findings:
    reading: ReadingFindings
    rays: Array  # [Status]: the number of rays with each status
    shown_status: Array | None  # [view, column], if the block has the row that the report shows
    sinogram: Array | None  # [view, column, bin]: the same row's readings in the `shown_views`
    frame: Array | None  # [row, column, bin], if the block has the view that the report shows
    fit: Array | None = None  # [2, row, column]: sums of chi squared and of its degrees of freedom
    shadow: Array | None = None  # [column, material]: the shown row's mean paths over the views
    photons: float = np.inf  # see `photons_through_object`
    beyond_calibration: int = 0  # the number of rays beyond the range of a cupping calibration


def shown_views(count: int, part: slice) -> Array:
    """Return the views in the report's sinograms, counted from the start of a part of the scan."""
    step = count // MAX_SHOWN_VIEWS + 1
    return np.arange(-part.start % step, part.stop - part.start, step)


def count_rays(status: Array) -> Array:
    return np.array([np.count_nonzero(status == np.uint8(x)) for x in Status])


def measure_fit(counts: Array, result: Decomposition, closely: bool, threads: int | None) -> Array:
    """Return the sums for `Findings.fit`, from a sample of the views.

    With `closely`, the sample is large enough to judge each column, and not only each row.
    """
    count = SAMPLED_VIEWS if closely else min(-(-FIT_RAYS // counts.shape[2]), SAMPLED_VIEWS)
    views = sample_of(len(counts), count)
    model, status = of_rays(result.model, views), result.status[views]
    chi_squared = model.chi_squared(counts[views], result.paths[views], threads)
    chi_squared /= additive_misfit(model, counts[views])
    # An active constraint fixes at least one parameter, which adds a degree of freedom.
    freedom = model.bins - len(model.basis) + has_status(status, Status.ON_CONSTRAINT)
    if (missing := terms_of(model).missing) is not None:
        freedom -= missing.sum(axis=-1)
    fitted = has_status(status, Status.CONVERGED, Status.ON_CONSTRAINT, Status.OUT_OF_RANGE)
    return np.where(fitted, [chi_squared, freedom], 0).sum(axis=1)
