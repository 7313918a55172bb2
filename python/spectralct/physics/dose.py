"""Absorbed dose in a long water cylinder."""

import numpy as np

from spectralct._checks import Array
from spectralct.physics.bowtie import cylinder_chords
from spectralct.physics.compton import kept_share, sample_cosines
from spectralct.physics.materials import material

JOULES_PER_KEV = 1.602176634e-16
HISTORIES = 50_000


def _colliding(energies: Array, beam: Array, distances: Array, diameter: float) -> Array:
    """The photons [ray, energy] that interact in the cylinder at least once."""
    depth = np.outer(cylinder_chords(distances, diameter), material("water").mu(energies))
    return beam * -np.expm1(-depth)


def _turn(directions: Array, cosines: Array, rng: np.random.Generator) -> Array:
    sideways = np.cross(directions, rng.normal(size=directions.shape))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    return directions * cosines[:, None] + sideways * np.sqrt(1 - cosines**2)[:, None]


def absorbed_fraction(
    energies: Array, beam: Array, distances: Array, diameter: float, seed: int = 0
) -> float:
    """The share of the energy removed from the beam that stays in the cylinder, by Monte Carlo.

    `beam` is photons [ray, energy], and `distances` each ray's from the axis. Electrons stop where
    they are freed, and Rayleigh scattering is taken as straight ahead.
    """
    rng, water, radius = np.random.default_rng(seed), material("water"), diameter / 2
    table = np.geomspace(1, energies.max(), 300)
    processes = np.cumsum([water.mu(table, x) for x in ("photo", "incoh", "coh")], axis=0)

    def attenuation(energy: Array) -> list[Array]:
        """Photoelectric; that and Compton; total."""
        return [np.interp(energy, table, row) for row in processes]

    colliding = _colliding(energies, beam, distances, diameter)
    drawn = rng.choice(colliding.size, HISTORIES, p=(colliding / colliding.sum()).ravel())
    offset, energy = distances[drawn // len(energies)], energies[drawn % len(energies)]
    chord, mu = cylinder_chords(offset, diameter), attenuation(energy)[2]
    depth = -np.log1p(rng.random(HISTORIES) * np.expm1(-mu * chord)) / mu
    position = np.column_stack([offset, depth - chord / 2])  # the cylinder has no ends
    direction = np.tile([0.0, 1.0, 0.0], (HISTORIES, 1))

    removed, escaped = energy.sum(), 0.0
    while energy.size:
        photo, inelastic, total = attenuation(energy)
        fate = rng.random(energy.size) * total
        compton = (fate >= photo) & (fate < inelastic)
        cosines = sample_cosines(energy[compton], rng)
        energy[compton] *= kept_share(energy[compton], cosines)
        direction[compton] = _turn(direction[compton], cosines, rng)
        flight = rng.exponential(1 / attenuation(energy)[2])
        position += flight[:, None] * direction[:, :2]
        alive, inside = fate >= photo, np.hypot(*position.T) < radius
        escaped += energy[alive & ~inside].sum()
        energy, position, direction = (x[alive & inside] for x in (energy, position, direction))
    return float(1 - escaped / removed)


def dose_per_view(
    energies: Array,
    beam: Array,
    distances: Array,
    diameter: float,
    thickness: float,
    fraction: float,
) -> float:
    """The absorbed energy over the mass of the irradiated slice, in mGy. Lengths are in mm."""
    removed = _colliding(energies, beam, distances, diameter).sum(axis=0) @ energies
    kilograms = np.pi * diameter**2 / 4 * thickness * 1e-6
    return float(1000 * fraction * removed * JOULES_PER_KEV / kilograms)
