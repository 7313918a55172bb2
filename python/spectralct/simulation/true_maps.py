"""The definitions of a phantom's true maps, as combinations of the amounts of its materials."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spectralct._checks import Array
from spectralct.physics.elements import elements
from spectralct.physics.materials import ZEFF_EXPONENT, Material, material
from spectralct.physics.spectra import Spectrum
from spectralct.reconstruction.maps import spectral_maps
from spectralct.spectral.basis import Basis
from spectralct.spectral.maps import (
    MIN_AGENT_ATOMIC_NUMBER,
    Map,
    MapMaker,
    basis_coefficients,
    is_agent,
)


def agents_in(materials: Sequence[Material]) -> list[Material]:
    """List the chemical elements that act as contrast agents in some materials."""
    held = (x for each in filter(is_agent, materials) for x in each.mass_fractions)
    return [
        material(x) for x in dict.fromkeys(held) if elements()[x].number >= MIN_AGENT_ATOMIC_NUMBER
    ]


def _in_basis(weights: Array, materials: Sequence[Material], basis: Basis) -> Array:
    """Turn the weights of a map's basis images into weights of the materials' amounts.

    An agent that is a chemical element has its true amount. Tissue holds no other basis material
    as such, so those have the coefficients that match its attenuation best.
    """
    combined = np.zeros(len(materials))
    for index in np.flatnonzero(weights):
        member = basis.named("the true maps")[index]
        if is_agent(member) and len(member.mass_fractions) == 1:
            (symbol,) = member.mass_fractions
            grams = np.array([x.density * x.mass_fractions.get(symbol, 0) for x in materials])
            combined += weights[index] * grams / member.density
        else:
            combined += weights[index] * basis_coefficients(materials, basis)[index]
    return combined


def true_maps(
    materials: Sequence[Material], names: list[str], basis: Basis, reference: Spectrum
) -> list[Map]:
    """Define the maps that `reconstruct` has under these names, without its approximations."""
    usual = MapMaker(basis, reference)
    exact = MapMaker(Basis.of_any(materials, basis.energies), reference)

    def true_version(name: str, definition: Map) -> Map:
        if definition.kind == "material":
            return replace(definition, weights=_in_basis(definition.weights, materials, basis))
        if definition.kind == "vnc":
            removed = _in_basis(usual.define("shu").weights - definition.weights, materials, basis)
            return replace(definition, weights=exact.define("shu").weights - removed)
        if definition.kind == "zeff":
            electrons = exact.define("electron_density").weights
            powers = np.array([x.effective_atomic_number for x in materials]) ** ZEFF_EXPONENT
            unchanged = np.zeros((2, 1))  # true values need no calibration
            return replace(
                definition, weights=electrons * powers, electrons=electrons, anchors=unchanged
            )
        return spectral_maps(exact, [name])[0]

    spectral_maps(usual, names)  # refuses two maps that would share a file
    found = {x.name: true_version(name, x) for name in names for x in spectral_maps(usual, [name])}
    return list(found.values())
