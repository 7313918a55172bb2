"""Make the shipped table of unfiltered tungsten spectra. Needs the `tube` extra."""

from pathlib import Path

import numpy as np

from spectralct.physics.tube import TABLE, run_spekpy

VOLTAGES = np.arange(70, 151, 5)
ANODE_ANGLES = np.array([5, 6, 7, 8, 9, 10, 12, 15, 20])


def main() -> None:
    energies = np.arange(1.5, VOLTAGES[-1])
    photons = np.zeros((len(VOLTAGES), len(ANODE_ANGLES), len(energies)), np.float32)
    for i, kvp in enumerate(VOLTAGES):
        for j, angle in enumerate(ANODE_ANGLES):
            spectrum = run_spekpy(float(kvp), float(angle), "W")
            count = len(spectrum.energies)
            np.testing.assert_allclose(spectrum.energies, energies[:count])
            photons[i, j, :count] = spectrum.photons
    target = Path(__file__).parents[1] / "python/spectralct/physics/data" / TABLE.name
    np.savez_compressed(
        target, kvp=VOLTAGES, anode_angle=ANODE_ANGLES, energies=energies, photons=photons
    )


if __name__ == "__main__":
    main()
