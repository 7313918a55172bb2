"""The least of the likelihood's and the prior's costs together.

Each iteration projects and backprojects once. Between those it takes many cheap steps on the
surrogate, which settle the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct.iterative.likelihood import Likelihood, dot
from spectralct.iterative.surrogate import Prior, Surrogate
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid
from spectralct.tomography.projection import backproject, project

TOLERANCE = 1.5e-3  # of the cost's fall in an iteration, for each unknown
MOST_ITERATIONS = 100
CLEAN = 5  # times that: from there, a quick descent has rid the images of noise and streaks
RENEWAL = 4  # iterations that a parabola serves
# After so many iterations it is the prior that holds the images back, as beside metal or in a
# mixture that the bins hardly see. Its steps then grow in number, up to that many times.
PATIENCE, MOST_EFFORT = 5, 4

Show = Callable[[str], None]


@dataclass(frozen=True)
class Convergence:
    falls: tuple[float, ...]
    """Of the cost in each iteration, in units of the fall at which it stops."""
    converged: bool


@dataclass(frozen=True)
class Projector:
    geometry: Geometry
    grid: Grid
    threads: int | None

    def forward(self, images: Array) -> Array:
        return np.ascontiguousarray(project(images, self.geometry, self.grid, threads=self.threads))

    def back(self, projections: Array) -> Array:
        return backproject(projections, self.geometry, self.grid, threads=self.threads)

    def certainty(self, information: Array, field: Array) -> Array:
        """One over the deviation of each voxel in the field, were all the others known."""
        seen, rooted = self.back(np.array([information > 0, np.sqrt(information)], np.float32))
        certainty = rooted * np.sqrt(self.grid.pixel / np.maximum(seen, 1e-3 * seen.max()))
        # Where few photons pass, as in metal, the prior must still hold the voxels together.
        least = 0.5 * np.percentile(certainty[seen >= 0.5 * seen.max()], 20)
        return np.maximum(certainty, least, dtype=np.float32) * field


class Solver:
    def __init__(
        self,
        rays: Likelihood,
        projector: Projector,
        images: Array,
        projections: Array,
        certainty: Array,
        strength: float,
    ) -> None:
        """`images` are the variables to start from. Voxels without any certainty stay."""
        self._rays, self._projector = rays, projector
        self.images, self._projections = images, projections
        strength *= max(len(images), 2) ** 0.5  # as the length of the noise's differences grows
        self._prior = Prior(certainty, projector.grid, strength, projector.threads)
        self._surrogate = Surrogate(self._prior, projector.threads)
        self._penalty, self._pull = self._prior(images)
        self._limit = TOLERANCE * len(images) * np.count_nonzero(certainty)
        self._inner = int(np.clip(projector.geometry.views // 50, 6, 12))  # as long as projecting
        self._last: tuple[Array, Array, float] | None = None  # a step, its gradient and curvature

    def _iterate(self, steps: int) -> float:
        """With so many steps on the surrogate. Gives the fall of the cost."""
        rays, surrogate, before = self._rays, self._surrogate, self._penalty
        gradient = self._projector.back(rays.slopes)
        if self._last:
            taken, earlier, curvature = self._last
            bent = gradient - earlier  # a renewal changes the gradient too
            surrogate.learn(
                taken, bent if curvature / 2 < dot(bent, taken) < 2 * curvature else None
            )
        direction = surrogate.descend(self.images, gradient, self._pull, steps) - self.images
        change = self._projector.forward(direction)
        bent = rays.bend(change)
        slope, curvature = dot(rays.slopes, change), dot(bent, change)
        step, self.images, self._penalty, self._pull = self._prior.search(
            self.images, self._pull, direction, (slope, curvature), 1.0
        )
        self._projections += step * change
        rays.slopes += step * bent
        self._last = step * direction, gradient, step**2 * curvature
        surrogate.gain *= (0.9 / min(max(step, 0.25), 4)) ** 0.5
        return before - self._penalty - step * (slope + step * curvature / 2)

    def _spare_edges(self) -> None:
        """Only now, since that prior is not convex, and would keep the first images' streaks."""
        self._prior.spares_edges = True
        self._penalty, self._pull = self._prior(self.images)

    def run(self, show: Show, slack: float) -> Convergence:
        """It stops at `slack` times the tolerance."""
        falls: list[float] = []
        first = 0
        while len(falls) < MOST_ITERATIONS:
            if len(falls) % RENEWAL == 1:
                self._rays.renew(self._projections)
            steps = int(self._inner * np.clip(len(falls) / PATIENCE, 1, MOST_EFFORT))
            falls.append(self._iterate(steps) / (slack * self._limit))
            show(f"iteration {len(falls)}: the cost fell by {falls[-1]:.3g}, and stops at 1")
            if not self._prior.spares_edges:
                if falls[-1] < 1 or (len(falls) > 1 and falls[-1] < min(CLEAN, falls[-2] / 2.5)):
                    self._spare_edges()
                    first = len(falls)
            elif len(falls) >= first + 2 and np.mean(falls[-2:]) < 1:
                return Convergence(tuple(falls), True)
        return Convergence(tuple(falls), False)
