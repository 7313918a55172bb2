"""Elemental data, from xraydb. All use of that package is here."""

import functools
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from spectralct._checks import Array

Process = Literal["total", "photo", "incoh", "coh"]
HEAVIEST = 98  # in the attenuation tables

# xraydb has one database session for all threads. A fork waits until no thread is using it.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def _database() -> Iterator[Any]:
    with _lock:
        yield _import_xraydb()


@functools.cache
def _import_xraydb() -> Any:
    with warnings.catch_warnings():  # importing it changes the process's warning filters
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
    with _database() as xraydb:
        symbols = [xraydb.atomic_symbol(number) for number in range(1, HEAVIEST + 1)]
        return {
            symbol: Element(
                symbol,
                xraydb.atomic_name(symbol),
                number,
                xraydb.atomic_mass(symbol),
                xraydb.atomic_density(symbol),
            )
            for number, symbol in enumerate(symbols, start=1)
        }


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
        with _database() as xraydb:
            try:
                atoms = xraydb.chemparse(part[times.end() :] if times else part)
            except (ValueError, RecursionError):
                return None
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
    return _mass_attenuation(symbol, energies.tobytes(), process).reshape(energies.shape)


@functools.lru_cache(maxsize=512)
def _mass_attenuation(symbol: str, energies: bytes, process: Process) -> Array:
    # The tables are unreliable below 500 eV, where no photon leaves a tube.
    in_ev = np.maximum(np.frombuffer(energies) * 1000, 500)
    with _database() as xraydb:
        result = np.array(xraydb.mu_elam(symbol, in_ev, kind=process))
    result.flags.writeable = False
    return result


@functools.cache
def k_shell(symbol: str) -> KShell:
    with _database() as xraydb:
        edge = xraydb.xray_edge(symbol, "K")
        lines = list(xraydb.xray_lines(symbol, "K").values())
    line = np.average([x.energy for x in lines], weights=[x.intensity for x in lines])
    return KShell(edge.energy / 1000, 1 - 1 / edge.jump_ratio, edge.fyield, float(line) / 1000)
