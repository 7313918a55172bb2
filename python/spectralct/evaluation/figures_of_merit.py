"""What the regions of one map show."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.evaluation.places import Region
from spectralct.evaluation.regions import Line, concentration_line
from spectralct.evaluation.spectra import (
    SMALLEST_PATCH,
    NoisePower,
    Transfer,
    noise_power_spectrum,
    transfer_function,
)
from spectralct.reports.thinning import Axis

LEAST_CNR = 15  # of an insert's mean image, for its edge to be measured
LARGEST_PATCH = 128

Read = Callable[[int], Array]


@dataclass(frozen=True, eq=False)
class Measured:
    """One region of one map. What cannot be known is NaN."""

    material: str
    mean: float
    sd: float
    voxels: int
    true: float
    cnr: float
    transfer: Transfer | None

    @property
    def bias(self) -> float:
        return self.mean - self.true


@dataclass(frozen=True, eq=False)
class MeasuredMap:
    unit: str
    regions: list[Measured]
    noise_power: NoisePower | None
    line: Line | None


def background_of(regions: Sequence[Region]) -> list[int]:
    """The regions named background, or else water, or else like the first."""
    names = [x.material.strip().lower() for x in regions]
    name = next(x for x in ("background", "water", names[0]) if x in names)
    return [i for i, x in enumerate(names) if x == name]


def _statistics(read: Read, region: Region, axes: Sequence[Axis]) -> tuple[float, float, int]:
    distances = region.distances(axes)
    values = np.concatenate(
        [[], *(read(i)[distances < x] for i, x in region.radii(axes[0]).items())]
    )
    if values.size < 2:
        spans = ", ".join(
            f"{n} from {x.places.min():.4g} to {x.places.max():.4g}"
            for n, x in zip("zyx", axes, strict=True)
        )
        raise InputError(
            f"the region of line {region.line} ({region.material}) holds fewer than two voxels. "
            f"The images have {spans} mm"
        )
    return float(values.mean()), float(values.std(ddof=1)), values.size


def _noise_power(read: Read, regions: list[Region], axes: Sequence[Axis]) -> NoisePower | None:
    """From the squares that fit in the regions, in slices where those have most of their width."""
    pixel = abs(axes[1].step), abs(axes[2].step)
    cuts = [(x, i, r) for x in regions for i, r in x.radii(axes[0]).items() if r > 0.8 * x.radius]
    radius, patches = float(np.percentile([r for *_, r in cuts] or [0], 25, method="lower")), []
    sides = [min(int(2**0.5 * radius / x), LARGEST_PATCH) for x in pixel]
    for region, index, _ in (x for x in cuts if x[2] >= radius):
        starts = [
            round((at - x.first) / x.step - (n - 1) / 2)
            for at, x, n in zip((region.y, region.x), axes[1:], sides, strict=True)
        ]
        patch = read(index)[tuple(slice(at, at + n) for at, n in zip(starts, sides, strict=True))]
        patches += [patch.copy()] * (min(starts) >= 0 and list(patch.shape) == sides)
    return (
        noise_power_spectrum(patches, pixel) if patches and min(sides) >= SMALLEST_PATCH else None
    )


def _edge(
    read: Read, region: Region, axes: Sequence[Axis], levels: tuple[float, float], noise: float
) -> Transfer | None:
    """Of the insert that the region lies in. `levels` are its mean and the background's."""
    radii = region.radii(axes[0])
    slices = [i for i, x in radii.items() if x == max(radii.values())]
    if abs(levels[0] - levels[1]) * len(slices) ** 0.5 <= LEAST_CNR * noise:
        return None
    image = sum(map(read, slices), np.zeros(())) / len(slices)
    pixel = abs(axes[1].step), abs(axes[2].step)
    rings = np.rint(region.distances(axes) / max(pixel)).astype(int).ravel()
    is_out = (image.ravel() - levels[1]) / (levels[0] - levels[1]) < 0.5
    beyond = np.flatnonzero(np.bincount(rings, is_out) > np.bincount(rings) / 2)
    if beyond.size and 0.7 * region.radius < (radius := (beyond[0] - 0.5) * max(pixel)):
        centre = region.x - axes[2].places.mean(), region.y - axes[1].places.mean()
        with suppress(InputError):  # it is not round, or not clear of the images' edge
            return transfer_function(image, pixel, centre, radius)
    return None


def measure_map(
    name: str, unit: str, read: Read, regions: Sequence[Region], axes: Sequence[Axis]
) -> MeasuredMap:
    means, deviations, voxels = np.transpose([_statistics(read, x, axes) for x in regions])
    around, is_image = background_of(regions), not name.endswith("-noise")
    level = float(np.average(means[around], weights=voxels[around]))
    noise = float(np.average(deviations[around] ** 2, weights=voxels[around] - 1) ** 0.5)
    measured = []
    for i, region in enumerate(regions):
        is_insert = is_image and i not in around
        cnr = (means[i] - level) / noise if is_insert and noise else np.nan
        edge = _edge(read, region, axes, (means[i], level), noise) if is_insert else None
        figures = (
            float(means[i]),
            float(deviations[i]),
            int(voxels[i]),
            region.truths[name],
            float(cnr),
        )
        measured.append(Measured(region.material, *figures, edge))
    truths = np.array([x.true for x in measured])
    known = ~np.isnan(truths)
    return MeasuredMap(
        unit,
        measured,
        _noise_power(read, [regions[i] for i in around], axes) if is_image else None,
        concentration_line(truths[known], means[known]) if len(set(truths[known])) > 1 else None,
    )
