"""X-ray spectra."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array, assign, energy_axis, frozen_floats
from spectralct._errors import InputError
from spectralct.physics.materials import Amounts, transmission


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The share of the photons at each energy in keV. Any scale may be given; they add up to 1."""

    energies: Array
    photons: Array

    def __post_init__(self) -> None:
        energies, photons = energy_axis(self.energies), frozen_floats(self.photons, "photons")
        if photons.shape != energies.shape:
            raise InputError(
                f"a spectrum has {len(energies)} energies, but photons of shape {photons.shape}"
            )
        if (falls := np.diff(energies) <= 0).any():
            at = int(falls.argmax())
            raise InputError(
                f"a spectrum's energies must rise, "
                f"but {energies[at + 1]:g} follows {energies[at]:g}"
            )
        if photons.min() < 0:
            raise InputError(
                f"a spectrum has negative photons at {energies[photons.argmin()]:g} keV"
            )
        if photons.max() == 0:
            raise InputError("a spectrum has no photons")
        shares = photons / photons.max()
        assign(self, energies=energies, photons=frozen_floats(shares / shares.sum(), "photons"))

    def filtered(self, filters: Amounts) -> "Spectrum":
        """What is left behind layers of the given thicknesses in mm."""
        return Spectrum(self.energies, self.photons * transmission(filters, self.energies))

    @property
    def mean_energy(self) -> float:
        return float(self.energies @ self.photons)


def without_soft_tail(spectrum: Spectrum) -> Spectrum:
    """Without the energies up to 10 keV, if they hold next to no photons."""
    hard = spectrum.energies > 10
    if spectrum.photons[~hard].sum() > 1e-9:
        return spectrum
    return Spectrum(spectrum.energies[hard], spectrum.photons[hard])
