"""Figures of merit within regions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import frozen_floats, real_array
from spectralct._errors import InputError


@dataclass(frozen=True)
class Score:
    """A region's true value, and the bias, standard deviation and RMSE of its pixels."""

    ideal: float
    bias: float
    sd: float
    rmse: float


@dataclass(frozen=True)
class Line:
    """measured = slope * true + intercept, by least squares."""

    slope: float
    intercept: float
    r_squared: float


def score_region(image: ArrayLike, region: ArrayLike, ideal: float) -> Score:
    """Compare the pixels under the mask `region` with their true value."""
    pixels, mask = real_array(image, "the image"), np.asarray(region, bool)
    if mask.shape != pixels.shape:
        raise InputError(f"the region has shape {mask.shape}, but the image {pixels.shape}")
    if mask.sum() < 2:
        raise InputError("a region needs at least two pixels")
    errors = pixels[mask].astype(float) - ideal
    return Score(
        ideal, float(errors.mean()), float(errors.std(ddof=1)), float(np.sqrt(np.mean(errors**2)))
    )


def contrast_to_noise(image: ArrayLike, region: ArrayLike, background: ArrayLike) -> float:
    """The difference of two masks' means, over the background's standard deviation."""
    inside, around = (score_region(image, x, 0) for x in (region, background))
    if around.sd == 0:
        raise InputError("the background has no noise")
    return (inside.bias - around.bias) / around.sd


def concentration_line(true: ArrayLike, measured: ArrayLike) -> Line:
    """The straight line of measured against true concentrations."""
    x, y = frozen_floats(true, "true"), frozen_floats(measured, "measured")
    if x.ndim != 1 or x.shape != y.shape or len(set(x.tolist())) < 2:
        raise InputError("a line needs two lists of one length, with two or more true values")
    slope, intercept = np.polyfit(x, y, 1).tolist()
    unexplained = np.var(y - slope * x) / np.var(y) if np.ptp(y) else 1.0
    return Line(slope, intercept, float(1 - unexplained))
