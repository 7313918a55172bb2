"""The rays' paths and their inverse covariances, from counts or from line integrals."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.calibration.linearisation import CuppingCorrection
from spectralct.corrections.signals import LineIntegrals
from spectralct.spectral.base_model import Model, of_rays
from spectralct.tomography.geometry import evenly

# The Fisher matrices are computed in blocks of about so many rays, which bounds the temporary
# arrays. A block may always have this many views, because the core vectorises over the views.
RAYS_PER_BLOCK = 1 << 19
MIN_VIEWS_PER_BLOCK = 64
WHITENING_VIEWS = 24  # about so many views suffice for the mean Fisher matrix
# The eigenvalues of the normalised Fisher matrix are raised to this, about the precision of
# float32, so that the whitening stays finite for materials that the bins cannot separate.
MIN_EIGENVALUE = 1e-7
# A ray passes through the object if its depth exceeds a fraction of a high percentile of all
# depths. The fraction is low enough for tissue to count beside metal.
THICK_PERCENTILE = 90
OBJECT_FRACTION = 0.1

# The weight of a line integral follows its transmission. The line integrals are limited to this
# range for that purpose, because a file may give them in any unit.
WEIGHT_LINE_INTEGRALS = (-1, 12)
# The slope of the cupping correction is a finite difference over this fraction of the calibrated
# range. The lower limit prevents a division by zero.
CUPPING_STEP = 0.01
MIN_CUPPING_SLOPE = 1e-6


@dataclass(frozen=True, eq=False)
class Rays:
    """The data that are solved together: a slice of a fan or parallel beam, or a cone-beam scan.

    Attributes
    ----------
    paths
        The estimated paths, `[material, view, row, column]`, with the bad rays filled in.
    weights
        The inverse covariance of each ray's variables, up to one common factor. The first axis of
        `[entry, view, row, column]` runs over the lower triangle. A bad ray has zeros.
    mixing
        The matrix `[material, variable]` that converts variables to paths.
    scale
        Each material's typical attenuation, `[material]`.
    """

    paths: Array
    weights: Array
    mixing: Array
    scale: Array

    def depths(self, paths: Array) -> Array:
        """Combine paths `[material, ...]` to depths, or basis images to an attenuation."""
        return np.tensordot(self.scale.astype(np.float32), paths, 1)

    def variables(self, paths: Array) -> Array:
        """Convert paths or basis images `[material, ...]` to the variables."""
        return np.tensordot(np.linalg.inv(self.mixing).astype(np.float32), paths, 1)


def through_object(depths: Array) -> Array:
    """Return the mask of the rays that pass through the object."""
    return depths >= OBJECT_FRACTION * np.percentile(depths, THICK_PERCENTILE)


def _whitening(fisher: Array, materials: int) -> Array:
    """Return the mixing matrix that whitens the mean of the Fisher matrices `[entry, ray]`."""
    if not fisher.size:
        return np.eye(materials)
    # Each matrix is normalised before the mean, so that the brightest rays do not dominate.
    mean = np.zeros((materials, materials))
    mean[np.tril_indices(materials)] = np.mean(fisher / fisher[-1].astype(float), axis=1)
    norms = np.sqrt(np.diag(mean))
    eigenvalues, eigenvectors = np.linalg.eigh(mean / np.outer(norms, norms))
    spreads = 1 / np.sqrt(np.maximum(eigenvalues, MIN_EIGENVALUE) * np.median(fisher[-1]))
    return eigenvectors / norms[:, None] * spreads


def rays_of_counts(
    counts: Array, model: Model, paths_and_pilots: Array, threads: int | None
) -> Rays:
    """Weight the pooled estimates by the Fisher information of `counts` `[view, row, column, bin]`.

    `paths_and_pilots` is `[2 * material, view, row, column]`. The information is evaluated at the
    pilot estimates, which hardly depend on a ray's own noise. They are NaN for a bad ray.
    """
    paths, pilots = np.split(paths_and_pilots, 2)
    materials, views = paths.shape[:2]

    def fisher(part: slice, mixing: Array) -> Array:
        at = np.moveaxis(pilots[:, part], 0, -1)
        terms = of_rays(model, part).likelihood_terms(
            model.to_photons(counts[part]), at, mixing, np.ones(model.bins), threads
        )
        return np.nan_to_num(np.moveaxis(terms[..., 1 + materials :], -1, 0), copy=False)

    few = slice(0, views, max(views // WHITENING_VIEWS, 1))
    sample = fisher(few, np.eye(materials))
    is_typical = through_object(np.tensordot(model.scale, paths[:, few], 1)) & (sample[-1] > 0)
    mixing = _whitening(sample[:, is_typical], materials)
    weights = np.empty((len(sample), *paths.shape[1:]), np.float32)
    for part in evenly(views, max(RAYS_PER_BLOCK // paths[0, 0].size, MIN_VIEWS_PER_BLOCK)):
        weights[:, part] = fisher(part, mixing)
    return Rays(paths, weights, mixing, model.scale)


def rays_of_line_integrals(
    integrals: LineIntegrals, channel: int, cupping: CuppingCorrection | None
) -> Rays:
    """Return one channel of `integrals`, with the cupping correction applied if there is one.

    Each ray is weighted by its counts.
    """
    values, scale = integrals.values[channel], np.ones(1)
    weights = np.exp(-values.clip(*WEIGHT_LINE_INTEGRALS))
    if integrals.scatter is not None:  # the subtracted scatter has left its noise
        weights *= weights / (weights + integrals.scatter[channel])
    weights = weights * np.broadcast_to(integrals.air, integrals.values.shape)[channel]
    if cupping:
        # The correction multiplies the noise by its slope.
        step = CUPPING_STEP * cupping.largest
        corrected = cupping.correct(values)
        slopes = (cupping.correct(values + step) - corrected) / step
        weights /= np.maximum(slopes, MIN_CUPPING_SLOPE) ** 2
        values = corrected
        scale *= cupping.largest / cupping.correct(np.array([cupping.largest])).mean()
    weights = np.where(integrals.filled[channel], 0, weights)
    return Rays(values[None].astype(np.float32), weights[None].astype(np.float32), np.eye(1), scale)
