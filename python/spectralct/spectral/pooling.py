"""The nearly unbiased estimator: one step for each ray, from the fit of its neighbours' counts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct._runtime import context
from spectralct.corrections.dead import sampled
from spectralct.physics.materials import material
from spectralct.spectral.decomposition import Decomposition, decompose, require_model
from spectralct.spectral.models import Model
from spectralct.spectral.scarcity import lacking_shares, thick_photons, warn_if_scarce
from spectralct.tomography.geometry import Geometry, Window, checked_geometry
from spectralct.tomography.neighbours import spacings, view_order

FARTHEST = (12, 3, 8)  # views, rows and columns that a pool may reach to either side
LARGEST_POOL = 400  # rays
_NATIVE_TYPES = [np.dtype(x) for x in ("f4", "f8", "u2", "i8")]


def reaches(geometry: Geometry) -> Array:
    """[pool, axis]: ever larger pools, each grown along the axis where that blurs least."""
    steps = np.array(spacings(geometry))
    found = [np.zeros(3, np.int32)]
    while np.prod(2 * found[-1] + 1) < LARGEST_POOL:
        blur = np.where(found[-1] < FARTHEST, (found[-1] + 1) * steps, np.inf)
        if blur.min() > FARTHEST[-1]:
            break
        found.append(found[-1] + (np.arange(3) == blur.argmin()))
    return np.array(found, np.int32)


def _typical_object(model: Model) -> tuple[Array, Array]:
    """Its depths, and for the photons behind it the mean product of each two attenuations."""
    basis, photons = model.basis, model.spectrum
    tissue = material("water").mu(basis.energies) + material("bone").mu(basis.energies) / 20
    behind = photons * np.exp(-np.minimum(2 * tissue * photons.sum() / (tissue @ photons), 50))
    curves = basis.attenuation / model.scale[:, None]
    weighted = curves * behind / behind.sum()
    metric = weighted @ curves.T
    depths = np.linalg.lstsq(metric, weighted @ tissue, rcond=1e-9)[0]
    if depths.sum() <= 0 or (depths @ curves)[photons > 0].min() <= 0:
        depths = basis.inside(model.scale) * model.scale
    return depths / np.abs(depths).sum(), metric


def _solve(
    counts: Array,
    model: Model,
    geometry: Geometry,
    inner: Window,
    with_pilots: bool,
    threads: int | None,
) -> tuple[Array, Array, Array, Array]:
    """The paths and pilots [material, view, row, column], the status, and the core's `fit`."""
    rows, order = inner.rows, view_order(geometry)
    photons = model.to_photons(counts if order is None else counts[order])
    if photons.dtype not in _NATIVE_TYPES or not photons.flags.aligned:
        photons = photons.astype(np.float32)
    views = inner.views if order is None else slice(0, len(counts))
    place = (views.start, views.stop - views.start, rows.start, rows.stop - rows.start)
    pooling = _core.Pooling(reaches(geometry), *_typical_object(model), place)
    paths, pilots, status, fit = _core.estimate(
        context(threads), model.engine(threads), photons, pooling, with_pilots
    )
    if order is None:
        return paths, pilots, status, fit
    back = np.argsort(order)[inner.views]
    return paths[:, back], pilots[:, back], status[back], fit


def estimate_block(
    counts: Array,
    model: Model,
    geometry: Geometry,
    inner: Window,
    with_noise: bool,
    threads: int | None,
) -> tuple[Decomposition, Array]:
    """For counts [view, row, column, bin]. Those outside `inner` only fill the others' pools.

    The covariance is only right `with_noise`. The array is [2, row, column]: sums of chi squared,
    and of its degrees of freedom.
    """
    paths, pilots, status, fit = _solve(counts, model, geometry, inner, with_noise, threads)
    paths, pilots = np.moveaxis(paths, 0, -1), np.moveaxis(pilots, 0, -1)
    own = model.of_rows(inner.rows)
    chi, fitted = np.moveaxis(fit.sum(axis=0), -1, 0)
    chi = chi / own.excess_variance(sampled(paths, 4), threads)
    result = Decomposition(paths, status, own, threads, pilots if with_noise else None)
    return result, np.array([chi, fitted * (model.bins - len(model.basis))])


def scans_of(counts: ArrayLike, model: Model, geometry: Geometry) -> tuple[Array, tuple[int, ...]]:
    """The checked counts as [scan, view, row, column, bin], and the shape of their leading axes."""
    require_model(model)
    shape = checked_geometry(geometry).shape
    signals = model.checked_rays(counts, "counts", "bin", model.bins)
    leading = signals.shape[: -1 - len(shape)]
    if signals.shape[len(leading) : -1] != shape or model.air.ndim > len(shape):
        raise InputError(
            f"counts must have shape [..., {geometry.axes}, bin] = "
            f"(..., {', '.join(map(str, shape))}, {model.bins}), not {signals.shape}"
        )
    return signals.reshape(-1, shape[0], math.prod(shape[1:-1]), shape[-1], model.bins), leading


def estimate(
    counts: ArrayLike, model: Model, geometry: Geometry, *, threads: int | None = None
) -> Decomposition:
    """Nearly unbiased basis paths, in float32, for a scan's counts [..., view, column, bin].

    A cone beam's are [..., view, row, column, bin]. It is what `reconstruct` uses. Where counts
    are plenty it equals `decompose` without the constraint; where they are few it avoids that
    estimator's bias and its wild rays.
    """
    scans, leading = scans_of(counts, model, geometry)
    shape = geometry.shape
    if not len(scans):
        return decompose(counts, model, threads=threads)
    whole = Window(slice(0, shape[0]), slice(0, scans.shape[2]))
    parts = [_solve(x, model, geometry, whole, True, threads)[:3] for x in scans]
    paths, pilots, status = (
        own[0][None] if len(own) == 1 else np.stack(own) for own in zip(*parts, strict=True)
    )
    paths, pilots = (np.moveaxis(x, 1, -1).reshape(*leading, *shape, -1) for x in (paths, pilots))
    photons = min(thick_photons(x, model) for x in scans)
    warn_if_scarce(*lacking_shares(status), photons, len(model.basis))
    return Decomposition(paths, status.reshape(*leading, *shape), model, threads, pilots)
