"""From each pixel's attenuation at several energies to its basis coefficients."""

from itertools import combinations

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.physics.materials import Material, material
from spectralct.spectral.basis import separation
from spectralct.spectral.maps import is_agent

# Of `separation`, by the number of materials. Below it, the images' rounding ruins the maps.
LEAST_SEPARATION = {2: 0.025, 3: 0.001, 4: 0.0002}


class Unmixing:
    """Weighted least squares, for images = `matrix` [image, material] coefficients + `offsets`."""

    def __init__(self, matrix: Array, offsets: Array, noise: Array, non_negative: bool) -> None:
        self._offsets, count = offsets.astype(np.float32)[:, None], matrix.shape[1]
        self._weighted, self._noise = matrix / noise[:, None], noise
        sizes = range(count, 0, -1) if non_negative else [count]
        self._subsets = [list(x) for size in sizes for x in combinations(range(count), size)]
        self._inverses = [np.linalg.pinv(self._weighted[:, x]) / noise for x in self._subsets]

    def __call__(self, images: Array) -> Array:
        """[material, row, column] from [image, row, column]. A pixel that any lacks is NaN."""
        values = images.reshape(len(images), -1) - self._offsets
        best = np.einsum("mi,in->mn", self._inverses[0].astype(np.float32), values)
        if len(self._subsets) > 1:
            # The optimum is the free fit of some subset, and the feasible one that explains most.
            pulls = (self._weighted.T / self._noise) @ values
            best, most = 0 * best, np.zeros(values.shape[1])
            for used, inverse in zip(self._subsets, self._inverses, strict=True):
                found = inverse @ values
                explained = np.einsum("mn,mn->n", found, pulls[used])
                better = (found >= 0).all(axis=0) & (explained > most)
                best[:, better], most[better] = 0, explained[better]
                best[np.ix_(used, better)] = found[:, better]
        return best.reshape(-1, *images.shape[1:])


def names_of(materials: tuple[Material, ...]) -> str:
    return ", ".join(x.name for x in materials)


def monoenergetic_unmixing(
    energies: Array, materials: tuple[Material, ...], non_negative: bool
) -> Unmixing:
    """Of images in HU."""
    listed = ", ".join(f"{x:g}" for x in energies)
    if len(energies) < len(materials):
        reason = f"{len(energies)} energies cannot give {len(materials)} materials"
        if any(map(is_agent, materials)):
            reason += ", and so no K-edge agent beside two others. Try water and the agent alone"
        raise InputError(f"{reason}: the basis is {names_of(materials)}")
    water, air = (material(x).mu(energies)[:, None] for x in ("water", "air"))
    matrix = 1000 * np.transpose([x.mu(energies) for x in materials]) / (water - air)
    if separation(matrix) < LEAST_SEPARATION[len(materials)]:
        raise InputError(
            f"the energies ({listed} keV) are too close to separate {names_of(materials)}: "
            "take them farther apart, such as 50 and 100 keV"
        )
    if len(materials) > 2:
        warn(
            "most scanners compute all their monoenergetic images from two basis images. If this "
            f"one does, they cannot give {len(materials)} materials, and the maps are wrong"
        )
    return Unmixing(
        matrix, (-1000 * water / (water - air))[:, 0], np.ones(len(energies)), non_negative
    )
