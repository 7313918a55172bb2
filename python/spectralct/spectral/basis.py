"""The basis materials of a material decomposition."""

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
# A basis that is given as an array may leave this fraction of the reference's signal outside its
# energy range. The attenuation at the nearest tabulated energy is used there.
MAX_UNCOVERED_SIGNAL = 1e-4
# The solvers' feasible point imitates this many mm of water for each mm of bone (empirical).
WATER_PER_BONE = 3


@dataclass(frozen=True, eq=False)
class Basis:
    """The linear attenuation of the basis materials, tabulated at `energies` in keV."""

    energies: Array
    attenuation: Array  # [material, energy]
    materials: tuple[Material, ...] | None  # None for a basis that was given as an array

    @classmethod
    def of(cls, basis: BasisLike, energies: Array) -> "Basis":
        """Build a basis from materials, their names, or an attenuation array."""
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

    @classmethod
    def of_any(cls, materials: Sequence[Material], energies: Array) -> "Basis":
        """Build a basis of any number of materials, which can define maps but not decompose."""
        return cls(energies, np.array([x.mu(energies) for x in materials]), tuple(materials))

    def __len__(self) -> int:
        return len(self.attenuation)

    def __str__(self) -> str:
        return ", ".join(x.name for x in self.materials) if self.materials else "an array"

    def named(self, purpose: str) -> tuple[Material, ...]:
        """Return the materials, or raise an error that says that `purpose` needs them."""
        if self.materials is None:
            raise InputError(
                f"{purpose} needs a basis of named materials, not an array of attenuation values"
            )
        return self.materials

    def mean(self, reference: Spectrum) -> Array:
        """Return each material's attenuation, averaged over an energy-integrated spectrum."""
        if self.materials:
            return np.array([mean_attenuation(x, reference) for x in self.materials])
        order = np.argsort(self.energies)
        energies, weights = self.energies[order], signal_weights(reference)
        low, high = cell_edges(energies)[[0, -1]]
        if (
            weights[(reference.energies < low) | (reference.energies > high)].sum()
            > MAX_UNCOVERED_SIGNAL
        ):
            raise InputError(
                f"the basis is known from {low:g} to {high:g} keV, which does not cover the "
                "reference spectrum: give the basis as materials, not as an array"
            )
        rows = [np.interp(reference.energies, energies, row[order]) for row in self.attenuation]
        return np.array(rows) @ weights

    def native(self, scale: Array) -> _core.Basis:
        """Return the basis for the C++ core. `scale` is each material's typical attenuation."""
        feasible = self.feasible_paths(scale)
        return _core.Basis(
            self.attenuation, scale, feasible, self._constraint_energies(scale, feasible)
        )

    def _constraint_energies(self, scale: Array, feasible: Array) -> list[int]:
        """Return the indices of the energies at which non-negative attenuation must be checked.

        These energies are the vertices of the convex hull of the normalised attenuation vectors.
        The constraints at all other energies follow from theirs. The list is empty for two
        materials, or if the hull is degenerate.
        """
        if len(self) == 2:
            return []
        from scipy.spatial import ConvexHull, QhullError

        normals = self.attenuation.T / scale / (feasible @ self.attenuation)[:, None]
        try:
            hull = ConvexHull(np.delete(normals, np.abs(feasible * scale).argmax(), axis=1))
        except QhullError:
            return []
        return sorted(hull.vertices.tolist())

    def feasible_paths(self, scale: Array) -> Array:
        """Return path lengths `[material]` whose attenuation is positive at every energy.

        Where possible, they harden the beam as a mixture of soft tissue and bone does.
        """
        paths: Array = 1 / scale
        if self.attenuation.min() < 0:
            water, bone = (material(x).mu(self.energies) for x in ("water", "bone"))
            typical = water + bone / WATER_PER_BONE
            paths = np.linalg.lstsq((self.attenuation / typical).T, np.ones(len(typical)))[0]
        if (paths @ self.attenuation > 0).all():
            return paths
        from scipy.optimize import linprog

        depths = self.attenuation.T / scale
        found = linprog(depths.sum(axis=0), -depths, -np.ones(len(depths)), bounds=(None, None))
        if not found.success:
            raise InputError(
                "no combination of the basis materials has a positive attenuation at every energy: "
                "check the signs of the attenuation values"
            )
        return np.asarray(found.x / scale)


def separation(columns: Array) -> Array:
    """Measure how linearly independent the columns of matrices `[..., row, material]` are.

    The result is the smallest singular value after each column is scaled to unit length. It is 1
    for orthogonal columns and 0 for dependent ones.
    """
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True)
    unit = columns / np.where(lengths > 0, lengths, 1)
    return np.linalg.svd(unit, compute_uv=False)[..., -1]
