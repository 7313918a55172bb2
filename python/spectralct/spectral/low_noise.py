"""Less noise in every map: fine detail from the quietest weighting, and the rest smoothed.

Basis images have anti-correlated noise. The weighting with the least noise for a given response to
water has noise that is independent of the spectral remainder's, so it can guide that remainder's
smoothing without leaking noise back in.
"""

import numpy as np

from spectralct import _core
from spectralct._checks import Array
from spectralct._runtime import context

# Lengths are in grains of the noise, which are single pixels unless those are finer than the rays.
RADIUS = 7
SPREAD = 4.0  # the standard deviation of the smoothing weights
EDGE_BLUR = 0.8  # calms the image in which edges are looked for
RIDGE = 0.3  # in the guide's noise variance: damps the slope that is fitted to noise alone


def _quietest(covariance: Array, water: Array) -> Array:
    """The weights [..., material] with the least variance that give water the value 1."""
    size = np.trace(covariance, axis1=-2, axis2=-1)[..., None, None]
    safe = covariance / np.where(size > 0, size, 1) + 1e-6 * np.eye(len(water))
    weights = np.linalg.solve(safe, water[:, None])[..., 0]
    return weights / (weights @ water)[..., None]


def reduce_noise(
    images: Array, covariance: Array, water: Array, grain: float, threads: int | None
) -> Array:
    """From images [material, row, column] and their covariance [row, column, material, material].

    `water` is water's basis coefficients. All three are in units that make the materials alike.
    `grain` is in pixels.
    """
    from scipy.ndimage import gaussian_filter

    local = _quietest(covariance, water)
    matter = np.einsum("ijm,mij->ij", local, images) > 0.5
    overall = np.median(local[matter] if matter.any() else local.reshape(-1, len(water)), axis=0)
    guide = np.einsum("m,mij->ij", overall / (overall @ water), images)
    variance = np.einsum("ijlm,l,m->ij", covariance, overall, overall)
    noise = np.sqrt(np.maximum(variance, 1e-12))
    if matter.any():  # a real detector can be noisier than its model
        seen = (guide - gaussian_filter(guide, 3 * grain))[matter] / noise[matter]
        noise *= max(1.48 * np.median(np.abs(seen)), 1)

    size, radius = images.shape[-1], round(RADIUS * grain)
    layers = np.array(
        [gaussian_filter(guide, EDGE_BLUR * grain), guide, noise, *images], np.float32
    )
    margins = ((0, 0), (radius, radius), (radius, radius + -size % _core.PADDING))
    padded = np.pad(layers, margins, mode="edge")
    smooth = _core.smooth(context(threads), padded, radius, SPREAD * grain, RIDGE)[..., :size]
    detail = np.einsum("ijm,mij->ij", local, images - smooth)
    return smooth + water[:, None, None] * detail
