"""From a decomposed scan to basis images, maps and their noise."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, frozen_floats
from spectralct._errors import InputError
from spectralct.corrections.gaps import fill_gaps
from spectralct.physics.hounsfield import reference_or_default
from spectralct.physics.materials import material
from spectralct.physics.spectra import Spectrum
from spectralct.spectral import maps
from spectralct.spectral.basis import BasisLike
from spectralct.spectral.decomposition import Decomposition, Status
from spectralct.spectral.low_noise import reduce_noise
from spectralct.tomography.fbp import fbp, fbp_variance, filter_name
from spectralct.tomography.geometry import FanBeam, Grid, axis_pitch

# A starved ray whose paths, each taken as positive, would attenuate by more than e to this power
# has found an optimum that no object gives.
WILDEST_DEPTH = 60


def unusable_rays(result: Decomposition) -> Array:
    """The rays that images interpolate over."""
    unusable = (result.status == Status.INVALID) | (result.status == Status.NOT_CONVERGED)
    starved = result.status == Status.STARVED
    unusable[starved] = np.abs(result.paths[starved]) @ result.model._scale > WILDEST_DEPTH
    return np.asarray(unusable)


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
        self._basis = decomposition.model._basis

    @cached_property
    def coefficients(self) -> Array:
        """The basis images [..., material, row, column]: 1 in the pure material."""
        paths = np.moveaxis(self._filled(self._result.paths), -1, -3)
        images = fbp(paths, self._geometry, self._grid, self._filter, threads=self._threads)
        if self._low_noise:
            self._reduce_noise(images)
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
        return np.hypot(*self._grid.coordinates()) <= self._geometry.field_of_view / 2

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
        covariance = self._result.covariance
        # Where a ray has hardly any counts the bound is far above what its solution can vary by.
        spread = np.einsum("...ll,l->...", covariance, self._result.model._scale**2)
        if (wild := spread > WILDEST_DEPTH**2).any():
            covariance = covariance.copy()
            covariance[wild] *= WILDEST_DEPTH**2 / spread[wild][:, None, None]
        return self._filled(covariance)

    def _variance(self, weights: Array) -> Array:
        rays = np.einsum("...lm,lm->...", self._ray_covariance, np.outer(weights, weights))
        return fbp_variance(rays, self._geometry, self._grid, self._filter, self._threads)

    def _reduce_noise(self, images: Array) -> None:
        """In place, working in depths so that the covariance is well scaled."""
        scale, count = self._result.model._scale, len(self._basis)
        unit = np.diag(scale)
        covariance = np.empty((*images.shape[:-3], *images.shape[-2:], count, count))
        for i, j in sorted(combinations_with_replacement(range(count), 2), key=np.ptp):
            if i == j:
                covariance[..., i, i] = self._variance(unit[i])
            else:  # from the variance of the sum, which is the small one
                both = covariance[..., i, i] + covariance[..., j, j]
                cross = (self._variance(unit[i] + unit[j]) - both) / 2
                covariance[..., i, j] = covariance[..., j, i] = cross
        seen = self._basis.energies >= min(30, np.median(self._basis.energies))
        mu = material("water").mu(self._basis.energies[seen])
        water = np.linalg.lstsq((self._basis.attenuation[:, seen] / mu).T, np.ones(len(mu)))[0]
        factors = scale[:, None, None]
        grain = float(np.clip(1.25 * axis_pitch(self._geometry) / self._grid.pixel, 1, 3))
        for at in np.ndindex(images.shape[:-3]):
            quiet = reduce_noise(
                images[at] * factors, covariance[at], water * scale, grain, self._threads
            )
            images[at] = quiet / factors
