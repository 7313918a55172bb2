"""What a counting detector records for each incident photon, and how thresholds cut that up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import HIGHEST_ENERGY, Array, assign, energy_axis, frozen_floats
from spectralct._errors import InputError


def cell_edges(centres: Array) -> Array:
    """Halfway between the centres, and as far again at both ends."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def checked_thresholds(values: ArrayLike) -> Array:
    thresholds = frozen_floats(values, "thresholds")
    if thresholds.ndim == 0 or thresholds.size == 0 or (np.diff(thresholds) <= 0).any():
        raise InputError("thresholds must be a list of rising energies")
    if thresholds.min() < 0 or thresholds.max() > HIGHEST_ENERGY:
        raise InputError(f"thresholds must be in keV, from 0 to {HIGHEST_ENERGY:g}; not in eV")
    return thresholds


@dataclass(frozen=True, eq=False)
class Response:
    """Expected pulses [incident, recorded] for one photon; both axes are energies in keV."""

    incident: Array
    recorded: Array
    pulses: Array

    def __post_init__(self) -> None:
        assign(
            self,
            incident=energy_axis(self.incident, "incident energies"),
            recorded=frozen_floats(self.recorded, "recorded energies").ravel(),
            pulses=frozen_floats(self.pulses, "the response matrix"),
        )
        if self.pulses.shape != (len(self.incident), len(self.recorded)):
            raise InputError(
                f"the response matrix has shape {self.pulses.shape}, but there are "
                f"{len(self.incident)} incident and {len(self.recorded)} recorded energies"
            )
        if (np.diff(self.incident) <= 0).any() or (np.diff(self.recorded) <= 0).any():
            raise InputError("a response's energies must rise")
        if self.pulses.min() < -1e-6 * self.pulses.max():
            raise InputError("the response matrix has negative entries")

    def above(self, thresholds: Array, energies: Array) -> Array:
        """Pulses above each threshold, [..., energy], for one photon of each energy."""
        reach = cell_edges(self.incident)
        if energies.max() > reach[-1]:
            raise InputError(
                f"the response ends at {self.incident[-1]:g} keV, "
                f"but the spectrum reaches {energies.max():g} keV"
            )
        tails = np.cumsum(np.maximum(self.pulses, 0)[:, ::-1], axis=1)[:, ::-1]
        tails = np.pad(tails, ((0, 0), (0, 1)))
        at_energies = _interpolate(energies, self.incident, tails)
        return _interpolate(thresholds, cell_edges(self.recorded), at_energies.T)

    def bins(self, thresholds: ArrayLike, energies: ArrayLike) -> Array:
        """Counts [..., bin, energy] for one photon.

        Each threshold starts a bin, and the last bin has no upper edge.
        """
        above = self.above(checked_thresholds(thresholds), energy_axis(energies))
        return np.maximum(-np.diff(above, axis=-2, append=0), 0)

    def equal_count_thresholds(
        self, energies: Array, photons: Array, bins: int, lowest: float
    ) -> Array:
        """Thresholds from `lowest` up that share the beam's counts equally among the bins."""
        edges = cell_edges(self.recorded)
        levels = np.r_[lowest, edges[edges > lowest]]
        counts = self.above(levels, energies) @ photons
        wanted = counts[0] * (1 - np.arange(1, bins) / bins)
        return np.r_[lowest, np.interp(-wanted, -counts, levels)]


def _interpolate(points: Array, axis: Array, rows: Array) -> Array:
    position = np.interp(points, axis, np.arange(len(axis)))
    below = position.astype(int)
    share = (position - below)[..., None]
    return (1 - share) * rows[below] + share * rows[np.minimum(below + 1, len(axis) - 1)]
