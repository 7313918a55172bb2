"""A quadratic surrogate of the data term that needs no projection, and its minimisation.

A projection followed by a backprojection is nearly a convolution whose frequency response is
1 / frequency. With the rays' weights, the data term's Hessian is nearly that filter, with a
multiplication by a small matrix in each voxel before and after it. Fessler and Booth use this form
for preconditioning. One BFGS update makes the surrogate's Hessian agree with the true one along the
last step. The surrogate affects the speed of the solver, but not the minimum that it approaches.

References
----------
J. A. Fessler and S. D. Booth, "Conjugate-gradient preconditioning methods for shift-variant PET
image reconstruction", IEEE Transactions on Image Processing 8(5), 688-699 (1999).

J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, Springer (2006), for nonlinear
conjugate gradients and BFGS.
"""

from functools import partial

import numpy as np

from spectralct._checks import Array
from spectralct._runtime import thread_count
from spectralct.iterative.prior import Prior, dot

# The first trial of the first inner line search. The value is empirical. Each later search starts
# from the step that the previous search found.
FIRST_INNER_STEP = 0.2
# The inner steps end when the gradient has shrunk to this fraction. More steps would cost more time
# than they save in projections.
INNER_TOLERANCE = 0.2
MAX_INNER_STEPS = 40


def _line(intercept: float, slope: float, at: float) -> float:
    return intercept + slope * at


class Surrogate:
    """The approximate Hessian of the data term, and a preconditioner that includes the prior.

    `roots` is `[variable, variable, slice, row, column]`. Each voxel's matrix R is such that R Rᵀ
    is that voxel's own block of the data term's Hessian.
    """

    def __init__(self, prior: Prior, roots: Array, threads: int | None) -> None:
        self._prior = prior
        self._roots = roots
        self._threads = thread_count(threads)
        certainty = prior.certainty
        self._sigma = np.divide(1, certainty, out=np.zeros_like(certainty), where=certainty > 0)
        # The frequencies of the discrete cosine transform, in cycles per voxel. The lowest non-zero
        # frequency is added in quadrature, which keeps 1 / frequency finite.
        z, y, x = np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in certainty.shape))
        frequency = np.sqrt(x**2 + y**2 + (0.5 / x.size) ** 2)
        self._data_response = (np.sinc(x) * np.sinc(y)) ** 2 / (np.pi * frequency)
        # The preconditioner takes the prior for a quadratic penalty on the same pairs of voxels.
        # The true prior has far more curvature where the images are flat, and far less at edges.
        cx, cy, cz = (np.cos(2 * np.pi * f) for f in (x, y, z))
        laplacian = 2 * (2 - cx - cy) + 8**0.5 * (1 - cx * cy) + 2 * prior.axial_weight * (1 - cz)
        self._preconditioner = 1 / (self._data_response + prior.weight * laplacian)
        self._bfgs_terms: list[tuple[Array, float]] = []  # each adds factor * outer(vector, vector)
        # The last step, and the data term's gradient before it.
        self._change = self._gradient = np.zeros(roots.shape[1:], np.float32)

    def _filter(self, images: Array, response: Array) -> Array:
        """Apply a frequency response to `images`, which are overwritten."""
        from scipy import fft

        axes = (1, 2, 3) if len(response) > 1 else (2, 3)
        options = {"axes": axes, "overwrite_x": True, "workers": self._threads}
        spectrum = fft.dctn(images, **options)
        spectrum *= response
        return fft.idctn(spectrum, **options)

    def _hessian_product(self, change: Array) -> Array:
        product = np.einsum("ji...,j...->i...", self._roots, change)
        product = self._filter(product, self._data_response)
        product = np.einsum("ij...,j...->i...", self._roots, product)
        for vector, factor in self._bfgs_terms:
            product += factor * dot(vector, change) * vector
        return product

    def took(self, step: float) -> None:
        """Record the step that the outer line search took along the last direction."""
        self._change = step * self._change

    def _update(self, gradient: Array) -> None:
        """Replace the BFGS update with that for the last step, which led to this data gradient."""
        gradient_change = gradient - self._gradient
        self._gradient, self._bfgs_terms = gradient, []
        if (curvature := dot(gradient_change, self._change)) > 0:
            predicted = self._hessian_product(self._change)
            self._bfgs_terms = [
                (predicted, -1 / dot(predicted, self._change)),
                (gradient_change, 1 / curvature),
            ]

    def direction(self, images: Array, data_gradient: Array, prior_gradient: Array) -> Array:
        """Return a change of the images that roughly minimises the surrogate plus the prior.

        The method is preconditioned nonlinear conjugate gradients, with the non-negative form of
        the Polak-Ribiere coefficient. Both gradients are those at `images`.
        """
        self._update(data_gradient)
        data_gradient = data_gradient.copy()
        direction = previous = np.zeros_like(images)  # `previous` is a preconditioned gradient
        moved, step, first_norm, previous_norm = images, FIRST_INNER_STEP, 0.0, np.inf
        for _ in range(MAX_INNER_STEPS):
            gradient = data_gradient + prior_gradient
            preconditioned = self._filter(gradient * self._sigma, self._preconditioner)
            preconditioned *= self._sigma
            norm = dot(gradient, preconditioned)  # squared, in the preconditioner's metric
            first_norm = first_norm or norm
            if not norm > INNER_TOLERANCE**2 * first_norm:
                break
            direction *= max(norm - dot(gradient, previous), 0) / previous_norm
            direction -= preconditioned
            previous, previous_norm = preconditioned, norm
            gradient_change = self._hessian_product(direction)
            slope = partial(_line, dot(data_gradient, direction), dot(gradient_change, direction))
            step, moved, _, prior_gradient = self._prior.line_search(
                moved, prior_gradient, direction, slope, step or FIRST_INNER_STEP
            )
            data_gradient += step * gradient_change
        self._change = moved - images
        return self._change
