"""The note on a data-sheet model: a typical error of the model, and its effect on CT numbers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spectralct._checks import Array
from spectralct.descriptions import schema
from spectralct.descriptions.model import Beam
from spectralct.physics.materials import material

# Where a forward model came from. A table of energies and weights does not say how it was made.
ModelOrigin = Literal["calibration", "data sheet", "table"]

# These are round examples of how far a scanner can be from its data sheet, and not limits.
THRESHOLD_ERROR = 2.0  # keV
FILTER_ERROR = 1.0  # mm of aluminium

SOFT_TISSUE_HU = 200  # the tissues from fat to enhanced blood lie within this many HU of water
MIN_SOFT_PIXELS = 20  # fewer pixels in that range are probably the edge of a denser material
DENSEST_FRACTION = 0.85  # of the highest attenuation; pixels above it form the densest material
# Materials with the same CT number, such as bone and PTFE, move by different amounts. The upper
# quartile of the densest pixels' shifts therefore represents them.
DENSE_PERCENTILE = 75
MIN_OBJECT_HU = -900  # an image that stays below this CT number shows only air
MAX_COMPARED_SLICES = 15  # of a volume, in the search for its densest material

CALIBRATION_COMMAND = "`spectralct calibrate phantom SCAN.toml --regions REGIONS.csv --out FILE.h5`"


def origin_of_section(model: schema.Model) -> ModelOrigin:
    return "data sheet" if model.weights is None else "table"


def mistaken_weights(beam: Beam, weights: Array, columns: Array) -> Array:
    """Return a data-sheet model's weights with each typical error, `[error, column, bin, energy]`.

    `weights` `[column, bin, energy]` are those of the stored `columns`. The thresholds are moved
    down and up together. A beam without thresholds gets more filtration instead.
    """
    if (edges := beam.bin_edges) is None or beam.response is None or beam.photons is None:
        return weights[None] * np.exp(-FILTER_ERROR * material("aluminium").mu(beam.energies))
    edges, photons = (x[columns] if len(x) > 1 else x for x in (edges, beam.photons))
    mistaken = []
    for error in (-THRESHOLD_ERROR, THRESHOLD_ERROR):
        above = beam.response.above(np.maximum(edges + error, 0), beam.energies)
        bins = above[:, :, 0] - above[:, :, 1]
        counted = photons[:, None] * np.maximum(bins[:, : weights.shape[-2]], 0)
        # A bin that the error would empty is left as it is, so that the model stays solvable.
        mistaken.append(np.where(counted.any(axis=-1, keepdims=True), counted, weights))
    return np.array(mistaken)


class DensestSlice:
    """Keeps a coarse copy of the slice with the densest material, from a sample of a volume."""

    def __init__(self, slices: int, factor: int, density: Array) -> None:
        """Squares of `factor` pixels are averaged. `density` weights the images of a slice."""
        step = -(-slices // MAX_COMPARED_SLICES)
        self.sampled = range(slices // 2 % step, slices, step)
        self._factor, self._density = factor, density
        self._seen = 0
        self._best = (-np.inf, -np.inf)
        self.images = np.zeros((len(density), 1, 1))

    def add(self, images: Array | None, blank: float = 0.0) -> None:
        """Take the next slice `[image, row, column]`, of which the fraction `blank` lacks data."""
        if self._seen in self.sampled:
            assert images is not None
            factor = min(self._factor, *images.shape[1:])
            rows, columns = (x // factor for x in images.shape[1:])
            bands = images[:, : rows * factor].reshape(len(images), rows, factor, -1).mean(axis=2)
            squares = bands[..., : columns * factor].reshape(len(images), rows, columns, factor)
            coarse = np.nan_to_num(squares.mean(axis=-1, dtype=float))
            rank = (-blank, float(np.einsum("i,irc->rc", self._density, coarse).max()))
            if rank > self._best:
                self._best, self.images = rank, coarse
        self._seen += 1


@dataclass(frozen=True)
class Sensitivity:
    """How many HU the CT numbers move. A value is None if the image lacks that kind of material."""

    soft: float | None
    dense: float | None
    dense_hu: float  # the CT number of the densest material


def _neighbourhoods(image: Array) -> Array:
    """Return the 3 by 3 neighbours of each pixel, on a new first axis."""
    padded, (rows, columns) = np.pad(image, 1, mode="edge"), image.shape
    return np.array([padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)])


def sensitivity(hu: Array, shifts: Array) -> Sensitivity:
    """Summarise the shifts `[error, row, column]` of a slice `hu`, for the worse of the errors.

    Pixels that are NaN in `hu` are left out.
    """
    hu = _neighbourhoods(np.nan_to_num(hu, nan=-1000)).mean(axis=0)  # averaged against noise
    sizes = np.abs([_neighbourhoods(x).mean(axis=0) for x in shifts])
    is_soft = _neighbourhoods(np.abs(hu) < SOFT_TISSUE_HU).all(axis=0)
    is_dense = hu + 1000 >= DENSEST_FRACTION * max(hu.max() + 1000, 0)
    soft = dense = None
    dense_hu = float(np.median(hu[is_dense])) if is_dense.any() else -1000.0
    if np.count_nonzero(is_soft) >= MIN_SOFT_PIXELS:
        soft = float(np.median(sizes[:, is_soft], axis=1).max())
    if dense_hu > (MIN_OBJECT_HU if soft is None else SOFT_TISSUE_HU):
        dense = float(np.percentile(sizes[:, is_dense], DENSE_PERCENTILE, axis=1).max())
    return Sensitivity(soft, dense, dense_hu)


def _two_digits(value: float) -> int:
    return round(float(f"{value:.2g}"))


def _amount(shift: float) -> str:
    return "less than 1 HU" if shift < 1 else f"about {_two_digits(shift)} HU"


def uncalibrated_note(found: Sensitivity, has_thresholds: bool, remedy: str) -> str:
    """Compose the note. `remedy` is a sentence that says how to calibrate."""
    error = f"the thresholds were {THRESHOLD_ERROR:g} keV off"
    if not has_thresholds:
        error = f"the filtration were off by {FILTER_ERROR:g} mm of aluminium"
    moves = []
    if found.soft is not None:
        moves.append(f"{_amount(found.soft)} in soft tissue")
    if found.dense is not None:
        level = _two_digits(found.dense_hu)
        moves.append(f"{_amount(found.dense)} in the densest material (near {level} HU)")
    effect = ""
    if moves:
        effect = (
            f"If {error}, this scan's CT numbers would move by {', and by '.join(moves)}. Other "
            "errors of the model can move them further. "
        )
    return (
        "the forward model is uncalibrated, because it is computed from the stated tube and "
        f"detector. {effect}{remedy}"
    )
