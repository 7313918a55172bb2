"""The scatter of a simulated scan."""

from collections.abc import Iterator

import numpy as np

from spectralct._checks import Array
from spectralct.descriptions import schema
from spectralct.descriptions.model import Beam
from spectralct.scatter.engine import ScatterEngine
from spectralct.scatter.illumination import Illumination
from spectralct.scatter.medium import MAX_BEYOND_BEAM, MAX_SIDE, Medium
from spectralct.scatter.signals import checked_grid_ratio
from spectralct.simulation.detector import Detector
from spectralct.simulation.phantoms import Phantom
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid

VOXELS_ACROSS = 64


def phantom_medium(phantom: Phantom, lit: tuple[float, float], refinement: float = 1.0) -> Medium:
    """Divide a phantom into coarse voxels. The beam lies between the heights `lit`."""
    low, high = phantom.bounds()
    size = min(round(VOXELS_ACROSS * refinement), MAX_SIDE)
    pixel = (high - low)[:2].max() / size
    bottom, top = np.clip([low[2], high[2]], lit[0] - MAX_BEYOND_BEAM, lit[1] + MAX_BEYOND_BEAM)
    slices = min(int(np.ceil((top - bottom) / pixel)), MAX_SIDE - 2)
    spacing = (top - bottom) / slices if slices else pixel
    # One more slice at each end holds the parts that continue without limit.
    grid = Grid(size, pixel, (*(low + high)[:2] / 2, (bottom + top) / 2), slices + 2, spacing)
    return Medium.of(phantom.amounts(grid), phantom.materials, grid, (-np.inf, np.inf))


class SimulatedScatter:
    """Computes the scatter in each of a simulated detector's channels."""

    def __init__(
        self, study: schema.StudyFile, beam: Beam, detector: Detector, rng: np.random.Generator
    ) -> None:
        assert study.scatter is not None
        self._section, self._stated, self._rng = study.scatter, study.geometry, rng
        weights = detector.weights.reshape(-1, *detector.weights.shape[-3:])
        photons = beam.required_incident()
        if photons.shape[1] > 1:  # an integrating detector has a second channel for each variance
            photons = np.tile(photons, (1, weights.shape[-2] // photons.shape[1], 1))
        self._illumination = Illumination.of_weights(beam.energies, photons, weights.mean(axis=0))
        # Each detector pixel's own sensitivity, [row or 1, column or 1, channel].
        typical = self._illumination.air()
        self._gains = weights.sum(axis=-1) / np.where(typical > 0, typical, np.inf)

    def added_to(
        self, parts: Iterator[Array], phantom: Phantom, geometry: Geometry, threads: int | None
    ) -> Iterator[Array]:
        """Add the scatter to the primary signals `[view, ..., channel]` of consecutive views."""
        engine = ScatterEngine.of(
            geometry,
            self._illumination,
            checked_grid_ratio(self._stated.grid_ratio),
            row_pitch=self._stated.row_pitch,
            refinement=self._section.refinement,
        )
        medium = phantom_medium(phantom, engine.lit_heights(), self._section.refinement)
        field = engine.run(medium, self._section.histories, self._rng, threads)
        pixels, done = (np.arange(engine.poses.rows), np.arange(geometry.columns)), 0
        for part in parts:
            scatter = field.at(done + np.arange(len(part)), *pixels) * self._gains
            done += len(part)
            yield part + scatter.reshape(part.shape)
