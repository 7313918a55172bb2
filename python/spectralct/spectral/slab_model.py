"""A forward model that was measured with slabs.

For each column and bin, the logarithm of the counts is a polynomial in the depths (each path times
its material's typical attenuation) and in the transmission, exp(-sum of the depths). The terms in
the transmission follow what fades as the beam does: count loss, and the softest photons.
"""

import copy
from itertools import product

import numpy as np

from spectralct import _core
from spectralct._checks import Array
from spectralct.physics.materials import Material
from spectralct.spectral.basis import Basis
from spectralct.spectral.models import Model, Total, summed

# The constraint is held at these energies, since the scanner's own are not known.
ENERGIES = np.arange(20.0, 151.0)
# The slabs' range is widened by these shares of each material's greatest thickness. The lower side
# leaves room for noise, and for fat, which is PMMA less a little aluminium.
MARGINS = (-0.1, 0.05)


def evaluate_terms(powers: Array, depths: Array) -> Array:
    """[..., term] at depths [..., material]. A row of `powers` ends with the transmission's."""
    variables = np.concatenate([depths, np.exp(-depths.sum(axis=-1, keepdims=True))], axis=-1)
    terms, known = np.ones((len(powers), *depths.shape[:-1])), {}
    for i, row in enumerate(powers):
        known[tuple(row.tolist())] = i
        if row.any():
            axis = np.flatnonzero(row)[0]
            np.multiply(terms[known[_lowered(row, axis)]], variables[..., axis], out=terms[i, ...])
    return np.moveaxis(terms, 0, -1)


def derivatives(powers: Array) -> Array:
    """[material, term, term]: from a polynomial's coefficients to those of its derivatives."""
    index = {tuple(row): i for i, row in enumerate(powers.tolist())}
    count = powers.shape[1] - 1
    matrices = np.zeros((count, len(powers), len(powers)))
    for (i, row), axis in product(enumerate(powers), range(count)):
        matrices[axis, i, i] = -row[-1]
        if row[axis]:
            matrices[axis, index[_lowered(row, axis)], i] = row[axis]
    return matrices


def _lowered(row: Array, axis: int) -> tuple[int, ...]:
    return tuple(power - (i == axis) for i, power in enumerate(row.tolist()))


def is_complete(powers: Array) -> bool:
    """Whether the terms start with 1, and each comes after all those with one power less."""
    seen: set[tuple[int, ...]] = set()
    for row in powers:
        if row.min() < 0 or any(
            _lowered(row, axis) not in seen for axis in np.flatnonzero(row).tolist()
        ):
            return False
        seen.add(tuple(row.tolist()))
    return len(seen) == len(powers) > 0


class SlabModel(Model):
    """`coefficients` is [column, bin, term] or [row, column, bin, term].

    `stretch` is each element's path over a slab's thickness. `air`, if given, rescales each bin.
    """

    _BY_ROW = ("_air", "_coefficients", "_stretch")

    def __init__(
        self,
        materials: tuple[Material, ...],
        scale: Array,
        powers: Array,
        coefficients: Array,
        thicknesses: Array,
        stretch: Array,
        air: Array | None = None,
    ) -> None:
        self._powers, self._stretch, self._depths = powers, stretch, thicknesses * scale
        log_air = coefficients @ evaluate_terms(powers, np.zeros(len(materials)))
        self._coefficients = coefficients.copy()
        self._coefficients[..., 0] -= log_air
        super().__init__(Basis.of(materials, ENERGIES), np.exp(log_air) if air is None else air)
        self.scale = scale

    @property
    def spectrum(self) -> Array:
        return (ENERGIES - ENERGIES[0]) * (ENERGIES[-1] - ENERGIES) ** 3  # like a tube's

    def merged(self, total: Total) -> Model:
        """The logarithm of a sum is nearly the mean of its parts', weighted by their size."""
        air, sums = self._air[..., None], copy.copy(self)
        sums._air = summed(self._air, total, 1)
        sums._coefficients = summed(air * self._coefficients, total, 2) / sums._air[..., None]
        sums._stretch = summed(self._stretch, total, 0) / total(np.ones((1, 1))).item()
        return sums

    def _build(self, threads: int | None) -> _core.Model:
        from scipy.spatial import ConvexHull

        powers, depths = self._powers, self._depths
        index = {tuple(row): i for i, row in enumerate(powers.tolist())}
        variables = [0] + [int(np.flatnonzero(row)[0]) for row in powers[1:]]
        parents = [index.get(_lowered(*pair), 0) for pair in zip(powers, variables, strict=True)]
        # To a polynomial's coefficients, each followed by those of minus its gradient.
        spread = np.concatenate([np.eye(len(powers))[None], -derivatives(powers)]).T
        deepest = depths.max(axis=0)
        corners = np.array(list(product(MARGINS, repeat=len(deepest)))) * deepest
        widened = (depths[:, None] + corners).reshape(-1, len(deepest))
        faces = np.unique(-ConvexHull(widened).equations.round(12), axis=0)
        return _core.slab_model(
            self.basis.native(self.scale),
            parents,
            variables,
            table=np.tensordot(self._coefficients, spread, 1),
            air=self._air.reshape(-1, self.bins),
            lower=widened.min(axis=0),
            upper=widened.max(axis=0) * self._stretch.max(),
            range=faces,
            stretch=self._stretch,
        )
