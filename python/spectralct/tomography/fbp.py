"""Filtered backprojection, and the variance that it passes on."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from spectralct import _core
from spectralct._checks import Array
from spectralct._errors import unknown
from spectralct._runtime import context
from spectralct.tomography import stacks
from spectralct.tomography.coverage import WIDE_OFFSET, checked_coverage, full_turn_weights
from spectralct.tomography.geometry import FanBeam, Grid, axis_pitch, native


def _ramp(lag: Array) -> Array:
    """The band-limited ramp's impulse response, at lags in columns."""
    return np.sinc(lag) / 2 - np.sinc(lag / 2) ** 2 / 4


FILTERS: dict[str, Callable[[Array], Array]] = {
    "ramp": _ramp,
    "shepp-logan": lambda lag: 2 / (np.pi**2 * (1 - 4 * lag**2)),
    "cosine": lambda lag: (_ramp(lag - 0.5) + _ramp(lag + 0.5)) / 2,
    "hann": lambda lag: _ramp(lag) / 2 + (_ramp(lag - 1) + _ramp(lag + 1)) / 4,
}


def filter_name(name: str) -> str:
    plain = str(name).lower().replace("_", "-")
    plain = {"ram-lak": "ramp"}.get(plain, plain)
    if plain not in FILTERS:
        raise unknown("filter", name, FILTERS)
    return plain


def _taps(geometry: FanBeam, name: str, width: int) -> Array:
    lag = np.arange(width, dtype=float)
    taps = FILTERS[filter_name(name)](lag) / axis_pitch(geometry)
    if geometry.detector == "curved":
        angle = np.minimum(lag * geometry.pitch / geometry.source_to_detector, 0.999 * np.pi)
        taps /= np.sinc(angle / np.pi) ** 2
    return taps


def _plan(geometry: FanBeam, name: str, variance: bool, radius: float) -> _core.FbpPlan:
    views = checked_coverage(geometry)
    weights, padding = np.cos(geometry.fan_angles), 0
    if not views.short:
        weights *= full_turn_weights(geometry)
        if abs(geometry.offset) >= WIDE_OFFSET:
            padding = int(np.ceil(2 * abs(geometry.offset)))
    taps = _taps(geometry, name, geometry.columns + padding + 1)
    if variance:
        # Linear interpolation mixes neighbours. On average over where a pixel falls between them,
        # it passes 2/3 of their variance and 1/3 of their covariance.
        neighbours = (np.r_[taps[1], taps[:-1]] + np.r_[taps[1:], 0]) / 2
        taps = taps * (2 * taps + neighbours) / 3
    return _core.FbpPlan(
        before=padding if geometry.offset > 0 else 0,
        after=0 if geometry.offset > 0 else padding,
        taps=taps[:-1],
        column_weights=weights,
        view_weights=views.shares,
        arc=views.arc if views.short else 0,
        arc_positions=views.positions,
        squared=variance,
        radius=radius,
    )


def filtered_backprojection(
    values: ArrayLike,
    geometry: FanBeam,
    grid: Grid,
    filter: str,
    threads: int | None,
    *,
    variance: bool = False,
    field_only: bool = False,
) -> Array:
    """`fbp`, or the `variance` of its pixels for independent rays with the given variances.

    With `field_only`, pixels outside the field of view need not be computed.
    """
    both = native(geometry, grid)
    sinograms = stacks.sinogram_stack(values, geometry)
    plan = _plan(geometry, filter, variance, geometry.field_of_view / 2 if field_only else np.inf)
    images = stacks.apply(partial(_core.fbp, context(threads), *both, plan), sinograms, np.float32)
    return np.maximum(images, 0) if variance else images


def fbp(
    sinogram: ArrayLike,
    geometry: FanBeam,
    grid: Grid,
    filter: str = "cosine",
    *,
    threads: int | None = None,
) -> Array:
    """float32 images [..., row, column] from line integrals [..., view, column].

    The filter is "ramp", "shepp-logan", "cosine" or "hann". Less than a turn gets Parker's weights.
    """
    return filtered_backprojection(sinogram, geometry, grid, filter, threads)
