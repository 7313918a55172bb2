"""The work on one slice. It touches no file, so it can run on any worker."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.calibration.cupping import CuppingCalibration
from spectralct.corrections.dead import find_dead_columns, sampled
from spectralct.corrections.gaps import fill_gaps
from spectralct.corrections.rings import stripes
from spectralct.corrections.truncation import is_truncated
from spectralct.spectral.decomposition import Decomposition, Status, chi_squared, decompose
from spectralct.spectral.images import SpectralImages, unusable_rays
from spectralct.spectral.maps import Map
from spectralct.spectral.models import Model
from spectralct.tomography.fbp import fbp
from spectralct.tomography.geometry import FanBeam, Grid


@dataclass(frozen=True, eq=False)
class Slice:
    values: Array  # [view, column, bin]
    are_counts: bool  # or else line integrals
    air: Array | None  # [column, bin], in the counts' unit
    known_dead: Array  # [column]
    model: Model | None  # None for a single channel

    def dead_columns(self) -> Array:
        return self.known_dead | find_dead_columns(self.values, self.are_counts)

    def line_integrals(self, dead: Array) -> tuple[Array, Array]:
        """Of all bins together [view, column] with the gaps filled, and each ray's Status."""
        with np.errstate(all="ignore"):
            if self.are_counts:
                assert self.air is not None
                counts = self.values.sum(axis=-1, dtype=float)
                starved = counts <= 0
                attenuation = np.log(self.air.sum(axis=-1) / np.where(starved, 0.5, counts))
            else:
                attenuation = self.values.mean(axis=-1, dtype=float)
                starved = np.zeros(attenuation.shape, bool)
        gaps = ~np.isfinite(attenuation) | dead
        status = np.where(gaps, Status.INVALID, starved * Status.STARVED).astype(np.uint8)
        filled = fill_gaps(attenuation, gaps)
        if np.abs(filled).max() > 1e6:
            raise InputError(
                f"the line integrals reach {np.abs(filled).max():.3g}: check dtype and byte order"
            )
        return filled, status

    def signals(self, model: Model, dead: Array) -> Array:
        """In the model's unit, and NaN in dead columns."""
        signals = self.values
        with np.errstate(all="ignore"):
            if not self.are_counts:
                signals = model.air * np.exp(-signals.astype(float))
            elif self.air is not None and not np.allclose(self.air, model.air, rtol=1e-9, atol=0):
                signals = signals * (model.air / self.air)
        return np.where(dead[:, None], np.nan, signals) if dead.any() else signals


@dataclass(frozen=True, eq=False)
class Outcome:
    images: dict[str, Array]
    status: Array  # [view, column]
    dead: Array  # [column]
    truncated: bool
    misfit: Array | None = None  # [column]: chi squared for each degree of freedom
    beyond_calibration: float = 0.0  # the share of rays, for a cupping calibration


@dataclass(frozen=True, eq=False)
class Job:
    geometry: FanBeam
    grid: Grid
    filter: str
    maps: tuple[Map, ...]
    cupping: CuppingCalibration | None
    constrained: bool
    low_noise: bool
    suppress_rings: bool
    threads: int | None

    def run(self, data: Slice) -> Outcome:
        if data.model is None:
            return self._single_channel(data)
        return self._spectral(data, data.model)

    def _single_channel(self, data: Slice) -> Outcome:
        dead = data.dead_columns()
        sinogram, status = data.line_integrals(dead)
        truncated, beyond = is_truncated(sinogram, self.geometry), 0.0
        if self.suppress_rings:
            sinogram = sinogram - stripes(sinogram)
        if self.cupping:
            beyond = float(np.mean(sinogram > 1.05 * self.cupping.largest))
            sinogram = self.cupping.correct(sinogram)
        image = fbp(sinogram[None], self.geometry, self.grid, self.filter, threads=self.threads)
        images = {x.name: x.evaluate(image) for x in self.maps}
        return Outcome(images, status, dead, truncated, beyond_calibration=beyond)

    def _spectral(self, data: Slice, model: Model) -> Outcome:
        dead = data.dead_columns()
        signals = data.signals(model, dead)
        result = decompose(signals, model, self.constrained, threads=self.threads)
        paths = fill_gaps(result.paths, unusable_rays(result))
        truncated = is_truncated(sampled(paths) @ model._scale, self.geometry)
        misfit = self._misfit(signals, result)
        if self.suppress_rings:
            result = Decomposition(
                _without_stripes(paths, model), result.status, model, self.threads
            )
        images = SpectralImages(
            result,
            self.geometry,
            self.grid,
            self.filter,
            low_noise=self.low_noise,
            threads=self.threads,
        )
        rendered = {x.name: images._render(x) for x in self.maps}
        return Outcome(rendered, result.status, dead, truncated, misfit)

    def _misfit(self, signals: Array, result: Decomposition) -> Array:
        model, status = result.model, sampled(result.status)
        chi = chi_squared(sampled(signals), sampled(result.paths), model, self.threads)
        # The constraint takes the place of at least one parameter.
        freedom = model.bins - len(model._basis) + (status == Status.ON_CONSTRAINT)
        fitted = np.isin(status, (Status.CONVERGED, Status.ON_CONSTRAINT, Status.OUT_OF_RANGE))
        total = np.where(fitted, freedom, 0).sum(axis=0)
        return np.where(fitted, chi, 0).sum(axis=0) / np.where(total > 0, total, np.nan)


def _without_stripes(paths: Array, model: Model) -> Array:
    """The materials' stripes nearly cancel in the total attenuation, so it is treated alone."""
    mixing = np.diag(model._scale)
    mixing[0] = model._scale
    offsets = np.array([stripes(paths @ row) for row in mixing])
    return paths - np.linalg.solve(mixing, offsets).T
