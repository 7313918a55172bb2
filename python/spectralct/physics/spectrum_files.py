"""Spectra from files and from short descriptions of a tube."""

import os
import re
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, warn
from spectralct.formats.tables import Table, read_table
from spectralct.physics.response import cell_edges
from spectralct.physics.spectra import Spectrum
from spectralct.physics.tube import PAPER_FILTERS, tube_spectrum

MOST_LINES = 100_000  # steps of 2 eV up to 200 keV

_AMOUNT = re.compile(r"photon|fluence|count|intensit|spectrum|flux|weight", re.IGNORECASE)
_ENERGY = re.compile(r"energ|(?<![a-z])[km]?ev\b|^e\b", re.IGNORECASE)
_PER_KEV = re.compile(r"(/|per[ _])\(?kev|kev\^?-1", re.IGNORECASE)


def _columns(table: Table, path: Path) -> tuple[int, int]:
    """Of the energies and of the photons."""
    width = table.values.shape[1]
    if any(re.search(r"energy[ _]?fluence", x, re.IGNORECASE) for x in table.headings):
        raise InputError(f"{path} holds energy fluence: divide by the energy to get photons")
    # "photons per keV" is no energy, and "photon energy" no amount.
    energies = [i for i, x in enumerate(table.headings) if _ENERGY.search(_PER_KEV.sub("", x))]
    amounts = [i for i, x in enumerate(table.headings) if _AMOUNT.search(x) and i not in energies]
    if width == 2:
        return (1, 0) if energies == [1] or amounts == [0] else (0, 1)
    if width == 3 and "spekpy" in table.preamble.lower():  # the third is the characteristic part
        return 0, 1
    if len(energies) == len(amounts) == 1:
        return energies[0], amounts[0]
    raise InputError(
        f"{path} has {width} column{'s' * (width > 1)}, but a spectrum has two: keV and photons. "
        "With decimal commas, separate the columns by semicolons"
    )


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    """Read a table of energies in keV and photons, or a spectrum of SpekPy's or XCIST's."""
    table = read_table(Path(path), MOST_LINES)
    rows = table.values[:, _columns(table, Path(path))]
    energies, photons = rows[np.argsort(rows[:, 0])].T
    steps = np.diff(energies)
    if steps.size and steps.max() > 1.05 * steps.min() > 0:
        if _PER_KEV.search(table.preamble):
            photons = photons * np.diff(cell_edges(energies))
        else:
            warn(
                f"{path} has uneven energy steps. Its values are taken as photons at each energy; "
                "if they are a density, write 'per keV' in the heading"
            )
    kept = (energies >= 1) | (photons != 0) | (energies.max() < 1)
    try:
        return Spectrum(energies[kept], photons[kept])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _tube(text: str) -> Spectrum | None:
    """From text like "120 kVp, 7 deg, 3 mm Al" or "kvp=120,anode_angle=7,Al=3"."""
    number = r"(?P<value>\d+\.?\d*|\.\d+)"
    forms = {
        "kvp": (rf"{number}\s*(kvp?)?", rf"kvp?\s*[=:]\s*{number}"),
        "angle": (rf"{number}\s*(°|deg|degrees)", rf"(anode[ _])?angle(_deg)?\s*[=:]\s*{number}"),
        "filter": (rf"{number}\s*mm\s*(?P<name>.+)", rf"(?P<name>.+?)\s*[=: ]\s*{number}\s*(mm)?"),
    }
    settings: dict[str, float] = {}
    filters: dict[str, float] = {}
    for part in re.split(r"[,;+]", text):
        matches = (
            (kind, re.fullmatch(pattern, part.strip(), re.IGNORECASE))
            for kind, patterns in forms.items()
            for pattern in patterns
        )
        kind, match = next(((kind, match) for kind, match in matches if match), ("", None))
        if match is None or kind in settings:
            return None
        if kind == "filter":
            filters[match["name"]] = filters.get(match["name"], 0) + float(match["value"])
        else:
            settings[kind] = float(match["value"])
    if "kvp" not in settings:
        return None
    return tube_spectrum(settings["kvp"], settings.get("angle", 7), filters or PAPER_FILTERS)


def resolve_reference(
    reference: Spectrum | str | os.PathLike[str], role: str = "reference"
) -> Spectrum:
    """From a file or a description of a tube."""
    if isinstance(reference, Spectrum):
        return reference
    if os.path.exists(reference):
        return read_spectrum(reference)
    if spectrum := _tube(str(reference)):
        return spectrum
    raise InputError(
        f"the {role} {str(reference)!r} is neither a file that exists nor a tube such as "
        "'120 kVp, 7 deg, 3 mm Al, 0.5 mm Cu'"
    )
