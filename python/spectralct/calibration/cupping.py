"""Empirical cupping correction: a polynomial in the line integrals that flattens a phantom."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from spectralct._checks import Array, assign, frozen_floats, positive
from spectralct._errors import InputError
from spectralct.tomography.fbp import fbp
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid

POWERS = 6
EDGE_PIXELS = 4  # left out on both sides of the phantom's edge


@dataclass(frozen=True, eq=False)
class CuppingCalibration:
    """Turns line integrals into mm of the calibration phantom's material."""

    coefficients: Array
    """Of the powers of line integral / largest, from the zeroth up."""
    largest: float
    """The largest line integral of the calibration scan."""

    def __post_init__(self) -> None:
        coefficients = frozen_floats(self.coefficients, "the cupping coefficients")
        if coefficients.ndim != 1 or len(coefficients) < 2:
            raise InputError("the cupping coefficients must be a list of two or more numbers")
        assign(self, coefficients=coefficients, largest=positive(self.largest, "largest"))

    def correct(self, line_integrals: Array) -> Array:
        """Outside the calibrated range a polynomial runs wild, so a straight line continues it."""
        scaled = line_integrals / self.largest
        inside = np.clip(scaled, 0, 1)
        lengths = polynomial.polyval([0, 0.1, 0.8, 1], self.coefficients)
        slope = np.where(
            scaled > 1, (lengths[3] - lengths[2]) / 0.2, (lengths[1] - lengths[0]) / 0.1
        )
        return polynomial.polyval(inside, self.coefficients) + slope * (scaled - inside)


def scaled_powers(line_integrals: Array, largest: float) -> Array:
    """[power, ...] of line integral / largest."""
    if largest <= 0:
        raise InputError("the calibration scan shows no phantom: no line integral is above zero")
    return np.array([(line_integrals / largest) ** i for i in range(POWERS)], np.float32)


def power_images(
    line_integrals: Array, geometry: Geometry, grid: Grid, filter: str, threads: int | None = None
) -> tuple[Array, float]:
    """The images [power, row, column] of the powers of line integral / largest, and the largest."""
    powers = scaled_powers(line_integrals, largest := float(line_integrals.max()))
    return fbp(powers, geometry, grid, filter, threads=threads), largest


def fit_cupping(images: Array, largest: float, solid: Array, air: Array) -> CuppingCalibration:
    """The combination of `power_images` that is nearest 1 in the `solid` mask and 0 in `air`."""
    used = solid | air
    coefficients = np.linalg.lstsq(images[:, used].T.astype(float), solid[used].astype(float))[0]
    return CuppingCalibration(coefficients, largest)


def find_phantom(image: Array, field: Array) -> tuple[Array, Array]:
    """Masks of a one-material phantom and of the air around it, within the mask `field`."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(image, 1.5)
    level = np.percentile(smooth[field], 99) / 2
    for _ in range(20):  # settles halfway between the two classes' means
        dense = field & (smooth > level)
        if not dense.any() or dense.sum() == field.sum():
            break
        level = (smooth[dense].mean() + smooth[field & ~dense].mean()) / 2
    pieces, _ = ndimage.label(dense)
    body = dense & (pieces == np.bincount(pieces[dense], minlength=1).argmax())
    solid = ndimage.distance_transform_edt(body) > EDGE_PIXELS
    # A holder or a couch is neither the phantom nor air.
    air = field & (ndimage.distance_transform_edt(smooth < level / 2) > EDGE_PIXELS)
    if solid.sum() < 0.01 * field.sum() or air.sum() < 0.01 * field.sum():
        raise InputError(
            "no phantom was found: the calibration needs one solid body of one material, "
            "with air around it inside the field of view"
        )
    return solid, air
