"""The bowtie filter that equalises the photons behind a water cylinder."""

import numpy as np

from spectralct._checks import Array
from spectralct.physics.materials import Material, material
from spectralct.physics.spectra import Spectrum


def cylinder_chords(distances: Array, diameter: float) -> Array:
    """Path lengths of rays that pass a cylinder's axis at the given distances."""
    return np.sqrt(np.maximum(diameter**2 - 4 * distances**2, 0))


def matching_thickness(weights: Array, mu: Array, signals: Array) -> Array:
    """The thickness of a material at which the beams `weights` [..., energy] give `signals`."""
    thickness = np.zeros(signals.shape)
    for _ in range(50):  # the signal's logarithm is convex, so Newton's method converges
        left = weights * np.exp(-thickness[..., None] * mu)
        total = left.sum(axis=-1)
        step = np.log(total / signals) * total / (left @ mu)
        thickness += step
        if np.abs(step).max() < 1e-9:
            break
    return thickness


def equalising_bowtie(
    spectrum: Spectrum, distances: Array, diameter: float, filter_material: Material
) -> Array:
    """Thickness in mm for each ray, so that all carry as many photons as the central one."""
    water = material("water").mu(spectrum.energies)
    behind = spectrum.photons * np.exp(-np.outer(cylinder_chords(distances, diameter), water))
    central = np.full(len(distances), spectrum.photons @ np.exp(-diameter * water))
    return np.maximum(matching_thickness(behind, filter_material.mu(spectrum.energies), central), 0)
