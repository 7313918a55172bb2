"""The benchmark of Mory, Sixou, Si-Mohamed, Boussel and Rit (2018), in a fan beam.

A square of water holds two squares with 10 mg/mL of iodine and of gadolinium. The tables are
theirs, and are read from a folder.
"""

from pathlib import Path

import numpy as np
from scipy.io import loadmat

import spectralct as sct
from spectralct._checks import Array

GEOMETRY = sct.FanBeam(
    source_to_isocenter=1000,
    source_to_detector=1500,
    columns=362,
    pitch=1.5,
    angles=np.arange(725) * 2 * np.pi / 725,
)
GRID = sct.Grid(256, 1.0)
PURE = np.array([4933.0, 7900, 1000])[:, None, None]  # mg/mL of iodine, gadolinium and water
TRUTH = np.zeros((3, 256, 256))
TRUTH[0, 64:96, 64:96] = TRUTH[1, 128:160, 160:192] = 10
TRUTH[2, 32:224, 32:224] = 1000


def model(folder: Path, dose: float) -> sct.CountingModel:
    spectrum, response, attenuation = (
        loadmat(folder / f"{name}.mat")[name].astype(float)
        for name in ("incidentSpectrum", "detectorResponse", "materialAttenuations")
    )
    bins = np.add.reduceat(response, [29, 50, 61, 71, 82])
    return sct.CountingModel(np.arange(1, 151), dose * bins * spectrum.ravel(), attenuation.T)


def counts(scanner: sct.CountingModel, seed: int = 0) -> Array:
    """The squares lie on the pixels' edges, so Siddon's lengths are exact."""
    paths = np.moveaxis(sct.project(TRUTH / PURE, GEOMETRY, GRID), 0, -1)
    return np.random.default_rng(seed).poisson(scanner.expected(paths))


def score(coefficients: Array) -> tuple[Array, Array]:
    """For both agents in mg/mL: the mean two pixels inside its square, and the RMSE in water."""
    images = coefficients * PURE
    means = [images[0, 66:94, 66:94].mean(), images[1, 130:158, 162:190].mean()]
    return np.array(means), np.sqrt(((images - TRUTH)[:2, 32:224, 32:224] ** 2).mean(axis=(1, 2)))
