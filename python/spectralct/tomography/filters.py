"""The ramp filter with its windows, and the noise that it passes on."""

from collections.abc import Callable

import numpy as np

from spectralct._checks import Array
from spectralct._errors import unknown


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


def taps(
    name: str, width: int, spacing: float, arc_step: float = 0.0, variance: bool = False
) -> Array:
    """At lags from zero, for samples `spacing` apart, and `arc_step` radians if on an arc.

    With `variance` they carry the samples' variance to the backprojected value's.
    """
    lag = np.arange(width + 1, dtype=float)
    values = FILTERS[filter_name(name)](lag) / spacing
    values /= np.sinc(np.minimum(lag * arc_step, 0.999 * np.pi) / np.pi) ** 2
    if variance:
        # Linear interpolation mixes neighbours. On average over where a pixel falls between them,
        # it passes 2/3 of their variance and 1/3 of their covariance.
        neighbours = (np.r_[values[1], values[:-1]] + np.r_[values[1:], 0]) / 2
        values = values * (2 * values + neighbours) / 3
    return values[:-1]


def cubic_noise(fractions: Array, then: Array, linear: bool = True) -> Array:
    """The share of white noise's variance that is left by the core's cubic interpolation.

    That is at `fractions` of a sample, and is followed by the filter `then` and by `linear`
    interpolation.
    """
    f, g = fractions, 1 - fractions
    weights = np.array(
        [-f * g * g / 2, g + f * g * (1 - 1.5 * f), f + f * g * (1 - 1.5 * g), -f * f * g / 2]
    )
    padded = np.pad(then, 4)
    shared = np.correlate(padded, padded, "full")
    shared = np.convolve(shared, [1, 4, 1] if linear else [1], "same")[len(padded) - 1 :]
    lags = np.abs(np.arange(4)[:, None] - np.arange(4))
    return np.einsum("an,ab,bn->n", weights, shared[lags] / shared[0], weights)


def view_noise(name: str, travel: Array) -> Array:
    """The same for cubic interpolation between views, at points that move `travel` samples a view.

    What it takes from a view's variance it turns into covariance with the next. A point that
    stays on the same samples gets all of that back, and one that moves on gets none.
    """
    from scipy.special import j0

    frequencies, lags = np.linspace(0, 1, 200), np.arange(-32, 33)
    response = np.cos(2 * np.pi * np.outer(frequencies, lags)) @ taps(name, 33, 1)[np.abs(lags)]
    power = response**2 * np.sinc(frequencies) ** 4
    steps = np.linspace(0, 8, 100)
    correlation = j0(2 * np.pi * np.outer(steps, frequencies)) @ power / power.sum()
    kept = cubic_noise(np.linspace(0.025, 0.975, 20), np.ones(1), linear=False).mean()
    return kept + (1 - kept) * np.interp(travel, steps, correlation)
