"""The noise power spectrum and the task transfer function, as in AAPM report 233."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array, frozen_floats, positive
from spectralct._errors import InputError

SMALLEST_PATCH = 8  # pixels along a side
BINS_IN_A_PIXEL = 8  # of an edge's profile
Pixel = float | tuple[float, float]  # mm, or those between rows and between columns


@dataclass(frozen=True, eq=False)
class NoisePower:
    frequencies: Array
    """In 1/mm, up to the pixels' limit."""
    power: Array
    """The mean around each frequency's circle, in the image's unit squared times mm²."""
    plane: Array
    """[row, column]: all of it, with zero frequency in the middle."""
    deviation: float
    """The root of its integral, which is the noise's standard deviation."""
    mean_frequency: float


@dataclass(frozen=True, eq=False)
class Transfer:
    frequencies: Array
    """In 1/mm."""
    values: Array
    f50: float
    """Where it first falls to a half. NaN if that lies beyond twice the pixels' limit."""
    f10: float
    contrast: float


def _pixel(pixel: Pixel) -> tuple[float, float]:
    down, along = pixel if isinstance(pixel, tuple | list) else (pixel, pixel)
    return positive(down, "pixel"), positive(along, "pixel")


def noise_power_spectrum(patches: ArrayLike, pixel: Pixel) -> NoisePower:
    """From patches [..., row, column] of a uniform material, less a quadratic trend in each."""
    values, spacing = frozen_floats(patches, "the patches"), _pixel(pixel)
    if values.ndim < 2 or min(shape := values.shape[-2:]) < SMALLEST_PATCH or not values.size:
        raise InputError(
            f"patches must be [..., row, column], with {SMALLEST_PATCH} or more of each"
        )
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    trends = np.linalg.qr(np.reshape([x**0, x, y, x * x, x * y, y * y], (6, -1)).T)[0]
    flat = values.reshape(-1, x.size)
    noise = (flat - flat @ trends @ trends.T).reshape(-1, *shape)
    plane = np.mean(np.abs(np.fft.fft2(noise)) ** 2, axis=0) * np.prod(spacing) / x.size
    down, along = np.ix_(*map(np.fft.fftfreq, shape, spacing))
    radii, step = np.hypot(down, along).ravel(), max(down[1, 0], along[0, 1])
    rings, kept = (
        np.rint(radii / step).astype(int),
        slice(1, int(0.5 / max(spacing) / step + 1e-9) + 1),
    )
    frequencies, power = (
        np.bincount(rings, x)[kept] / np.bincount(rings)[kept] for x in (radii, plane.ravel())
    )
    mean = float(frequencies @ power / power.sum()) if power.any() else np.nan
    return NoisePower(frequencies, power, np.fft.fftshift(plane), float(noise.std()), mean)


def _edge_profile(radii: Array, values: Array, places: Array) -> Array:
    """At even places, through the means of the pixels around each."""
    bins = np.rint((radii - places[0]) / (places[1] - places[0])).astype(int)
    counts = np.bincount(bins - bins.min())
    at, means = (
        np.bincount(bins - bins.min(), x)[counts > 0] / counts[counts > 0] for x in (radii, values)
    )
    return np.interp(places, at, means)


def _crossing(frequencies: Array, values: Array, level: float) -> float:
    if not (below := np.flatnonzero(values < level)).size:
        return np.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(level, values[pair], frequencies[pair]))


def transfer_function(
    image: ArrayLike, pixel: Pixel, center: tuple[float, float], radius: float
) -> Transfer:
    """From the edge of a round insert, in an image [row, column] or the mean of several.

    `center` is roughly its x and y in mm from the image's middle, with y upwards.
    """
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    given, (down, along) = frozen_floats(image, "the image"), _pixel(pixel)
    if given.ndim < 2 or not given.size:
        raise InputError("the image must be [..., row, column]")
    plane, size = given.reshape(-1, *given.shape[-2:]).mean(axis=0), max(down, along)
    y, x = np.indices(plane.shape) - (np.reshape(plane.shape, (2, 1, 1)) - 1) / 2
    x, y, reach = (
        x * along - center[0],
        -y * down - center[1],
        min(0.7 * positive(radius, "radius"), 20 * size),
    )
    if reach < 2 * size or min(x.max(), -x.min(), y.max(), -y.min()) < radius + reach / 2:
        raise InputError("the insert must be six pixels wide, and lie well within the image")
    near = np.abs(np.hypot(x, y) - radius) < reach
    x, y, values = x[near], y[near], plane[near]
    outside, inside = (np.median(values[sign * (np.hypot(x, y) - radius) > 0]) for sign in (1, -1))
    if inside == outside:
        raise InputError("there is no edge at that radius")

    def misfit(p: Array) -> Array:
        edge = ndtr((p[2] - np.hypot(x - p[0], y - p[1])) / np.hypot(p[3], size / 10))
        return p[4] + p[5] * edge - (values - outside) / (inside - outside)

    *middle, found, _, _, share = least_squares(misfit, [0, 0, radius, size, 0, 1]).x
    if np.hypot(*middle) + abs(found - radius) > reach / 2:
        raise InputError("there is no round edge near that center and radius")
    step = size / BINS_IN_A_PIXEL
    offsets = np.arange(-(count := int(0.9 * reach / step)), count + 1) * step
    spread = np.diff(_edge_profile(np.hypot(x - middle[0], y - middle[1]), values, found + offsets))
    # The window is flat over the inner half, so that it calms the noise but does not sharpen.
    spread *= (
        np.sin(np.pi / 2 * np.minimum(2 - 2 * np.abs(np.linspace(-1, 1, len(spread))), 1)) ** 2
    )
    frequencies = np.linspace(0, 1 / size, 201)
    response = np.abs(np.exp(2j * np.pi * np.outer(frequencies, offsets[1:])) @ spread)
    response /= response[0] * np.sinc(frequencies * step) ** 2  # of the bins and the differences
    f50, f10 = (_crossing(frequencies, response, x) for x in (0.5, 0.1))
    return Transfer(frequencies, response, f50, f10, float(share * (inside - outside)))
