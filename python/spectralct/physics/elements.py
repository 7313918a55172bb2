"""Elemental data, from a table that is made from xraydb's, and chemical formulas."""

import functools
import os
import re
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spectralct._checks import Array

Process = Literal["total", "photo", "incoh", "coh"]

_importing = threading.Lock()  # a fork waits for it
if hasattr(os, "register_at_fork"):
    _free = _importing.release
    os.register_at_fork(before=_importing.acquire, after_in_parent=_free, after_in_child=_free)


@functools.cache
def _table() -> dict[str, Array]:
    with np.load(Path(__file__).parent / "data/elements.npz") as stored:
        return dict(stored)


@functools.cache
def _xraydb() -> Any:
    with _importing, warnings.catch_warnings():  # it changes the process's warning filters
        import xraydb
    return xraydb


@dataclass(frozen=True)
class Element:
    symbol: str
    name: str
    number: int
    mass: float  # g/mol
    density: float  # g/cm³


@dataclass(frozen=True)
class KShell:
    edge: float  # keV
    share: float  # of photoelectric absorption above the edge
    fluorescence_yield: float
    line: float  # mean energy of the fluorescence, keV


@functools.cache
def elements() -> dict[str, Element]:
    """By symbol."""
    columns = (_table()[x].tolist() for x in ("symbols", "names", "masses", "densities"))
    return {
        symbol: Element(symbol, name, number, mass, density)
        for number, (symbol, name, mass, density) in enumerate(zip(*columns, strict=True), start=1)
    }


def _atoms(formula: str) -> dict[str, float]:
    """Empty if this is no formula. One without brackets or repeats is spared xraydb's import."""
    pairs = re.findall(r"([A-Z][a-z]?)(\d+(?:\.\d+)?)?", formula, re.ASCII)
    atoms = {symbol: float(count or 1) for symbol, count in pairs}
    if "".join(map("".join, pairs)) == formula and len(atoms.keys() & elements()) == len(pairs):
        return atoms
    try:
        return dict(_xraydb().chemparse(formula)) if pairs else {}
    except (ValueError, RecursionError):
        return {}


def _hydrate_parts(formula: str) -> list[str]:
    """A point before water of crystallisation is no decimal mark: CuSO4.5H2O has five H2O."""
    parts = re.split(r"\s*[·•∙⋅*]\s*", formula)
    if len(parts) == 1 and (water := re.fullmatch(r"(.+?)\.(\d*(?:\.\d+)?[HD]2O)", formula)):
        return list(water.groups())
    return parts


def parse_formula(formula: str) -> dict[str, float] | None:
    """Grams of each element in a mole, or None if this is no formula. Letter case matters."""
    grams: dict[str, float] = {}
    for i, part in enumerate(_hydrate_parts(formula)):
        times = re.match(r"\d+(\.\d+)?", part) if i else None
        atoms = _atoms(part[times.end() :] if times else part)
        if not atoms or not atoms.keys() <= elements().keys():
            return None
        for symbol, count in atoms.items():
            mass = count * (float(times[0]) if times else 1) * elements()[symbol].mass
            grams[symbol] = grams.get(symbol, 0) + mass
    return grams


def lightening(formula: str) -> float:
    """The formula's mass as `parse_formula` gives it, with hydrogen for deuterium, over its own."""
    light, others = (parse_formula(re.sub(r"D(?![a-z])", x, formula)) or {} for x in ("H", "He"))
    neutrons = light.get("H", 0) - others.get("H", 0)
    return sum(light.values()) / (sum(light.values()) + neutrons) if neutrons else 1.0


def mass_attenuation(symbol: str, energies: Array, process: Process = "total") -> Array:
    """In cm²/g, at float64 energies in keV."""
    if process == "total":
        parts: tuple[Process, ...] = ("photo", "coh", "incoh")
        return np.sum([mass_attenuation(symbol, energies, x) for x in parts], axis=0)
    knots, logs, bends = _spline(symbol, process)
    # The tables are unreliable below 500 eV, where no photon leaves a tube.
    at = np.log(np.maximum(energies * 1000, 500))
    high = np.searchsorted(knots, at).clip(1, len(knots) - 1)
    width, ends = knots[high] - knots[high - 1], np.array([high - 1, high])
    shares = np.array([knots[high] - at, at - knots[high - 1]]) / width
    line, curve = shares * logs[ends], (shares * shares - 1) * shares * bends[ends]
    return np.exp(line.sum(axis=0) + width * width / 6 * curve.sum(axis=0))


@functools.cache
def _spline(symbol: str, process: Process) -> Array:
    """[3, knot]: the logarithms of eV and of cm²/g, and the latter's second derivative."""
    table = _table()[process]
    return table[1:, table[0] == elements()[symbol].number]


def k_shell(symbol: str) -> KShell:
    return KShell(*_table()["k_shells"][elements()[symbol].number - 1].tolist())
