"""Figures of merit within regions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import real_array
from spectralct._errors import InputError


@dataclass(frozen=True)
class Score:
    """A region's true value, and the bias, standard deviation and RMSE of its pixels."""

    ideal: float
    bias: float
    sd: float
    rmse: float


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
