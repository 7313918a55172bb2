"""A map on disk as .npy, from which the other formats are written."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.formats.npy import NpyWriter
from spectralct.formats.opening import open_array
from spectralct.spectral.maps import Map
from spectralct.tomography.geometry import Grid


class Volume(NpyWriter):
    """One map's slices. A scan without a slice axis gives a 2-D array."""

    def __init__(
        self, folder: Path, definition: Map, grid: Grid, slices: int | None, spacing: float
    ) -> None:
        shape = (grid.size, grid.size) if slices is None else (slices, grid.size, grid.size)
        super().__init__(folder / f"{definition.name}.npy", shape, "<f4")
        self.map, self.grid, self.count, self.spacing = definition, grid, slices or 1, spacing
        self.largest = 0.0  # in size

    def append(self, values: Array) -> None:
        self.largest = max(self.largest, float(np.abs(values).max()))
        super().append(values)

    def slices(self) -> Iterator[Array]:
        source = open_array(self.path)
        if len(self.shape) == 2:
            yield source.read(0, 0, self.grid.size)
        else:
            yield from (source.read(0, i, i + 1)[0] for i in range(self.count))

    def position(self, index: int) -> tuple[float, float, float]:
        """Of a slice's first pixel, in DICOM's patient axes: left is x, and posterior is -y."""
        x, y = self.grid.coordinates()
        return float(x[0, 0]), -float(y[0, 0]), index * self.spacing
