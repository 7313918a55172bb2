"""From a decomposed scan to basis images, maps and their noise."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, frozen_floats
from spectralct._errors import InputError
from spectralct.corrections.gaps import fill_gaps
from spectralct.physics.hounsfield import reference_or_default
from spectralct.physics.spectra import Spectrum
from spectralct.spectral import maps
from spectralct.spectral.basis import BasisLike
from spectralct.spectral.decomposition import Decomposition
from spectralct.spectral.low_noise import noise_weightings, reduce_noise
from spectralct.spectral.rays import ray_covariance, unusable_rays, weighted_variance
from spectralct.tomography.fbp import filter_name, filtered_backprojection
from spectralct.tomography.geometry import FanBeam, Grid, axis_pitch, in_field


class SpectralImages:
    """The images [..., row, column] of a decomposed scan [..., view, column].

    Rays without a usable solution are interpolated from their neighbours, and pixels outside the
    field of view are empty. With a slab calibration, `basis` names the materials that
    concentration maps are given in.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        geometry: FanBeam,
        grid: Grid,
        filter: str = "cosine",
        *,
        low_noise: bool = False,
        basis: BasisLike | None = None,
        threads: int | None = None,
    ) -> None:
        if decomposition.status.shape[-2:] != (geometry.views, geometry.columns):
            raise InputError(
                f"the decomposition has rays of shape {decomposition.status.shape}, but the "
                f"geometry needs [..., view, column] = (..., {geometry.views}, {geometry.columns})"
            )
        self._result, self._geometry, self._grid = decomposition, geometry, grid
        self._filter, self._threads = filter_name(filter), threads
        self._low_noise, self._shown = low_noise, basis
        self._basis = decomposition.model.basis

    @cached_property
    def coefficients(self) -> Array:
        """The basis images [..., material, row, column]: 1 in the pure material."""
        paths = np.moveaxis(self._filled(self._result.paths), -1, -3)
        images = self._fbp(paths, field_only=not self._low_noise)
        if self._low_noise:
            model, grain = self._result.model, axis_pitch(self._geometry) / self._grid.pixel
            variances = np.stack([self._variance(x) for x in noise_weightings(model.scale)], -3)
            images = reduce_noise(images, variances, model.basis, model.scale, grain, self._threads)
        return images * self._in_field

    def map(self, name: str, reference: Spectrum | None = None) -> Array:
        """ "shu", "shu:80", "vmi:70", "vnc", "electron_density", "zeff", or a basis material."""
        return self._render(self._define(name, reference))

    def noise(self, name: str, reference: Spectrum | None = None) -> Array:
        """The predicted standard deviation of each pixel of a linear map, without `low_noise`."""
        return self._render(self._define(name, reference).noise())

    def synthetic_hu(
        self,
        reference: Spectrum | None = None,
        *,
        water: ArrayLike | None = None,
        air: ArrayLike | None = None,
    ) -> Array:
        """`water` and `air` are the mean `coefficients` in a calibration scan; else from theory."""
        measured = [x if x is None else frozen_floats(x, "water and air") for x in (water, air)]
        if any(x is not None and x.shape != (len(self._basis),) for x in measured):
            raise InputError(f"water and air must each be {len(self._basis)} basis coefficients")
        spectrum = reference_or_default(reference)
        return self._render(maps.synthetic_hu(self._basis, spectrum, *measured))

    def _define(self, name: str, reference: Spectrum | None) -> maps.Map:
        return maps.MapMaker(self._basis, reference, self._shown).define(name)

    def _render(self, definition: maps.Map) -> Array:
        if definition.is_noise:
            return np.sqrt(self._variance(definition.weights)) * self._in_field
        return definition.evaluate(self.coefficients)

    @cached_property
    def _in_field(self) -> Array:
        return in_field(self._geometry, self._grid)

    @cached_property
    def _gaps(self) -> Array:
        return unusable_rays(self._result)

    def _filled(self, values: Array) -> Array:
        if not self._gaps.any():
            return values
        slices = [fill_gaps(values[i], self._gaps[i]) for i in np.ndindex(self._gaps.shape[:-2])]
        return np.reshape(slices, values.shape)

    @cached_property
    def _ray_covariance(self) -> Array:
        return self._filled(ray_covariance(self._result))

    def _variance(self, weights: Array) -> Array:
        rays = weighted_variance(self._ray_covariance, weights)
        return self._fbp(rays, variance=True)

    def _fbp(self, rays: Array, **how: bool) -> Array:
        return filtered_backprojection(
            rays, self._geometry, self._grid, self._filter, self._threads, **how
        )
