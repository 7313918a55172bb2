"""The cost of all rays, as a parabola in their paths that is renewed now and then."""

from collections.abc import Sequence

import numpy as np

from spectralct._checks import Array
from spectralct.corrections.dead import sampled
from spectralct.iterative.rays import Measured

# Pixels cannot follow an object exactly. So a ray errs by this share of a pixel's attenuation,
PIXEL_ERROR = 0.25
# and one that grazes an edge also by this share of its line's bend, up to that many variances.
EDGE_ERROR, MOST_DOUBT = 0.2, 8
# A ray counts at most this many times a usual one through the object. Those in air would
# otherwise slow the solver tenfold, and add nothing.
MOST_WEIGHT = 3


def dot(one: Array, other: Array) -> float:
    return float(np.vecdot(one, other).sum(dtype=float))


class Likelihood:
    """Its variables are mixtures of the materials whose noise is alike and independent.

    Arrays are [variable or material, view, row, column].
    """

    def __init__(
        self,
        blocks: Sequence[Measured],
        depths: Array,
        make_up: Array,
        offsets: Array | None,
        threads: int | None,
    ) -> None:
        """`make_up` [material] times `depths` [view, row, column] are roughly the paths.

        `offsets` [material, row, column] are added to those of every view.
        """
        self._blocks = [x for block in blocks for x in block.parts(depths.shape[-1])]
        self._offsets, self._threads, count = offsets, threads, len(make_up)
        self._pairs = np.tril_indices(count)
        noise = np.median([x.excess_noise() for x in blocks], axis=0)
        self._precisions = 1 / np.clip(noise, np.median(noise) / 10, np.median(noise) * 10)
        self._deep = float(np.percentile(sampled(depths), 90))
        self.mixing = self._whitening(depths, make_up)
        """[material, variable]: in a usual ray through the object, each has a variance of 1.

        The last is the one that attenuates most, and the others are spectral.
        """
        self.typical = np.linalg.solve(self.mixing, make_up)
        """[variable], for a depth of one."""
        self._ranges = blocks[0].linear_ranges(self.mixing)[:-1, None, None, None].astype("f4")
        self._anchors: Array | None = None
        self.slopes = np.empty((count, *depths.shape), np.float32)
        self._curvatures = np.empty((len(self._pairs[0]), *depths.shape), np.float32)
        self._trust, self._costs = np.ones_like(depths), np.empty_like(depths)

    def _whitening(self, depths: Array, make_up: Array) -> Array:
        count, found = len(make_up), []
        for block in self._blocks:
            some = block.part(slice(0, block.window.shape[0], max(len(depths) // 24, 1)))
            own = depths[some.window.views, some.window.rows]
            terms = some.terms(
                own[..., None] * make_up, np.eye(count), self._precisions, self._threads
            )
            found.append(terms[(own >= 0.3 * self._deep) & (terms[..., -1] > 0), 1 + count :])
        if not len(lower := np.concatenate(found).astype(float)):
            return np.eye(count)
        fisher = np.zeros((count, count))
        fisher[self._pairs] = (lower / lower[:, -1:]).mean(axis=0) * np.median(lower[:, -1])
        sizes = np.sqrt(np.diag(fisher))
        strengths, directions = np.linalg.eigh(fisher / np.outer(sizes, sizes))
        return directions / sizes[:, None] / np.sqrt(np.maximum(strengths, 1e-7))

    def temper(self, depths: Array, pixels: int) -> float:
        """Lowers the rays' weights, for a grid so many pixels wide, and gives their cost then."""
        from scipy.ndimage import uniform_filter1d

        bends = np.zeros_like(depths)
        bends[..., 1:-1] = np.diff(depths, 2)
        squares = np.outer(self.typical, self.typical) * (2 - np.eye(len(self.typical)))
        of_depth = np.tensordot(squares[self._pairs].astype(np.float32), self._curvatures, 1)
        of_depth = np.maximum(of_depth, 0)
        at_edges = of_depth * uniform_filter1d((EDGE_ERROR * bends) ** 2, 3)
        at_edges = np.maximum(at_edges - 4 * np.median(sampled(at_edges)), 0)  # less the noise
        trust = 1 / (1 + of_depth * (PIXEL_ERROR * self._deep / pixels) ** 2)
        trust /= 1 + np.minimum(trust * at_edges, MOST_DOUBT)
        weights = self.information() * trust
        inside = sampled(weights)[(sampled(depths) >= 0.3 * self._deep) & (sampled(weights) > 0)]
        if inside.size:
            trust /= 1 + weights / (MOST_WEIGHT * np.median(inside))
        self._trust = trust
        self._curvatures *= trust
        self.slopes *= trust
        return dot(self._costs, trust)

    def information(self) -> Array:
        """[view, row, column]: each ray's, on average over the variables."""
        diagonal = np.flatnonzero(self._pairs[0] == self._pairs[1])
        return sum(self._curvatures[i] for i in diagonal) / np.float32(len(diagonal))

    def _beyond(self, projections: Array, at: tuple[slice, slice]) -> Array:
        """How far the spectral variables lie outside their linear ranges about the first ones.

        A mixture that the bins hardly see is still very transparent at some energy. There the true
        cost is a wall, far within that mixture's noise, which would halt every step.
        """
        if self._anchors is None:
            self._anchors = projections[:-1].copy()
        beyond = np.zeros_like(projections[:, *at])
        moved = projections[:-1, *at] - self._anchors[:, *at]
        beyond[:-1] = moved - moved.clip(-self._ranges, self._ranges)
        return beyond

    def renew(self, projections: Array) -> float:
        """Lays the parabola at these, or as near as `_beyond` allows, and gives their cost."""
        count, extra = len(projections), 0.0
        for block in self._blocks:
            at = block.window.views, block.window.rows
            beyond = self._beyond(projections, at)
            paths = np.einsum("vijk,mv->ijkm", projections[:, *at] - beyond, self.mixing, order="C")
            if self._offsets is not None:
                paths += np.moveaxis(self._offsets[:, at[1]], 0, -1)
            terms = block.terms(paths, self.mixing, self._precisions, self._threads)
            terms, trust, slopes = np.moveaxis(terms, -1, 0), self._trust[at], self.slopes[:, *at]
            self._costs[at] = terms[0]
            np.multiply(terms[1 : 1 + count], trust, out=slopes)
            np.multiply(terms[1 + count :], trust, out=self._curvatures[:, *at])
            if beyond.any():
                added = self.bend(beyond, at)
                extra += dot(slopes + added / 2, beyond)
                slopes += added
        return dot(self._costs, self._trust) + extra

    def bend(self, change: Array, at: tuple[slice, ...] = ()) -> Array:
        """What that change of the projections adds to the slopes."""
        added = np.zeros_like(change)
        for curvature, i, j in zip(self._curvatures[:, *at], *self._pairs, strict=True):
            added[i] += curvature * change[j]
            if i != j:
                added[j] += curvature * change[i]
        return added
