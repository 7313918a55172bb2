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
RENEWAL = 4  # iterations that a parabola serves, while it proves right
STALLED = 100  # the surrogate's gain, when the cost stops falling only because the steps are cut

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
        # Where few rays pass, the prior must still hold the voxels together.
        least = 0.2 * np.percentile(certainty[seen >= 0.5 * seen.max()], 20)
        return np.maximum(certainty, least, dtype=np.float32) * field


class Solver:
    def __init__(
        self,
        rays: Likelihood,
        depths: Array,
        projector: Projector,
        images: Array,
        field: Array,
        strength: float,
    ) -> None:
        """`images` are the variables to start from, and `field` masks the voxels that are free."""
        self._rays, self._projector, self.images = rays, projector, images
        self._projections = projector.forward(images)
        rays.renew(self._projections)
        self._misfit = rays.temper(depths, projector.grid.size)
        certainty = projector.certainty(rays.information(), field)
        strength *= max(len(images), 2) ** 0.5  # as the length of the noise's differences grows
        self._prior = Prior(certainty, projector.grid, strength, projector.threads)
        self._surrogate = Surrogate(self._prior, projector.threads)
        self._penalty, self._pull = self._prior(images)
        self._limit = TOLERANCE * len(images) * np.count_nonzero(certainty)
        self._inner = int(np.clip(projector.geometry.views // 50, 6, 12))  # as long as projecting
        self._last: tuple[Array, Array, float] | None = None  # a step, its gradient and curvature
        self._checked = images, self._cost

    @property
    def _cost(self) -> float:
        return self._misfit + self._penalty

    def _iterate(self) -> None:
        rays, surrogate = self._rays, self._surrogate
        gradient = self._projector.back(rays.slopes)
        if self._last:
            taken, earlier, curvature = self._last
            bent = gradient - earlier  # a renewal changes the gradient too
            surrogate.learn(
                taken, bent if curvature / 2 < dot(bent, taken) < 2 * curvature else None
            )
        direction = surrogate.descend(self.images, gradient, self._pull, self._inner) - self.images
        change = self._projector.forward(direction)
        bent = rays.bend(change)
        slope, curvature = dot(rays.slopes, change), dot(bent, change)
        step, self.images, self._penalty, self._pull = self._prior.search(
            self.images, self._pull, direction, (slope, curvature), 1.0
        )
        self._misfit += step * (slope + step * curvature / 2)
        self._projections += step * change
        rays.slopes += step * bent
        self._last = step * direction, gradient, step**2 * curvature
        surrogate.gain *= (0.9 / min(max(step, 0.25), 4)) ** 0.5

    def _renew(self) -> bool:
        """Whether the parabola held. If the cost has truly risen, the images go back."""
        (images, before), expected = self._checked, self._cost
        self._misfit = self._rays.renew(self._projections)
        held = abs(self._cost - expected) < 0.1 * (before - expected) + self._limit / 2
        for kept in (0.3, 0.3, 0.3, 0):
            if self._cost <= before + self._limit:
                break
            self.images = images + kept * np.nan_to_num(self.images - images)
            self._last = None
            self._projections = self._projector.forward(self.images)
            self._misfit = self._rays.renew(self._projections)
            self._penalty, self._pull = self._prior(self.images)
        self._checked = self.images, self._cost
        return bool(held)

    def _spare_edges(self) -> None:
        """Only now, since that prior is not convex, and would keep the first images' streaks."""
        self._prior.spares_edges = True
        self._penalty, self._pull = self._prior(self.images)
        self._checked = self.images, self._cost

    def run(self, show: Show, slack: float) -> Convergence:
        """It stops at `slack` times the tolerance."""
        falls: list[float] = []
        due, first = 1, 0
        while len(falls) < MOST_ITERATIONS:
            before = self._cost
            self._iterate()
            falls.append((before - self._cost) / (slack * self._limit))
            show(f"iteration {len(falls)}: the cost fell by {falls[-1]:.3g}, and stops at 1")
            if due <= len(falls):
                held = self._renew()
                due = len(falls) + (RENEWAL if held else 1)
            if not self._prior.spares_edges:
                if falls[-1] < 1 or (len(falls) > 1 and falls[-1] < min(CLEAN, falls[-2] / 2.5)):
                    self._spare_edges()
                    first = len(falls)
            elif len(falls) >= first + 2 and np.mean(falls[-2:]) < 1:
                return Convergence(tuple(falls), self._surrogate.gain < STALLED)
        return Convergence(tuple(falls), False)
