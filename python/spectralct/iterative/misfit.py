"""The data term of the cost: a robust, weighted least-squares misfit to the rays' paths.

References
----------
R. Zhang, J.-B. Thibault, C. A. Bouman, K. D. Sauer and J. Hsieh, "Model-based iterative
reconstruction for dual-energy X-ray CT using a joint quadratic likelihood model", IEEE Transactions
on Medical Imaging 33(1), 117-134 (2014).
"""

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.weights import multiply, ray_products

# A ray's cost is quadratic up to about so many standard deviations, and linear beyond. Rays that no
# image can explain, such as those that graze metal, then cause fewer streaks.
OUTLIER_THRESHOLD = 2


class Misfit:
    """The data term at the current images, and along a line through them.

    `residuals` are the images' projections minus the data, `[variable, view, row, column]`.
    """

    def __init__(self, residuals: Array, weights: Array) -> None:
        self._residuals = residuals
        self._weights = weights
        self._weighted = multiply(weights, residuals)
        self._squares = ray_products(residuals, self._weighted)  # each ray's chi squared

    def cost(self) -> float:
        return float(np.sum(_growth(self._squares) - 1, dtype=float)) * OUTLIER_THRESHOLD**2

    def gradient(self) -> Array:
        """Return the gradient with respect to the projections."""
        return self._weighted / _growth(self._squares)

    def aim(self, direction: Array) -> None:
        """Choose the change of the projections that `slope` and `advance` refer to."""
        self._direction = direction
        self._weighted_direction = multiply(self._weights, direction)
        self._linear = ray_products(direction, self._weighted)
        self._quadratic = ray_products(direction, self._weighted_direction)

    def slope(self, step: float) -> float:
        """Return the derivative of the cost with respect to the step, at that step."""
        slopes = self._linear + step * self._quadratic
        slopes /= _growth(self._squares + step * (self._linear + slopes))
        return float(slopes.sum(dtype=float))

    def advance(self, step: float) -> None:
        self._residuals += step * self._direction
        self._weighted += step * self._weighted_direction
        self._squares = ray_products(self._residuals, self._weighted)
        del self._direction, self._weighted_direction, self._linear, self._quadratic


def _growth(squares: Array) -> Array:
    """Return sqrt(1 + chi² / threshold²), from which the pseudo-Huber loss and its slope follow."""
    return np.sqrt(1 + np.maximum(squares, 0) / OUTLIER_THRESHOLD**2)
