"""The thresholds that give a map the least noise."""

from dataclasses import dataclass

import numpy as np

from spectralct import _core
from spectralct._checks import Array, non_negative, positive, whole_number
from spectralct._errors import InputError
from spectralct.physics.materials import Amounts, transmission
from spectralct.physics.response import Response, cell_edges
from spectralct.physics.spectra import Spectrum
from spectralct.spectral.basis import DEFAULT_BASIS, Basis, BasisLike
from spectralct.spectral.maps import MapMaker

RANDOM_STARTS = 30


@dataclass(frozen=True, eq=False)
class Thresholds:
    thresholds: Array
    """In keV, each the lower edge of a bin."""
    noise: float
    """The Cramér-Rao deviation of the map's line integral, in the map's unit times mm."""
    equal_count_noise: float
    """The same with thresholds that share the counts equally."""


def optimal_thresholds(
    spectrum: Spectrum,
    response: Response,
    layers: Amounts,
    *,
    bins: int,
    lowest: float = 20.0,
    map: str = "shu",
    basis: BasisLike = DEFAULT_BASIS,
    reference: Spectrum | None = None,
    photons: float = 1e6,
) -> Thresholds:
    """Minimise the noise of a linear map along a ray through `layers` (material to mm).

    `lowest` stays where it is, since electronic noise sets it. The others move in steps of the
    spectrum's energies. `photons` is the ray's in air, and only scales the noise.
    """
    energies = spectrum.energies
    materials = Basis.of(basis, energies)
    bins = whole_number(
        bins, f"bins, for {len(materials)} materials,", len(materials), _core.MAX_BINS
    )
    weights = MapMaker(materials, reference).define(map).noise().weights
    beam = positive(photons, "photons") * spectrum.photons * transmission(layers, energies)
    edges = cell_edges(energies)[:-1]
    levels = np.r_[non_negative(lowest, "lowest"), edges[edges > lowest]]
    if len(levels) < bins:
        raise InputError(f"there is no room for {bins} bins above {lowest:g} keV")
    moments = np.vstack([beam, beam * materials.attenuation]).T

    def variance(above: Array) -> Array:
        """From the moments [..., threshold, 1 + material] of the counts above each threshold."""
        binned = -np.diff(above, axis=-2, append=0)
        slopes = binned[..., 1:] / np.sqrt(np.maximum(binned[..., :1], 1e-12 * beam.sum()))
        fisher = slopes.swapaxes(-1, -2) @ slopes
        fisher += np.eye(len(materials)) * (1e-13 * fisher + 1e-100)
        return np.linalg.solve(fisher, weights[:, None])[..., 0] @ weights

    table = response.above(levels, energies) @ moments
    equal = response.equal_count_thresholds(energies, beam, bins, lowest)
    rng = np.random.default_rng(0)
    free = np.arange(1, len(levels))
    starts = [np.searchsorted(levels, equal).clip(max=free[-1])]
    starts += [np.r_[0, rng.choice(free, bins - 1, replace=False)] for _ in range(RANDOM_STARTS)]

    def descend(chosen: Array) -> tuple[float, list[int]]:
        """Move one threshold at a time to its best place anywhere, until none moves."""
        best, previous = np.inf, np.nan
        while best != previous:
            previous = best
            for moved in range(1, bins):
                trials = np.tile(chosen, (len(free), 1))
                trials[:, moved] = free
                variances = variance(table[np.sort(trials, axis=1)])
                variances[np.isin(free, np.delete(chosen, moved)) | (variances <= 0)] = np.inf
                if variances.min() < best:
                    best, chosen = float(variances.min()), trials[variances.argmin()]
        return best, sorted(chosen)

    least, indices = min(descend(start) for start in starts)
    if not np.isfinite(least):
        raise InputError("no thresholds can separate the basis behind these layers")
    plain = float(variance(response.above(equal, energies) @ moments))
    return Thresholds(levels[indices], least**0.5, plain**0.5)
