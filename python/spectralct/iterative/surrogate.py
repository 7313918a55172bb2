"""The prior, and a stand-in for the likelihood that needs no projection."""

import numpy as np

from spectralct import _core
from spectralct._checks import Array
from spectralct._runtime import context, thread_count
from spectralct.iterative.likelihood import dot
from spectralct.tomography.grid import Grid

# The prior's weight, and the differences below which it is quadratic. Both are in deviations of a
# voxel whose neighbours are known.
WEIGHT, ROUNDING = 0.45, 0.025
# Between these two differences its pull is eased by up to that share, so that faint details keep
# their contrast. Strong edges need all of it, or they overshoot.
FAINT, STRONG, RELIEF = 0.4, 20.0, 0.75
IN_PLANE = 2 + np.sqrt(2)  # the weights of a voxel's pairs there


class Prior:
    """A total variation that the images share. `certainty` is one over each voxel's deviation."""

    def __init__(self, certainty: Array, grid: Grid, strength: float, threads: int | None) -> None:
        self.certainty, self._context = certainty, context(threads)
        self.spares_edges = False
        self.between = min(grid.pixel / grid.spacing, 2) if len(certainty) > 1 else 0.0
        # Neighbouring slices share their noise too, so less does as much.
        self.weight = float(strength * WEIGHT * (IN_PLANE / (IN_PLANE + self.between)) ** 2)

    def __call__(self, images: Array) -> tuple[float, Array]:
        """The cost and its gradient."""
        cost, gradient = _core.variation(
            self._context,
            images,
            self.certainty,
            ROUNDING,
            FAINT,
            STRONG,
            RELIEF * self.spares_edges,
            self.between,
        )
        gradient *= self.weight
        return self.weight * cost, gradient

    def search(
        self,
        images: Array,
        pull: Array,
        direction: Array,
        parabola: tuple[float, float],
        step: float,
    ) -> tuple[float, Array, float, Array]:
        """The least along a line of its cost and a parabola, given by its slope and curvature.

        `pull` is its gradient at `images`. Gives the step, the images there, their cost and pull.
        """
        start = parabola[0] + dot(pull, direction)
        low, high, trials = (0.0, start), None, 6
        if start >= 0:
            return 0.0, images, *self(images)
        while True:
            cost, pull = self(moved := images + step * direction)
            slope = parabola[0] + step * parabola[1] + dot(pull, direction)
            if abs(slope) < -0.15 * start or not (trials := trials - 1):
                return step, moved, cost, pull
            other = low if slope > 0 or high is None else high
            low, high = (low, (step, slope)) if slope > 0 else ((step, slope), high)
            rise = (slope - other[1]) / (step - other[0])
            step = step - slope / rise if rise > 0 else 2 * step


class Surrogate:
    """Projecting and backprojecting is nearly a blur of 1 / frequency, between the certainties.

    That is corrected to agree with the true curvature along the last step, as in BFGS.
    """

    def __init__(self, prior: Prior, threads: int | None) -> None:
        self._prior, self._threads, certainty = prior, thread_count(threads), prior.certainty
        self._spread = np.divide(1, certainty, out=np.zeros_like(certainty), where=certainty > 0)
        z, y, x = np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in certainty.shape))
        frequency = np.sqrt(x**2 + y**2 + (0.5 / x.size) ** 2)
        self._blur = (np.sinc(x) * np.sinc(y)) ** 2 / (np.pi * frequency)
        cx, cy, cz = (np.cos(2 * np.pi * f) for f in (x, y, z))
        roughness = 2 * (2 - cx - cy) + 8**0.5 * (1 - cx * cy) + 2 * prior.between * (1 - cz)
        # The prior is far stiffer than this where the images are flat, and far softer at edges.
        self._inverse = 1 / (self._blur + prior.weight * roughness)
        self._terms: list[tuple[Array, float]] = []
        self.gain = 1.6

    def _filtered(self, images: Array, response: Array, around: Array) -> Array:
        from scipy import fft

        axes = (1, 2, 3) if len(response) > 1 else (2, 3)
        options = {"axes": axes, "overwrite_x": True, "workers": self._threads}
        waves = fft.dctn(images * around, **options)
        waves *= response
        filtered = fft.idctn(waves, **options)
        filtered *= around
        return filtered

    def _bend(self, change: Array) -> Array:
        bent = self._filtered(change, self.gain * self._blur, self._prior.certainty)
        for vector, factor in self._terms:
            bent += factor * dot(vector, change) * vector
        return bent

    def learn(self, step: Array, bent: Array | None) -> None:
        """`bent` is what that step truly added to the gradient, if that is known."""
        self._terms = []
        if bent is not None:
            own = self._bend(step)
            self._terms = [(own, -1 / dot(own, step)), (bent, 1 / dot(bent, step))]

    def descend(self, images: Array, gradient: Array, pull: Array, steps: int) -> Array:
        """Images nearer to its least with the prior, by conjugate gradients.

        `gradient` is the likelihood's, and `pull` the prior's.
        """
        gradient, direction, step = gradient.copy(), np.zeros_like(images), 0.2
        earlier, size = direction, np.inf
        for _ in range(steps):
            total = gradient + pull
            descent = self._filtered(total, self._inverse, self._spread)
            if not (own := dot(total, descent)) > 0:
                break
            direction *= max(own - dot(total, earlier), 0) / size
            direction -= descent
            earlier, size, bent = descent, own, self._bend(direction)
            parabola = dot(gradient, direction), dot(bent, direction)
            step, images, _, pull = self._prior.search(
                images, pull, direction, parabola, step or 0.2
            )
            gradient += step * bent
        return images
