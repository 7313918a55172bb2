"""Compton scattering off free electrons."""

import numpy as np

from spectralct._checks import Array

ELECTRON_ENERGY = 510.99895  # keV


def kept_share(energies: Array, cosines: Array) -> Array:
    """The scattered photon's energy over the incident one's."""
    return 1 / (1 + energies / ELECTRON_ENERGY * (1 - cosines))


def klein_nishina(energies: Array, cosines: Array) -> Array:
    """The density of the scattering angle's cosine, scaled to 1 straight ahead."""
    kept = kept_share(energies, cosines)
    return kept**2 * (kept + 1 / kept - 1 + cosines**2) / 2


def sample_cosines(energies: Array, rng: np.random.Generator) -> Array:
    cosines, pending = np.empty(len(energies)), np.arange(len(energies))
    while pending.size:
        cosines[pending] = rng.uniform(-1, 1, pending.size)
        pending = pending[
            rng.random(pending.size) > klein_nishina(energies[pending], cosines[pending])
        ]
    return cosines
