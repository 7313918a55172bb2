"""Tube spectra: from a shipped table where it has them, and otherwise from SpekPy."""

import functools
from pathlib import Path

import numpy as np

from spectralct._checks import Array, positive
from spectralct._errors import InputError, import_extra
from spectralct.physics.materials import Amounts
from spectralct.physics.spectra import Spectrum, without_soft_tail

TABLE = Path(__file__).parent / "data/tungsten.npz"
PAPER_FILTERS = {"Al": 3.0, "Cu": 0.5}


@functools.cache
def _table() -> dict[str, Array]:
    with np.load(TABLE) as stored:
        return dict(stored)


def run_spekpy(kvp: float, anode_angle: float, target: str) -> Spectrum:
    spekpy = import_extra(
        "spekpy",
        "tube",
        f"a {target} tube at {kvp:g} kVp and {anode_angle:g}° is not in the shipped table "
        "(tungsten, 70 to 150 kVp in steps of 5, 5° to 20°), so it",
    )
    try:
        model = spekpy.Spek(kvp=kvp, th=anode_angle, dk=1, targ=target)
    except Exception as error:  # SpekPy raises plain exceptions
        raise InputError(f"SpekPy cannot model a {target} tube at {kvp:g} kVp: {error}") from error
    return Spectrum(*model.get_spectrum(diff=False))


def _unfiltered(kvp: float, anode_angle: float, target: str) -> Spectrum:
    table = _table()
    angles = table["anode_angle"]
    if target != "W" or kvp not in table["kvp"] or not angles[0] <= anode_angle <= angles[-1]:
        return run_spekpy(kvp, anode_angle, target)
    emitted = table["energies"] < kvp
    photons = table["photons"][table["kvp"] == kvp][0][:, emitted].astype(float)
    # The anode filters its own beam, over a path that goes as 1 / tan(angle).
    paths = -1 / np.tan(np.radians([anode_angle, *angles]))
    position = float(np.interp(paths[0], paths[1:], np.arange(len(angles))))
    below = min(int(position), len(angles) - 2)
    share = position - below
    blended = photons[below] ** (1 - share) * photons[below + 1] ** share
    return Spectrum(table["energies"][emitted], blended)


def tube_spectrum(
    kvp: float, anode_angle: float = 7.0, filters: Amounts | None = None, *, target: str = "W"
) -> Spectrum:
    """A tube's spectrum in 1 keV steps. The angle is in degrees, and filters in mm."""
    kvp, anode_angle = positive(kvp, "kvp"), positive(anode_angle, "anode_angle")
    if not 10 <= kvp <= 500:
        raise InputError(f"kvp must be in kilovolts, from 10 to 500, not {kvp:g}")
    if not 1 <= anode_angle < 90:
        raise InputError(f"anode_angle must be in degrees, from 1 to 90, not {anode_angle:g}")
    return without_soft_tail(_unfiltered(kvp, anode_angle, target).filtered(filters or {}))


def preset_spectrum(kvp: float = 120) -> Spectrum:
    """The paper's tube at any voltage: 7°, 3 mm of aluminium and 0.5 mm of copper."""
    return tube_spectrum(kvp, 7, PAPER_FILTERS)
