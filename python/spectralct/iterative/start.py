"""The images that the solver starts from."""

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.likelihood import Likelihood
from spectralct.iterative.solver import Projector

OUTSIDE_STEPS = 12
WIDEST_STEP = 2  # in depth


def tamed(paths: Array, fits: Array, scale: Array) -> Array:
    """Paths [material, ...] that lie near their pools' fits. Behind metal, noise takes them far."""
    steps = paths - fits
    steps /= np.maximum(np.abs(np.tensordot(scale.astype(np.float32), steps, 1)) / WIDEST_STEP, 1)
    return np.asarray(fits + steps)


def continued_along_axis(images: Array) -> Array:
    """In [material, slice, row, column], each NaN takes the nearest value above or below, or 0."""
    known = ~np.isnan(images[0])
    first, last = known.argmax(axis=0), len(known) - 1 - known[::-1].argmax(axis=0)
    nearest = np.arange(len(known))[:, None, None].clip(first, last)
    return np.nan_to_num(np.take_along_axis(images, nearest[None], axis=1), copy=False)


def smoothed(images: Array, rays: Likelihood, scale: Array) -> Array:
    """The variables, with their spectral part so smooth that its noise leaves the model linear."""
    from scipy.ndimage import gaussian_filter

    variables = np.tensordot(np.linalg.inv(rays.mixing).astype(np.float32), images, 1)
    unit = (rays.typical / np.linalg.norm(rays.typical)).astype(np.float32)
    quiet = np.multiply.outer(unit, np.tensordot(unit, variables, 1))
    noise = np.abs(scale[:, None] * rays.mixing).max()  # of a ray's depths
    width = np.clip(2 * np.sqrt(noise), 0.7, 12)
    rest = gaussian_filter(variables - quiet, width, axes=(2, 3))
    return gaussian_filter(quiet, 0.5, axes=(2, 3)) + rest


def outside_matter(inside: Array, depths: Array, outside: Array, projector: Projector) -> Array:
    """What lies under the mask `outside`, to explain the depths that `inside` leaves over.

    It is found by expectation maximisation, which keeps it positive and smooth.
    """
    left = np.maximum(depths - projector.forward(inside), 0)
    matter = np.broadcast_to(outside, inside.shape).astype(np.float32)
    seen = np.maximum(projector.back(np.ones_like(depths)), 1e-9)
    for _ in range(OUTSIDE_STEPS):
        matter *= projector.back(left / np.maximum(projector.forward(matter), 1e-6)).clip(0) / seen
    return matter
