"""The iterations that minimise the sum of the data term and the prior.

The method is an inexact proximal quasi-Newton method. Each iteration backprojects once for the
gradient of the data term. It then takes several cheap inner steps on the prior plus a quadratic
surrogate of the data term, which need no projection. Their result is a search direction. One
forward projection of that direction gives the data term along it, and a line search sets the step.

References
----------
J. D. Lee, Y. Sun and M. A. Saunders, "Proximal Newton-type methods for minimizing composite
functions", SIAM Journal on Optimization 24(3), 1420-1443 (2014).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.misfit import Misfit
from spectralct.iterative.prior import Prior
from spectralct.iterative.surrogate import Surrogate
from spectralct.tomography.projection import Projector

# The solver has converged when an iteration lowers the cost, for each unknown, by less than this
# times the prior's `contrast`. ROI means are then within 2 HU of those at the minimum. A change of
# 2 HU alters the cost less in a noisy scan, which is why the tolerance follows the contrast.
TOLERANCE = 5e-6
# The cost of a volume keeps falling at its ends, which few rays cross, after the rest has settled.
VOLUME_TOLERANCE = 2e-5
MAX_ITERATIONS = 200  # twice as many as a scan needs whose metal stops the beam

Show = Callable[[str], None]  # receives each progress line


@dataclass(frozen=True)
class Convergence:
    """The record of one run of the iterative solver, on a slice or a volume.

    Attributes
    ----------
    falls : tuple of float
        The decrease of the cost in each iteration, divided by the convergence tolerance. The length
        is the number of iterations. The solver stops at the first value below 1.
    converged : bool
        False if the solver stopped at its limit of 200 iterations instead.
    """

    falls: tuple[float, ...]
    converged: bool


def minimise(
    misfit: Misfit,
    prior: Prior,
    surrogate: Surrogate,
    projector: Projector,
    images: Array,
    show: Show,
) -> tuple[Array, Convergence]:
    """Iterate from `images` `[variable, slice, row, column]`, whose data term is `misfit`.

    Voxels whose certainty is zero keep their first values.
    """
    tolerance = TOLERANCE if len(prior.certainty) == 1 else VOLUME_TOLERANCE
    tolerance *= max(prior.contrast, 1) * len(images) * np.count_nonzero(prior.certainty)
    prior_cost, prior_gradient = prior(images)
    cost = misfit.cost() + prior_cost
    falls: list[float] = []
    while len(falls) < MAX_ITERATIONS:
        direction = surrogate.direction(images, projector.back(misfit.gradient()), prior_gradient)
        misfit.aim(projector.forward(direction))
        step, images, prior_cost, prior_gradient = prior.line_search(
            images, prior_gradient, direction, misfit.slope, first_step=1.0
        )
        misfit.advance(step)
        surrogate.took(step)
        cost, cost_before = misfit.cost() + prior_cost, cost
        falls.append(float((cost_before - cost) / tolerance))
        show(f"iteration {len(falls)}: the cost fell by {falls[-1]:,.1f} times the tolerance")
        if falls[-1] < 1:
            break
    return images, Convergence(tuple(falls), falls[-1] < 1)
