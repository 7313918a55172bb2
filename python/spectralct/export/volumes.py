"""A map on disk as .npy, from which the other formats are written."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.formats.npy import NpyWriter
from spectralct.formats.opening import open_array
from spectralct.spectral.maps import Map
from spectralct.tomography.grid import Grid

_SOFT_TISSUE = (-150.0, 150.0)


class Volume(NpyWriter):
    """One map's slices. A scan without a slice axis gives a 2-D array.

    `heights` is where the first slice lies in the patient, towards the head, and the step.
    """

    def __init__(
        self,
        folder: Path,
        definition: Map,
        grid: Grid,
        slices: int | None,
        heights: tuple[float, float],
    ) -> None:
        shape = (grid.size, grid.size) if slices is None else (slices, grid.size, grid.size)
        super().__init__(folder / f"{definition.name}.npy", shape, "<f4")
        self.map, self.grid, self.count, self.spacing = (
            definition,
            grid,
            slices or 1,
            abs(heights[1]),
        )
        self.first_height, self.step = heights
        self.largest = 0.0  # in size

    def append(self, values: Array) -> None:
        self.largest = max(self.largest, float(values.max()), -float(values.min()))
        super().append(values)

    def slices(self, first: int = 0) -> Iterator[Array]:
        source = open_array(self.path)
        if len(self.shape) == 2:
            yield source.read(source.whole)
        else:
            yield from (
                source.read((slice(i, i + 1), *source.whole[1:]))[0]
                for i in range(first, self.count)
            )

    def middle(self) -> Array:
        """The slice that stands for all."""
        return next(self.slices(self.count // 2))

    def windows(self) -> list[tuple[float, float]]:
        """Display ranges, the most useful first."""
        low, high = np.percentile(self.middle(), [0.5, 99.9]).tolist()
        if self.map.unit == "HU" and not self.map.is_noise:
            return [_SOFT_TISSUE, (-1000.0, max(round(high, -2), 500))]
        return [(5.0, max(high, 10)) if self.map.kind == "zeff" else (low, max(high, low + 1e-6))]

    def position(self, index: int) -> tuple[float, float, float]:
        """Of a slice's first pixel, in DICOM's patient axes: left is x, and posterior is -y."""
        x, y = self.grid.coordinates()
        return float(x[0, 0]), -float(y[0, 0]), self.first_height + index * self.step
