"""A block of readings, and the clean counts or line integrals that it gives."""

from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.corrections.gaps import fill_gaps
from spectralct.tomography.geometry import Window


@dataclass(frozen=True, eq=False)
class Readings:
    values: Array  # [view, row, column, bin]
    are_counts: bool  # or else line integrals
    air: Array | None  # [row or 1, column, bin], in the counts' unit
    dead: Array  # [row, column]


@dataclass(frozen=True, eq=False)
class LineIntegrals:
    """Of all bins together. The first three are [view, row, column]."""

    values: Array
    filled: Array  # where they are interpolated
    starved: Array  # where half a count stands in for none
    air: Array  # [row, column]: the counts there, or one where they are not known

    def of(self, window: Window) -> "LineIntegrals":
        at = window.views, window.rows
        return LineIntegrals(self.values[at], self.filled[at], self.starved[at], self.air[at[1]])


def line_integrals(readings: Readings) -> LineIntegrals:
    with np.errstate(all="ignore"):
        if readings.are_counts:
            assert readings.air is not None
            counts = readings.values.sum(axis=-1, dtype=float)
            starved = counts <= 0
            attenuation = np.log(readings.air.sum(axis=-1) / np.where(starved, 0.5, counts))
        else:
            attenuation = readings.values.mean(axis=-1, dtype=float)
            starved = np.zeros(attenuation.shape, bool)
    gaps = ~np.isfinite(attenuation) | readings.dead
    values = fill_gaps(attenuation, gaps)
    if (largest := max(values.max(), -values.min())) > 1e6:
        raise InputError(f"the line integrals reach {largest:.3g}: check dtype and byte order")
    air = readings.air.sum(axis=-1) if readings.are_counts and readings.air is not None else 1.0
    return LineIntegrals(values, gaps, starved, np.broadcast_to(air, readings.dead.shape))


def counts_for(air: Array, readings: Readings) -> Array:
    """[view, row, column, bin], in the unit in which air reads `air`, and NaN in dead elements."""
    counts = readings.values
    with np.errstate(all="ignore"):
        if not readings.are_counts:
            counts = air * np.exp(-counts.astype(float))
        elif readings.air is not None and not np.allclose(readings.air, air, rtol=1e-9, atol=0):
            counts = counts * (air / readings.air)
    if readings.dead.any():
        counts = counts.astype(np.result_type(counts, np.float32), copy=counts is readings.values)
        counts[:, readings.dead] = np.nan
    return counts
