"""What all forward models share, and the functions that attach per-ray terms to a model."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import Array, frozen_floats, real_array
from spectralct._errors import InputError
from spectralct._runtime import context
from spectralct.spectral.basis import Basis
from spectralct.spectral.counters import Counters
from spectralct.spectral.terms import BlockOrigin, RayTerms
from spectralct.tomography.views import sampled

MIN_VARIANCE = 1e-30  # prevents a division by zero where no counts are expected

# A function that sums groups of detector pixels in an array [row or 1, column or 1, ...].
Total = Callable[[Array], Array]


def summed(values: Array, total: Total, trailing_axes: int) -> Array:
    """Apply `total` to an array `[row, column, ...]` with `trailing_axes` axes after the column.

    The input may lack the row axis, or both detector axes. The result omits them in the same way if
    they have length one.
    """
    sums = total(values.reshape((1,) * (2 + trailing_axes - values.ndim) + values.shape))
    if len(sums) > 1:
        return sums
    return sums[0] if sums.shape[1] > 1 else sums[0, 0]


class Model(ABC):
    """The interface that estimators and maps need from a forward model. Models are immutable."""

    # Each material's typical attenuation in 1/mm, [material]. A path length times its scale is a
    # "depth": the normalised, dimensionless path length that the C++ solvers work with.
    scale: Array
    # These attributes have the detector row as their first axis if the model differs between rows.
    _PER_ROW_ARRAYS: tuple[str, ...] = ("_air",)
    _counters: Counters | None = None  # None if no counts are lost

    def __init__(self, basis: Basis, air: Array) -> None:
        self.basis = basis
        self._air = frozen_floats(air, "the signal in air")
        self._native: list[_core.Model] = []  # built on first use, and shared by `with_terms`
        self._terms = RayTerms()
        self._origin: BlockOrigin | None = None
        if self.bins > _core.MAX_BINS:
            raise InputError(
                f"a model has at most {_core.MAX_BINS} bins, not {self.bins}: "
                "check the order of the axes, or let open_arrays group the channels by giving it "
                "model=(energies, weights)"
            )
        if len(basis) > self.bins:
            raise InputError(
                f"there are more materials ({len(basis)}) than bins ({self.bins}): "
                "a material decomposition needs at least one bin for each material"
            )

    @property
    def air(self) -> Array:
        """The expected flat field (air scan): `[bin]`, `[column, bin]` or `[row, column, bin]`."""
        return self._air

    @property
    def bins(self) -> int:
        """The number of energy bins, or of energy-integrating channels."""
        return int(self._air.shape[-1])

    @property
    def columns(self) -> int | None:
        """The number of detector columns, or None if all columns share one model."""
        return self._air.shape[-2] if self._air.ndim > 1 else None

    @property
    def elements(self) -> int:
        """The number of detector pixels that are modelled separately, or 1 if all are alike."""
        return self._air.size // self.bins

    @property
    @abstractmethod
    def spectrum(self) -> Array:
        """The approximate detected spectrum at the energies of the basis, in arbitrary units."""

    def expected(self, paths: ArrayLike, *, threads: int | None = None) -> Array:
        """Compute the expected signals behind given basis path lengths.

        Parameters
        ----------
        paths : array_like
            Basis path lengths in mm, `[..., material]`. If the model differs between detector
            pixels, the axes before the last are `column`, or `row, column`.
        threads : int, optional
            The number of threads. The default is `OMP_NUM_THREADS`, or all cores.

        Returns
        -------
        ndarray
            The noise-free signals, `[..., bin]`: counts, or keV for an `IntegratingModel`.
        """
        lengths = self.checked_rays(paths, "paths", "material", len(self.basis))
        means = _core.predict(*core_arguments(self, threads), self._as_rays(lengths))
        return self._from_photons(means.reshape(*lengths.shape[:-1], self.bins))

    def covariance(self, paths: ArrayLike, *, threads: int | None = None) -> Array:
        """Compute the Cramér-Rao lower bound on the covariance of estimated path lengths.

        Parameters
        ----------
        paths : array_like
            Basis path lengths in mm, `[..., material]`. If the model differs between detector
            pixels, the axes before the last are `column`, or `row, column`.
        threads : int, optional
            The number of threads. The default is `OMP_NUM_THREADS`, or all cores.

        Returns
        -------
        ndarray
            The inverse of each ray's Fisher information in mm², `[..., material, material]`.

        References
        ----------
        E. Roessl and C. Herrmann, "Cramér-Rao lower bound of basis image noise in multiple-energy
        x-ray imaging", Phys. Med. Biol. 54, 1307 (2009).
        """
        lengths = self.checked_rays(paths, "paths", "material", len(self.basis))
        rays = self._as_rays(lengths)
        variances = self._photon_variances(rays, threads)
        bound = _core.covariance(*core_arguments(self, threads), rays, variances)
        return bound.reshape(*lengths.shape, len(self.basis))

    def chi_squared(self, signals: Array, paths: Array, threads: int | None = None) -> Array:
        """Compute Pearson's chi-squared statistic, which shows how well each ray is fitted.

        Parameters
        ----------
        signals : ndarray
            The measured signals, `[..., bin]`.
        paths : ndarray
            The fitted basis path lengths in mm, `[..., material]`.
        threads : int, optional
            The number of threads. The default is `OMP_NUM_THREADS`, or all cores.

        Returns
        -------
        ndarray
            One value for each ray, `[...]`. If the model is correct, their mean is the number of
            bins minus the number of materials.
        """
        means = self.to_photons(self.expected(paths, threads=threads))
        variances = self._photon_variances(self._as_rays(paths), threads)
        denominators = means if variances is None else variances.reshape(means.shape)
        squares = (self.to_photons(signals) - means) ** 2 / np.maximum(denominators, MIN_VARIANCE)
        if self._terms.missing is not None:
            squares[self._terms.missing.reshape(squares.shape)] = 0
        return squares.sum(axis=-1)

    def likelihood_terms(
        self, photons: Array, paths: Array, mixing: Array, precisions: Array, threads: int | None
    ) -> Array:
        """Expand each ray's negative log-likelihood to second order.

        This is a low-level method, from which the iterative reconstruction takes its weights.

        Parameters
        ----------
        photons : ndarray
            The signals after `to_photons`, `[..., bin]`. Values that are not finite are left out.
        paths : ndarray
            Basis path lengths in mm, `[..., material]`.
        mixing : ndarray
            The matrix `[material, variable]` that converts the solver's variables to path lengths.
        precisions : ndarray
            The weight of each bin in the likelihood, `[bin]`.
        threads : int or None
            The number of threads, or None for the default.

        Returns
        -------
        ndarray
            `[..., term]`: the negative log-likelihood relative to a perfect fit, then its gradient,
            then the lower triangle of its Fisher matrix.
        """
        rays = self._as_rays(paths)
        counts = np.require(photons, np.float32, ["C", "A"]).reshape(*rays.shape[:2], -1)
        terms = _core.likelihood_terms(
            *core_arguments(self, threads), rays, counts, mixing, precisions
        )
        return terms.reshape(*paths.shape[:-1], -1)

    def of_rows(self, rows: slice) -> Model:
        """Select detector rows. This is a low-level method for processing a scan in blocks.

        Parameters
        ----------
        rows : slice
            The detector rows to keep.

        Returns
        -------
        Model
            The model of those rows, or this model if all rows share it.
        """
        if self._air.ndim < 3 or len(self._air[rows]) == len(self._air):
            return self
        part = copy.copy(self)  # `__getstate__` leaves out the cached C++ model
        part.__dict__.update({name: getattr(self, name)[rows] for name in self._PER_ROW_ARRAYS})
        part._counters = self._counters and self._counters.of_rows(rows)
        return part

    @abstractmethod
    def merged(self, total: Total) -> Model:
        """Combine neighbouring detector pixels. This is a low-level method for binning.

        Parameters
        ----------
        total : callable
            A function that sums groups of pixels in an array `[row, column, ...]`.

        Returns
        -------
        Model
            The model of the binned detector.
        """

    def excess_variance(self, paths: Array, threads: int | None = None) -> float:
        """Compare the signals' true variance with the variance that the estimators assume.

        This is a low-level method that corrects the chi-squared statistic.

        Parameters
        ----------
        paths : ndarray
            Basis path lengths in mm, `[..., material]`.
        threads : int, optional
            The number of threads. The default is `OMP_NUM_THREADS`, or all cores.

        Returns
        -------
        float
            The median ratio of true to assumed variance, which is 1 for Poisson counts.
        """
        return 1.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_native": []}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.bins} bins, basis of {self.basis}>"

    @abstractmethod
    def _build(self, threads: int | None) -> _core.Model: ...

    def engine(self, threads: int | None) -> _core.Model:
        """Return the model's C++ counterpart. This is a low-level method for the estimators.

        Parameters
        ----------
        threads : int or None
            The number of threads, or None for the default.

        Returns
        -------
        object
            The C++ model, which is built on first use. Its interface is private.
        """
        if not self._native:
            self._native.append(self._build(threads))
        return self._native[0]

    # The C++ core works in photon counts. An integrating model converts its signals to and from
    # equivalent counts.

    def to_photons(self, signals: Array) -> Array:
        """Convert signals to photon counts. This is a low-level method for the estimators.

        Parameters
        ----------
        signals : ndarray
            Detector signals, `[..., bin]`.

        Returns
        -------
        ndarray
            Counts are returned unchanged. Energy-integrated signals are scaled to the counts that
            have the same relative quantum noise in air.
        """
        return signals

    def _from_photons(self, photons: Array) -> Array:
        return photons

    def _photon_variances(self, rays: Array, threads: int | None) -> Array | None:
        """Return the variances `[view, pixel, bin]` in photon units, or None for Poisson counts."""
        return None

    def checked_rays(self, values: ArrayLike, name: str, axis: str, size: int) -> Array:
        """Check an array's shape against the model. This is a low-level method for the estimators.

        Parameters
        ----------
        values : array_like
            Values for each ray, such as counts or path lengths.
        name, axis : str
            The names of the array and of its last axis, for the error message.
        size : int
            The required length of the last axis.

        Returns
        -------
        ndarray
            The values as an array.

        Raises
        ------
        InputError
            If the last axes do not match the model's rows, its columns and `size`.
        """
        array = real_array(values, name)
        wanted = (*self._air.shape[:-1], size)
        if array.shape[-len(wanted) :] != wanted:
            axes = ", ".join(["row", "column", axis][-len(wanted) :])
            raise InputError(
                f"{name} must have shape [..., {axes}] = (..., {', '.join(map(str, wanted))}) "
                f"for this model, not {array.shape}"
            )
        return array

    def _as_rays(self, array: Array) -> Array:
        """Convert an array to contiguous float64 with the axes `[view, pixel, last axis]`."""
        return np.require(array, float, ["C", "A"]).reshape(-1, self.elements, array.shape[-1])


def terms_of(model: Model) -> RayTerms:
    return model._terms


def counters_of(model: Model) -> Counters | None:
    return model._counters


def true_air(model: Model) -> Array:
    """Return the model's flat field before any count loss."""
    return model.air if model._counters is None else model._counters.true_air


