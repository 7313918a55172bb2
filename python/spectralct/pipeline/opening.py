"""The first two stages: a described scan, read and corrected a block at a time."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.calibration.cupping import CuppingCalibration
from spectralct.calibration.files import Calibration, load_calibration
from spectralct.calibration.slabs import SlabCalibration
from spectralct.corrections.alignment import estimate_offset
from spectralct.corrections.dead import find_dead
from spectralct.corrections.readings import LineIntegrals, Readings, counts_for, line_integrals
from spectralct.descriptions.scan import Scan, read_scan
from spectralct.physics.materials import MaterialLike
from spectralct.pipeline.models import RowModels
from spectralct.pipeline.options import PathLike, items
from spectralct.spectral.models import Model
from spectralct.tomography.geometry import Window


@dataclass(frozen=True, eq=False)
class Corrected:
    window: Window
    values: Array | LineIntegrals  # counts [view, row, column, bin] if there is a model
    dead: Array  # [row, column]
    model: Model | None


def correct(window: Window, readings: Readings, model: Model | None) -> Corrected:
    values = line_integrals(readings) if model is None else counts_for(model.air, readings)
    return Corrected(window, values, readings.dead, model)


@dataclass(frozen=True, eq=False)
class Block:
    """Part of a scan. In a fan beam it is one slice, and its arrays have no row axis."""

    views: slice
    rows: slice
    counts: Array | None
    """[view, row, column, bin], in the model's unit, and NaN in dead elements."""
    model: Model | None
    line_integrals: Array | None
    """[view, row, column], in place of counts and model for a single channel."""


class OpenScan:
    """What `open_scan` gives: `geometry`, `model` and `blocks()`."""

    def __init__(
        self, source: Scan, basis: list[MaterialLike], calibration: Calibration | None
    ) -> None:
        self.source, self.geometry = source, source.geometry
        self.cupping = calibration if isinstance(calibration, CuppingCalibration) else None
        if self.cupping and source.data.bins > 1:
            raise InputError("a cupping calibration is for one channel, but this scan has several")
        slabs = calibration if isinstance(calibration, SlabCalibration) else None
        self.models = RowModels(source, self.geometry, basis, slabs)
        if source.description.geometry.offset == "auto":
            offset = estimate_offset(self.middle_sinogram(), self.geometry)
            self.geometry = replace(self.geometry, offset=offset)
            if self.models.beam:  # a bowtie is centred on the axis
                self.models = RowModels(source, self.geometry, basis, slabs)
        self.model = self.models.of(source.middle).model

    def windows(self) -> list[Window]:
        """They cover the scan once."""
        data = self.source.data
        return [Window(slice(0, data.views), slice(i, i + 1)) for i in range(data.rows)]

    def read(self, window: Window) -> Readings:
        data, known = self.source.data, self.models.of(window.rows)
        values, are_counts = data.read(window.rows, window.views), data.kind == "counts"
        return Readings(values, are_counts, known.air, known.dead | find_dead(values, are_counts))

    def corrected(self, window: Window) -> Corrected:
        return correct(window, self.read(window), self.models.of(window.rows).model)

    def middle_sinogram(self) -> Array:
        """Line integrals [view, column] of all bins together."""
        window = Window(slice(0, self.geometry.views), self.source.middle)
        return line_integrals(self.read(window)).values[:, 0]

    def blocks(self) -> Iterator[Block]:
        """The corrected scan, read as it is asked for."""
        for window in self.windows():
            block = self.corrected(window)
            if isinstance(block.values, LineIntegrals):
                lengths = block.values.values[:, 0]
                lengths = self.cupping.correct(lengths) if self.cupping else lengths
                yield Block(window.views, window.rows, None, None, lengths)
            else:
                yield Block(window.views, window.rows, block.values[:, 0], block.model, None)


def open_scan(
    scan: PathLike,
    *,
    basis: Sequence[MaterialLike] | str | None = None,
    calibration: Calibration | PathLike | None = None,
) -> OpenScan:
    """Open a description as `reconstruct` does.

    The result has the `geometry`, with any offset found, and the `model` of the middle detector
    row. `blocks()` gives the corrected counts, each block with the model of its own rows.
    """
    source = read_scan(scan)
    if isinstance(calibration, str | os.PathLike):
        calibration = load_calibration(calibration)
    return OpenScan(source, items(basis), calibration)
