"""The [data] section: the readings, and what belongs to them."""

from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.descriptions import schema
from spectralct.descriptions.arrays import NamedArray

_AIR_LAYOUTS = ["column bin", "column", "bin", "slice column bin", "slice view column bin"]


class Readings:
    """The [data] section, whose first axis is "view" or "slab"."""

    def __init__(self, description: schema.ScanDescription, folder: Path, first: str) -> None:
        data, flip = description.data, description.geometry.flip_columns
        self.kind = data.one_of("counts", "line_integrals")
        self._cumulative = data.cumulative
        self._signed = self.kind == "line_integrals" or bool(
            description.model and (description.model.integrating or description.model.channels)
        )
        if self._cumulative and self._signed:
            raise InputError("only photon counts can be cumulative")
        layouts = [f"{first} column bin", f"{first} column", f"slice {first} column bin"]
        self.array = NamedArray(getattr(data, self.kind), folder, self.kind, layouts, flip)
        self.slices, self.columns, self.bins = map(self.array.size, ("slice", "column", "bin"))
        self._air = None
        if data.air is not None:
            layouts = [x for x in _AIR_LAYOUTS if x != ("column" if self.bins > 1 else "bin")]
            self._air = NamedArray(data.air, folder, "air", layouts, flip)
            self._air.require("air", slice=self.slices, column=self.columns, bin=self.bins)
        if outside := [x for x in data.dead_columns if not 0 <= x < self.columns]:
            raise InputError(f"dead column {outside[0]} is not among 0 to {self.columns - 1}")
        self.dead = np.isin(np.arange(self.columns), data.dead_columns)[:: -1 if flip else 1]

    @property
    def has_air(self) -> bool:
        return self._air is not None

    @property
    def air_varies_by_slice(self) -> bool:
        return self._air is not None and self._air.size("slice") > 1

    def read(self, index: int) -> Array:
        """[view or slab, column, bin], in bins even if stored above thresholds."""
        values = self.array.read(index)
        return values if self._signed else self._as_bins(values, "counts", index)

    def air(self, index: int) -> Array | None:
        """[column, bin], the mean of its views."""
        if self._air is None:
            return None
        values = self._as_bins(self._air.read(index), "air", index).mean(axis=0, dtype=float)
        return np.broadcast_to(values, (self.columns, self.bins))

    def _as_bins(self, counts: Array, role: str, index: int) -> Array:
        if (negative := counts < 0).any():
            at = tuple(np.argwhere(negative)[0].tolist())
            raise InputError(
                f"negative counts: {role} holds {counts[at]:g} in slice {index} at (view, column, "
                f"bin) = {at}. Check dtype and byte order; logarithms go under line_integrals"
            )
        if not self._cumulative:
            return counts
        bins = -np.diff(counts.astype(float), append=0)
        # Each threshold has its own counter, so a few readings can cross.
        if (crossed := np.mean(bins < 0)) > 0.01:
            raise InputError(
                f"{role} is marked cumulative, but {crossed:.0%} of it rises from one threshold to "
                "the next, which would give negative counts"
            )
        if crossed:
            warn(
                f"some cumulative values of {role} rise with the threshold; those bins are set to 0"
            )
        return np.maximum(bins, 0)