def with_terms(model: Model, terms: RayTerms) -> Model:
    """Return a copy of the model with other per-ray terms. The copy applies only to those rays."""
    changed = copy.copy(model)
    changed._native = model._native
    changed._terms = terms
    return changed


def with_scale(model: Model, scale: Array) -> Model:
    """Return the model with another `scale`, so that two models use the same normalised paths."""
    if np.allclose(model.scale, scale, rtol=1e-12, atol=0):
        return model
    changed = copy.copy(model)
    changed.scale = scale
    return changed


def of_rays(model: Model, views: slice | Array, rows: slice = slice(None)) -> Model:
    """Return the model of some views and rows, with their per-ray terms."""
    return with_terms(model.of_rows(rows), model._terms.of(views, rows))


def middle_row(model: Model) -> Model:
    """Return the model of the middle detector row, without per-ray terms."""
    row = len(model.air) // 2
    return with_terms(model.of_rows(slice(row, row + 1)), RayTerms())


def for_block(model: Model, origin: BlockOrigin | None) -> Model:
    """Return the model that users receive with a block of a scan. It has no per-ray terms."""
    changed = with_terms(model, RayTerms())
    changed._origin = origin
    return changed


def origin_of(model: Model) -> BlockOrigin | None:
    return model._origin


def terms_in_photons(model: Model) -> RayTerms:
    additive = model._terms.additive
    return replace(model._terms, additive=None if additive is None else model.to_photons(additive))


def additive_misfit(model: Model, signals: Array) -> Array | float:
    """Return the factor `[row, column]` by which the additive term's error raises chi squared.

    `signals` is `[view, row, column, bin]`. At a high dose, that error exceeds the noise.
    """
    if (additive := model._terms.additive) is None:
        return 1.0
    scatter, counts = (model.to_photons(sampled(x)) for x in (additive, signals))
    variances = np.fmax(counts, np.maximum(scatter, MIN_VARIANCE))
    return 1 + np.mean((model._terms.additive_error * scatter) ** 2 / variances, axis=(0, 3))


def core_arguments(
    model: Model, threads: int | None
) -> tuple[_core.Context, _core.Model, _core.RayTerms]:
    """Return the first three arguments of every spectral function of the C++ core."""
    terms = terms_in_photons(model).native(model.bins, model._counters)
    return context(threads), model.engine(threads), terms
