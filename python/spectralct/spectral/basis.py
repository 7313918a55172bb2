"""The basis materials of a decomposition."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import Array, frozen_floats
from spectralct._errors import InputError
from spectralct.physics.hounsfield import mean_attenuation, signal_weights
from spectralct.physics.materials import Material, MaterialLike, material
from spectralct.physics.response import cell_edges
from spectralct.physics.spectra import Spectrum

BasisLike: TypeAlias = Sequence[MaterialLike] | ArrayLike
DEFAULT_BASIS = ("water", "cortical_bone")


@dataclass(frozen=True, eq=False)
class Basis:
    energies: Array
    attenuation: Array  # [material, energy]
    materials: tuple[Material, ...] | None  # None for a basis that was given as an array

    @classmethod
    def of(cls, basis: BasisLike, energies: Array) -> "Basis":
        if isinstance(basis, str):
            basis = basis.split(",")
        materials = None
        if isinstance(basis, Sequence) and any(isinstance(x, str | Material) for x in basis):
            materials = tuple(material(x) for x in basis)  # type: ignore[arg-type]
            attenuation = frozen_floats([x.mu(energies) for x in materials], "the basis")
        else:
            attenuation = frozen_floats(basis, "the basis")  # type: ignore[arg-type]
        if attenuation.ndim != 2 or attenuation.shape[1] != len(energies):
            raise InputError(
                f"the basis must have shape [material, energy] with {len(energies)} energies, "
                f"not {attenuation.shape}"
            )
        if not 2 <= len(attenuation) <= _core.MAX_MATERIALS:
            raise InputError(
                f"the basis must have 2 to {_core.MAX_MATERIALS} materials, not {len(attenuation)}"
            )
        return cls(energies, attenuation, materials)

    def __len__(self) -> int:
        return len(self.attenuation)

    def __str__(self) -> str:
        return ", ".join(x.name for x in self.materials) if self.materials else "an array"

    def named(self, purpose: str) -> tuple[Material, ...]:
        if self.materials is None:
            raise InputError(f"{purpose} needs a basis of materials, not of attenuation values")
        return self.materials

    def mean(self, reference: Spectrum) -> Array:
        """[material]: attenuation, averaged as an energy-integrating scanner weights it."""
        if self.materials:
            return np.array([mean_attenuation(x, reference) for x in self.materials])
        order = np.argsort(self.energies)
        energies, weights = self.energies[order], signal_weights(reference)
        low, high = cell_edges(energies)[[0, -1]]
        if weights[(reference.energies < low) | (reference.energies > high)].sum() > 1e-4:
            raise InputError(
                f"the basis is known from {low:g} to {high:g} keV, which does not cover the "
                "reference: give it as materials"
            )
        rows = [np.interp(reference.energies, energies, row[order]) for row in self.attenuation]
        return np.array(rows) @ weights

    def native(self, scale: Array) -> _core.Basis:
        """`scale` is each material's typical attenuation."""
        inside = self.inside(scale)
        return _core.Basis(self.attenuation, scale, inside, self._corners(scale, inside))

    def _corners(self, scale: Array, inside: Array) -> list[int]:
        """The energies that decide the constraint: the others' curves are mixtures of theirs."""
        if len(self) == 2:
            return []
        from scipy.spatial import ConvexHull, QhullError

        normals = self.attenuation.T / scale / (inside @ self.attenuation)[:, None]
        try:
            hull = ConvexHull(np.delete(normals, np.abs(inside * scale).argmax(), axis=1))
        except QhullError:
            return []
        return sorted(hull.vertices.tolist())

    def inside(self, scale: Array) -> Array:
        """Paths that attenuate at every energy, and harden the beam as tissue and bone do."""
        paths: Array = 1 / scale
        if self.attenuation.min() < 0:
            typical = material("water").mu(self.energies) + material("bone").mu(self.energies) / 3
            paths = np.linalg.lstsq((self.attenuation / typical).T, np.ones(len(typical)))[0]
        if (paths @ self.attenuation > 0).all():
            return paths
        from scipy.optimize import linprog

        depths = self.attenuation.T / scale
        found = linprog(depths.sum(axis=0), -depths, -np.ones(len(depths)), bounds=(None, None))
        if not found.success:
            raise InputError("no combination of the basis attenuates at every energy")
        return np.asarray(found.x / scale)


def separation(columns: Array) -> Array:
    """How far matrices [..., row, material] are from singular, once each column has length one."""
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True)
    unit = columns / np.where(lengths > 0, lengths, 1)
    return np.linalg.svd(unit, compute_uv=False)[..., -1]
