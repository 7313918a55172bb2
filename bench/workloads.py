"""The benchmarks' inputs, and how a result's accuracy is judged."""

from dataclasses import dataclass

import numpy as np

import spectralct as sct
from spectralct._checks import Array
from spectralct.evaluation.study import GEOMETRY, GRID, SLICES, Scanner
from spectralct.physics.tube import preset_spectrum
from spectralct.simulation.presets import validation_phantom

RAYS = GEOMETRY.views * GEOMETRY.columns
WATER = 0.02  # 1/mm
# x, y and radius in mm, and the attenuation that each adds to what lies under it.
DISCS = [
    (0, 0, 150, WATER),
    (80, 30, 20, 0.03),
    (-50, 90, 12.5, 0.02),
    (-30, -70, 25, -0.015),
    (10, -10, 12.5, 0.001),
]


def disc_image() -> Array:
    fine = sct.Grid(GRID.size * 4, GRID.pixel / 4)
    x, y = fine.coordinates()
    image = sum(mu * (np.hypot(x - cx, y - cy) < r) for cx, cy, r, mu in DISCS)
    return np.reshape(image, (GRID.size, 4, GRID.size, 4)).mean(axis=(1, 3)).astype(np.float32)


def disc_sinogram() -> Array:
    sinogram = np.zeros((GEOMETRY.views, GEOMETRY.columns))
    for x, y, radius, mu in DISCS:
        disc = sct.ShapePhantom([sct.Ellipse("water", radius, (x, y))])
        sinogram += mu * disc.paths(GEOMETRY)[..., 0, 0]
    return sinogram.astype(np.float32)


def sinogram_error(sinogram: Array) -> str:
    exact = disc_sinogram()
    return f"{np.linalg.norm(sinogram - exact) / np.linalg.norm(exact):.2%} from exact chords"


def image_error(image: Array) -> str:
    x, y = GRID.coordinates()
    flat = np.hypot(x, y) < 150
    for cx, cy, radius, _ in DISCS:
        flat &= np.abs(np.hypot(x - cx, y - cy) - radius) > 3
    error = (image - disc_image())[flat] * 1000 / WATER
    return f"{np.sqrt(np.mean(error**2)):.1f} HU RMS, bias {error.mean():.2f}"


@dataclass(frozen=True)
class Counts:
    counts: Array
    energies: Array
    weights: Array
    attenuation: Array  # [material, energy], 1/mm

    def model(self) -> sct.CountingModel:
        return sct.CountingModel(self.energies, self.weights, self.attenuation)

    def error(self, paths: Array, constrained: bool) -> str:
        """The first few thousand rays against the barrier solver."""
        first = slice(4000 if self.weights.ndim == 2 else 6)
        exact = sct.decompose(self.counts[first], self.model(), constrained, solver="barrier")
        miss = paths[first] - exact.paths
        squares = (miss * np.linalg.solve(exact.covariance, miss[..., None])[..., 0]).sum(axis=-1)
        return f"at most {np.sqrt(squares.max()):.1g} deviations"


def random_rays(rays: int, agent: bool = False, photons: float = 1e6) -> Counts:
    """Up to 300 mm of water and 40 mm of bone; with `agent`, 20 mg/mL of gadolinium over 40 mm."""
    spectrum = preset_spectrum()
    kept = spectrum.energies > 20
    energies, shares = (
        spectrum.energies[kept],
        spectrum.photons[kept] / spectrum.photons[kept].sum(),
    )
    thresholds = [20, 50, 62, 76, 93] if agent else [20, 58, 67, 78, 93]
    weights = photons * shares * sct.sensor_response("ideal", energies).bins(thresholds, energies)
    longest = {"water": 300, "cortical_bone": 40} | ({"gadolinium": 0.1} if agent else {})
    attenuation = np.array([sct.material(name).mu(energies) for name in longest])
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, list(longest.values()), (rays, len(longest)))
    means = sct.CountingModel(energies, weights, attenuation).expected(paths)
    return Counts(rng.poisson(means).astype(float), energies, weights, attenuation)


def silicon_scan() -> Counts:
    scanner = Scanner()
    energies = scanner.spectrum.energies
    weights = SLICES * scanner.beam[:, None] * scanner.counters["silicon"].response
    means = validation_phantom().signals(GEOMETRY, energies, weights, subrays=1)
    attenuation = np.array([sct.material(x).mu(energies) for x in ("water", "cortical_bone")])
    return Counts(
        np.random.default_rng(0).poisson(means).astype(float), energies, weights, attenuation
    )
