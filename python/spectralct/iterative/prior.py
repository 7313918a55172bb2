"""The regularisation: a convex penalty on the differences between neighbouring voxels.

Each pair of voxels is penalised by the norm of their difference over all variables, so an edge that
one variable shows is preserved in the others, as in vectorial total variation. The differences are
measured in standard deviations of a voxel, so one strength suits every dose.
`cpp/iterative/variation.hpp` gives the formula.

References
----------
X. Bresson and T. F. Chan, "Fast dual minimization of the vectorial total variation norm and
applications to color image processing", Inverse Problems and Imaging 2(4), 455-484 (2008).

P. Charbonnier, L. Blanc-Féraud, G. Aubert and M. Barlaud, "Deterministic edge-preserving
regularization in computed imaging", IEEE Transactions on Image Processing 6(2), 298-311 (1997).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spectralct import _core
from spectralct._checks import Array, positive
from spectralct._errors import unknown
from spectralct._runtime import context
from spectralct.tomography.grid import Grid


class Penalty(NamedTuple):
    """The parameters of the pseudo-Huber penalty, at a strength of 1."""

    weight: float
    # The penalty is quadratic below a threshold, and linear above. The threshold has two parts:
    threshold: float  # in standard deviations of a voxel
    texture: float  # as a fraction of the object's attenuation; it matters only at high doses


# The values are empirical. Those of "huber" keep the texture of a brain, which is about 3 HU
# between neighbouring voxels. Those of "tv" make uniform regions flat.
PRIORS = {"huber": Penalty(0.27, 0.045, 0.0025), "tv": Penalty(0.35, 0.025, 0.0)}

# With this power on the strength, halving the strength at most doubles the noise of "huber".
STRENGTH_EXPONENT = 0.75

# The summed weights of a voxel's pairs within a slice: 1 along a row, 1 along a column, and
# 1 / sqrt(2) along each of the two diagonals.
IN_PLANE_WEIGHT = 2 + np.sqrt(2)
# A pair in adjacent slices is weighted by the pixel size over the slice spacing. This limit keeps
# very thin slices from dominating the prior.
MAX_AXIAL_WEIGHT = 2

# The line search ends when the slope has shrunk to this fraction of its first magnitude, or after
# so many evaluations of the prior. Conjugate gradients need only an approximate minimum.
LINE_SEARCH_TOLERANCE = 0.15
MAX_LINE_SEARCH_TRIALS = 6


def dot(first: Array, second: Array) -> float:
    """Return the inner product of two arrays, with the rows' sums added in double precision."""
    return float(np.vecdot(first, second).sum(dtype=float))


@dataclass(frozen=True)
class Regularisation:
    """The user's choice of a prior and its strength."""

    penalty: Penalty
    strength: float

    @classmethod
    def of(cls, prior: str, strength: float) -> "Regularisation":
        """Check the two options."""
        if str(prior).lower() not in PRIORS:
            raise unknown("prior", prior, PRIORS)
        return cls(PRIORS[str(prior).lower()], positive(strength, "strength"))


class Prior:
    """The penalty on images `[variable, slice, row, column]`.

    `certainty` is `[slice, row, column]`. `contrast` is the object's typical value, as a multiple
    of a typical voxel's standard deviation.
    """

    def __init__(
        self,
        choice: Regularisation,
        certainty: Array,
        contrast: float,
        variables: int,
        grid: Grid,
        threads: int | None,
    ) -> None:
        self.certainty = certainty
        self.contrast = contrast
        self._context = context(threads)
        self.axial_weight = 0.0  # of a pair in adjacent slices, relative to a pair along a row
        if len(certainty) > 1:
            self.axial_weight = min(grid.pixel / grid.spacing, MAX_AXIAL_WEIGHT)
        # Smoothing between the slices also lowers the noise, so a volume needs a smaller weight.
        in_plane_fraction = IN_PLANE_WEIGHT / (IN_PLANE_WEIGHT + self.axial_weight)
        # The norm of the noise grows as the square root of the number of variables. One channel
        # gets the weight of two variables, since it is about as noisy as their synthetic HU.
        noise_norm = max(variables, 2) ** 0.5
        penalty = choice.penalty
        strength = choice.strength**STRENGTH_EXPONENT
        self.weight = float(strength * penalty.weight * noise_norm * in_plane_fraction**2)
        self.threshold = float(np.hypot(penalty.threshold, penalty.texture * contrast))

    def __call__(self, images: Array) -> tuple[float, Array]:
        """Return the prior's cost and its gradient."""
        cost, gradient = _core.variation(
            self._context, images, self.certainty, self.threshold, self.axial_weight
        )
        gradient *= self.weight
        return self.weight * cost, gradient

    def line_search(
        self,
        images: Array,
        gradient: Array,
        direction: Array,
        data_slope: Callable[[float], float],
        first_step: float,
    ) -> tuple[float, Array, float, Array]:
        """Minimise the prior plus a data term along `direction`, by the secant method.

        `gradient` is the prior's gradient at `images`, and `data_slope` gives the data term's
        derivative at any step. The result is the step, the new images, and the prior's cost and
        gradient there. The step is zero if the direction does not descend.
        """
        first_slope = data_slope(0.0) + dot(gradient, direction)
        if first_slope >= 0:
            return 0.0, images, *self(images)
        # The latest (step, slope) on each side of the minimum.
        before = (0.0, first_slope)
        beyond = None
        step = first_step
        trials = 0
        while True:
            moved = images + step * direction
            cost, gradient = self(moved)
            slope = data_slope(step) + dot(gradient, direction)
            trials += 1
            is_flat = abs(slope) < -LINE_SEARCH_TOLERANCE * first_slope
            if is_flat or trials == MAX_LINE_SEARCH_TRIALS:
                return step, moved, cost, gradient
            other_step, other_slope = before if slope > 0 or beyond is None else beyond
            if slope > 0:
                beyond = (step, slope)
            else:
                before = (step, slope)
            curvature = (slope - other_slope) / (step - other_step)
            step = step - slope / curvature if curvature > 0 else 2 * step
