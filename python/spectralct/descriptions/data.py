"""The [data] section: the readings, and what belongs to them."""

from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.corrections.bins import as_bins
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import NamedArray


def _layouts(beam: str, first: str) -> list[str]:
    """A fan beam's rows are slices, and stand first; other beams are stored as frames."""
    if beam == "fan":
        return [f"{first} column bin", f"{first} column", f"row {first} column bin"]
    return [f"{first} row column", f"{first} column", f"{first} row column bin"]


def _air_layouts(beam: str, bins: int) -> list[str]:
    last = " bin" * (bins > 1)
    if beam == "fan":
        return ["column bin", "bin" if last else "column", "row column bin", "row view column bin"]
    frames = [f"row column{last}", f"view row column{last}", "view row column bin"]
    return [*frames, f"column{last}", "bin"]


class ScanData:
    """The [data] section, whose first axis is "view" or "slab"."""

    def __init__(self, description: schema.ScanDescription, folder: Path, first: str) -> None:
        data, flipped = description.data, description.geometry.flipped
        self.kind = data.one_of("counts", "line_integrals")
        self._cumulative, self._first = data.cumulative, first
        self._signed = self.kind == "line_integrals" or bool(
            description.model and (description.model.integrating or description.model.channels)
        )
        if self._cumulative and self._signed:
            raise InputError("only photon counts can be cumulative")
        beam, order = description.geometry.beam, f"{first} row column bin"
        layouts = _layouts(beam, first)
        self.array = NamedArray(
            getattr(data, self.kind), folder, self.kind, layouts, flipped, order, beam != "cone"
        )
        self.views, self.rows, self.columns, self.bins = map(self.array.size, order.split())
        self._air = None
        if data.air is not None:
            layouts = _air_layouts(beam, self.bins)
            self._air = NamedArray(data.air, folder, "air", layouts, flipped, "view row column bin")
            self._air.require("air", row=self.rows, column=self.columns, bin=self.bins)
        if outside := [x for x in data.dead_columns if not 0 <= x < self.columns]:
            raise InputError(f"dead column {outside[0]} is not among 0 to {self.columns - 1}")
        dead = np.isin(np.arange(self.columns), data.dead_columns)
        self.dead = dead[::-1] if "column" in flipped else dead

    @property
    def has_air(self) -> bool:
        return self._air is not None

    @property
    def air_varies_by_row(self) -> bool:
        return self._air is not None and self._air.size("row") > 1

    def read(self, rows: slice, views: slice | None = None) -> Array:
        """[view or slab, row, column, bin], in bins even if stored above thresholds."""
        views = views or slice(0, self.views)
        values = self.array.read(row=rows, **{self._first: views})
        if self._signed:
            return values
        return as_bins(values, self._cumulative, "counts", (views.start, rows.start))

    def sample(self, rows: slice, count: int) -> Array:
        """As `read`, of at least `count` views that are evenly spread, if there are so many."""
        if self.views < 2 * count:
            return self.read(rows)
        views = range(0, self.views, self.views // count)
        return np.concatenate([self.read(rows, slice(i, i + 1)) for i in views])

    def air(self, rows: slice) -> Array | None:
        """[row or 1, column, bin], the mean of its views."""
        if self._air is None:
            return None
        stored = as_bins(self._air.read(row=rows), self._cumulative, "air", (0, rows.start))
        values = stored.mean(axis=0, dtype=float)
        return np.broadcast_to(values, (len(values), self.columns, self.bins))
