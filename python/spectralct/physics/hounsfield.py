"""Ideal Hounsfield units: what an energy-integrating scanner reads without beam hardening."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.physics import materials
from spectralct.physics.materials import MaterialLike
from spectralct.physics.spectra import Spectrum
from spectralct.physics.tube import preset_spectrum


def reference_or_default(reference: Spectrum | None) -> Spectrum:
    if reference is None:
        return preset_spectrum()
    if not isinstance(reference, Spectrum):
        raise InputError(f"the reference must be a Spectrum, not {type(reference).__name__}")
    return reference


def signal_weights(reference: Spectrum) -> Array:
    """Each energy's share of an energy-integrating detector's signal."""
    return reference.photons * reference.energies / reference.mean_energy


def mean_attenuation(material: MaterialLike, reference: Spectrum) -> float:
    """In 1/mm."""
    return float(materials.material(material).mu(reference.energies) @ signal_weights(reference))


def ideal_hu(material: MaterialLike, reference: Spectrum | None = None) -> float:
    """The material's CT number for a reference spectrum; the default is the paper's."""
    spectrum = reference_or_default(reference)
    own, water, air = (mean_attenuation(x, spectrum) for x in (material, "water", "air"))
    return 1000 * (own - water) / (water - air)


def effective_energy(material: MaterialLike, reference: Spectrum | None = None) -> float:
    """The energy in keV at which the material attenuates as it does on average in the reference.

    A K-edge can give several, or none. This is the highest, or else the edge itself.
    """
    spectrum = reference_or_default(reference)
    energies = np.linspace(spectrum.energies[0], spectrum.energies[-1], 2001)
    excess = materials.material(material).mu(energies) - mean_attenuation(material, spectrum)
    above = np.flatnonzero(excess[:-1] > 0)
    if not above.size:
        return float(energies[0])
    last = above[-1]
    return float(np.interp(0, -excess[last : last + 2], energies[last : last + 2]))
