"""Materials: named ones, elements, formulas, mixtures and solutions."""

import functools
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, assign, energies_in_kev, non_negative, positive
from spectralct._errors import InputError, unknown
from spectralct.physics.elements import (
    Process,
    elements,
    lightening,
    mass_attenuation,
    parse_formula,
)

ZEFF_EXPONENT = 2.94  # Mayneord's

# Formula, and density in g/cm³.
_COMPOUNDS = {
    "pmma": ("C5H8O2", 1.19),
    "polyethylene": ("C2H4", 0.94),
    "polypropylene": ("C3H6", 0.90),
    "polystyrene": ("C8H8", 1.06),
    "polycarbonate": ("C16H14O3", 1.20),
    "pom": ("CH2O", 1.42),
    "ptfe": ("C2F4", 2.20),
    "pvc": ("C2H3Cl", 1.38),
    "nylon": ("C6H11NO", 1.14),
    "graphite": ("C", 1.70),
    "hydroxyapatite": ("Ca10P6O26H2", 3.16),
    "cdte": ("CdTe", 5.85),
    "czt": ("Cd0.9Zn0.1Te", 5.78),
    "gaas": ("GaAs", 5.32),
    "csi": ("CsI", 4.51),
    "gos": ("Gd2O2S", 7.32),
}
_ALIASES = {
    "acrylic": "pmma",
    "alu": "aluminum",
    "aluminium": "aluminum",
    "bone": "cortical_bone",
    "caesium": "cesium",
    "delrin": "pom",
    "fat": "adipose",
    "hdpe": "polyethylene",
    "lung": "inflated_lung",
    "pe": "polyethylene",
    "perspex": "pmma",
    "plexiglas": "pmma",
    "sulphur": "sulfur",
    "teflon": "ptfe",
}


@dataclass(frozen=True)
class Material:
    """A density in g/cm³, and the mass fraction of each element by its symbol."""

    name: str
    density: float
    mass_fractions: Mapping[str, float]

    def __post_init__(self) -> None:
        for symbol in self.mass_fractions:
            if symbol not in elements():
                raise unknown("element symbol", symbol, elements())
        density = positive(self.density, f"the density of {self.name}")
        if density > 25:
            raise InputError(f"the density of {self.name} must be in g/cm³, but is {density:g}")
        fractions = _fractions(self.mass_fractions, f"the mass fractions of {self.name}")
        assign(self, density=density, mass_fractions=fractions)

    def __hash__(self) -> int:
        return hash((self.name, self.density))

    def mu(self, energies: ArrayLike, process: Process = "total") -> Array:
        """Linear attenuation in 1/mm at energies in keV: "total", "photo", "incoh" or "coh"."""
        if process not in ("total", "photo", "incoh", "coh"):
            raise unknown("process", process, ("total", "photo", "incoh", "coh"))
        at = energies_in_kev(energies)
        parts = [w * mass_attenuation(x, at, process) for x, w in self.mass_fractions.items()]
        return np.sum(parts, axis=0) * self.density / 10

    @property
    def electron_density(self) -> float:
        """Relative to water."""
        return self._electrons(0) / material("water")._electrons(0)

    @property
    def effective_atomic_number(self) -> float:
        """The mean of Z^2.94 over the electrons, to the power 1/2.94."""
        return float((self._electrons(ZEFF_EXPONENT) / self._electrons(0)) ** (1 / ZEFF_EXPONENT))

    def _electrons(self, power: float) -> float:
        """Moles in a cm³, each weighted by its atom's Z^power."""
        atoms = ((elements()[symbol], w) for symbol, w in self.mass_fractions.items())
        return self.density * float(sum(w * x.number ** (1 + power) / x.mass for x, w in atoms))


MaterialLike: TypeAlias = Material | str
Amounts: TypeAlias = Mapping[MaterialLike, float] | Mapping[Material, float] | Mapping[str, float]


