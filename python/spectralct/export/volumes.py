"""A map on disk as .npy, from which the other formats are written."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct.formats.npy import NpyWriter
from spectralct.formats.opening import open_array
from spectralct.formats.placement import Placement
from spectralct.spectral.maps import Map

_SOFT_TISSUE = (-150.0, 150.0)


class Volume(NpyWriter):
    """One map's slices. A scan without a slice axis gives a 2-D array."""

    def __init__(self, folder: Path, definition: Map, placement: Placement) -> None:
        super().__init__(folder / f"{definition.name}.npy", placement.shape, "<f4")
        self.map, self.placement, self.count = definition, placement, placement.count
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