def _fractions(shares: Mapping[str, float], what: str) -> dict[str, float]:
    checked = {key: non_negative(share, what) for key, share in shares.items()}
    total = sum(checked.values())
    if abs(total - 1) > 0.01:
        raise InputError(f"{what} must add up to 1, not {total:g}")
    # Left alone when whole, so that a stored material comes back equal.
    return checked if abs(total - 1) < 1e-12 else {k: v / total for k, v in checked.items()}


def _from_grams(name: str, density: float, grams: Mapping[str, float]) -> Material:
    total = positive(sum(grams.values()), f"the mass of {name}")
    return Material(name, density, {symbol: mass / total for symbol, mass in grams.items()})


@functools.cache
def _named() -> dict[str, Material]:
    tissues = json.loads((Path(__file__).parent / "data/tissues.json").read_text("utf-8"))
    known = {name: Material(name, **entry) for name, entry in tissues.items()}
    for name, (formula, density) in _COMPOUNDS.items():
        known[name] = _from_grams(name, density, parse_formula(formula) or {})
    for element in elements().values():
        if element.density and element.density > 0:
            known[element.name] = Material(element.name, element.density, {element.symbol: 1})
    return known | {alias: replace(known[name], name=alias) for alias, name in _ALIASES.items()}


def material(name: MaterialLike, density: float | None = None) -> Material:
    """A material by name, an element by name or symbol, or a formula with its density in g/cm³."""
    if isinstance(name, Material):
        return name if density is None else replace(name, density=density)
    if not isinstance(name, str):
        raise InputError(f"a material must be a name or a Material, not {name!r}")
    name = name.strip()
    if known := _named().get(re.sub(r"[\s-]+", "_", name.lower())):
        return material(known, density)
    grams = parse_formula(name)
    # "al" can only be aluminium, but "CO" is not cobalt.
    element = elements().get(name if grams else name.capitalize())
    if element and element.name in _named():
        return material(_named()[element.name], density)
    if not grams:
        raise unknown("material", name, _named())
    if density is None:
        hint = f", or write {name.capitalize()!r} for the element" * (
            name.capitalize() in elements()
        )
        raise InputError(f"{name!r} is read as a formula: give its density{hint}")
    return _from_grams(name, positive(density, f"the density of {name}") * lightening(name), grams)


def _combine(name: str, density: float, parts: list[tuple[Material, float]]) -> Material:
    grams: defaultdict[str, float] = defaultdict(float)
    for part, mass in parts:
        for symbol, fraction in part.mass_fractions.items():
            grams[symbol] += mass * fraction
    return _from_grams(name, density, grams)


def mixture(
    parts: Amounts,
    *,
    by: Literal["mass", "volume"] = "mass",
    density: float | None = None,
    name: str = "mixture",
) -> Material:
    """Materials in fractions that add up to 1. Without a density, their volumes add."""
    if by not in ("mass", "volume"):
        raise unknown("kind of fraction", by, ("mass", "volume"))
    shares = _fractions({str(i): x for i, x in enumerate(parts.values())}, f"the parts of {name}")
    masses = [
        (part, share * (part.density if by == "volume" else 1))
        for part, share in zip(map(material, parts), shares.values(), strict=True)
    ]
    if density is None:
        density = sum(mass for _, mass in masses) / sum(mass / x.density for x, mass in masses)
    return _combine(name, density, masses)


def solution(
    solutes: Amounts,
    *,
    solvent: MaterialLike = "water",
    name: str | None = None,
) -> Material:
    """Solutes in mg/mL. They add their mass to the solvent and displace none of it."""
    base = material(solvent)
    added = [(material(x), non_negative(c, "a concentration") / 1000) for x, c in solutes.items()]
    name = name or " + ".join([base.name, *(f"{1000 * c:g} mg/mL {x.name}" for x, c in added)])
    return _combine(name, base.density + sum(c for _, c in added), [(base, base.density), *added])


def transmission(layers: Amounts, energies: Array) -> Array:
    """The share of photons that pass layers of the given thicknesses in mm."""
    depth = np.zeros(energies.shape)
    for layer, thickness in layers.items():
        depth += material(layer).mu(energies) * non_negative(thickness, f"the thickness of {layer}")
    return np.exp(-depth)
