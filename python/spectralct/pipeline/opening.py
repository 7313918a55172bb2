"""The first two stages: a described scan, read and corrected a block at a time."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spectralct import _core
from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.calibration.cupping import CuppingCalibration
from spectralct.calibration.files import Calibration, load_calibration
from spectralct.calibration.slabs import SlabCalibration
from spectralct.corrections.alignment import estimate_alignment, estimate_offset, middle_turn
from spectralct.corrections.cone import WIDEST_FAN_STACK, rows_differ
from spectralct.corrections.dead import SAMPLED_VIEWS, find_dead
from spectralct.corrections.flux import flux_from_air
from spectralct.corrections.readings import LineIntegrals, Readings, counts_for, line_integrals
from spectralct.descriptions.scan import Scan, read_scan
from spectralct.physics.materials import MaterialLike
from spectralct.pipeline.models import RowModels
from spectralct.pipeline.options import PathLike, items
from spectralct.spectral.models import Model
from spectralct.tomography.geometry import ConeBeam, FanBeam, Geometry, Window, evenly
from spectralct.tomography.helix import is_helical

# A cone beam's block has at most this many values, and elements, which each may have a model.
BLOCK_VALUES, BLOCK_ELEMENTS = 20 << 20, 1 << 15
FLUX_VALUES = 8 << 20  # that are read to find it
FEWEST_ROWS = 16  # before the views are cut: the rows around a block are read twice


@dataclass(frozen=True, eq=False)
class Corrected:
    window: Window  # the block's place in the scan
    inner: Window  # and in the arrays, which may reach farther to fill the pools at its border
    values: Array | LineIntegrals  # counts [view, row, column, bin] if there is a model
    dead: Array  # [row, column]
    model: Model | None


def correct(readings: Readings, model: Model | None) -> Array | LineIntegrals:
    return line_integrals(readings) if model is None else counts_for(model.air, readings)


def _widened(part: slice, margin: int, count: int) -> tuple[slice, slice]:
    """And where the part lies in that."""
    start = max(part.start - margin, 0)
    return slice(start, min(part.stop + margin, count)), slice(
        part.start - start, part.stop - start
    )


@dataclass(frozen=True, eq=False)
class Block:
    """Part of a scan. In a fan or parallel beam it is one slice, whose arrays have no row axis."""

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
        self._dead: dict[tuple[int, int], Array] = {}  # by band of rows
        self._fluxes: dict[tuple[int, int], Array] = {}  # the same
        self._is_stack = isinstance(self.geometry, FanBeam) and source.data.array.is_stored_before(
            "row", "view"
        )
        if "auto" in (source.description.geometry.offset, source.description.geometry.roll_deg):
            self.geometry = self._aligned()
            if self.models.beam:  # a bowtie is centred on the axis
                self.models = RowModels(source, self.geometry, basis, slabs)
        self.model = self.models.of(source.middle).model
        self._warn_of_a_cone()

    def _aligned(self) -> Geometry:
        stated, geometry = self.source.description.geometry, self.geometry
        if not isinstance(geometry, ConeBeam):
            return replace(
                geometry, offset=estimate_offset(self.sinogram(self.source.middle), geometry)
            )
        views = middle_turn(geometry)
        offset, roll = estimate_alignment(
            lambda rows: self.line_integrals(Window(views, rows)),
            geometry.of_views(views),
            stated.offset == "auto",
            stated.roll_deg == "auto",
        )
        return replace(geometry, offset=offset, roll=roll)

    def _warn_of_a_cone(self) -> None:
        source, data = self.source, self.source.data
        stated = source.description.geometry
        is_declared_stack = stated.given("beam") and self._is_stack
        if not isinstance(self.geometry, FanBeam) or is_declared_stack:
            return
        angle = np.arctan(
            (data.rows - 1) / 2 * source.slice_spacing / self.geometry.source_to_isocenter
        )
        if angle < WIDEST_FAN_STACK:
            return
        middle = self.sinogram(source.middle)
        rows = (
            np.rint(np.array([0.25, 0.75, 0.125, 0.875, 0, 1]) * (data.rows - 1))
            .astype(int)
            .tolist()
        )
        if any(rows_differ(self.sinogram(slice(i, i + 1)), middle) for i in rows):
            warn(
                f"the {data.rows} rows span a cone of ±{np.degrees(angle):.1f}°, but each is "
                "reconstructed as a fan of its own, which is wrong away from the middle: set "
                'beam = "cone". If they were scanned one by one, set beam = "fan" and store the '
                "slices before the views"
            )

    def windows(self, values_per_ray: int = 1) -> list[Window]:
        """They cover the scan once, in the order in which its slices need them."""
        data, geometry = self.source.data, self.geometry
        if not isinstance(geometry, ConeBeam):
            return [Window(slice(0, data.views), slice(i, i + 1)) for i in range(data.rows)]
        lines = BLOCK_VALUES // (max(values_per_ray, data.bins) * data.columns)
        runs = evenly(data.views, lines // min(data.rows, FEWEST_ROWS), _core.RUN)
        if data.views * min(data.rows, FEWEST_ROWS) <= lines:
            runs = [slice(0, data.views)]
        bands = evenly(data.rows, min(lines // runs[0].stop, BLOCK_ELEMENTS // data.columns))
        if is_helical(geometry):
            return [Window(views, rows) for views in runs for rows in bands]
        return [Window(views, rows) for rows in bands for views in runs]

    def measured_flux(self, window: Window) -> tuple[Array, bool] | None:
        """As `flux_from_air`, before any correction of it."""
        values, known = (
            self.source.data.read(window.rows, window.views),
            self.models.of(window.rows),
        )
        if known.air is None:
            return None
        air = np.where(known.dead | find_dead(values, True), np.nan, known.air.sum(axis=-1))
        return flux_from_air(values.sum(axis=-1, dtype=float), air)

    def _flux(self, rows: slice) -> Array | None:
        """[view]. Slices that were scanned one by one each have their own."""
        data, middle = self.source.data, self.source.middle.start
        if not data.finds_flux:
            return data.flux
        if not self._is_stack or not data.is_alive(rows.start):
            reach = min(FLUX_VALUES // (data.views * data.columns * data.bins) // 2, 16)
            reach *= isinstance(self.geometry, ConeBeam)
            rows = slice(max(middle - reach, 0), min(middle + reach + 1, data.rows))
        if (band := (rows.start, rows.stop)) not in self._fluxes:
            if (found := self.measured_flux(Window(slice(0, data.views), rows))) is None:
                raise InputError(
                    'flux = "auto" needs air beside the object, but neither edge of the detector '
                    "sees it in every view: give the factors, or leave flux out"
                )
            self._fluxes[band] = found[0]
        return self._fluxes[band]

    def read(self, window: Window) -> Readings:
        data, known = self.source.data, self.models.of(window.rows)
        values, are_counts = data.read(window.rows, window.views), data.kind == "counts"
        if (flux := self._flux(window.rows)) is not None:
            factors = flux[window.views, None, None, None]
            values = values / factors.astype(np.result_type(values, np.float32))
        if len(values) == data.views:
            dead = find_dead(values, are_counts)
        else:
            if (band := (window.rows.start, window.rows.stop)) not in self._dead:
                self._dead[band] = find_dead(data.sample(window.rows, SAMPLED_VIEWS), are_counts)
            dead = self._dead[band]
        return Readings(values, are_counts, known.air, known.dead | dead)

    def corrected(self, window: Window, margins: tuple[int, int] = (0, 0)) -> Corrected:
        """With that many more views and rows to either side, where the scan has them."""
        views, inner_views = _widened(window.views, margins[0], self.source.data.views)
        rows, inner_rows = _widened(window.rows, margins[1], self.source.data.rows)
        readings, model = self.read(Window(views, rows)), self.models.of(rows).model
        inner = Window(inner_views, inner_rows)
        return Corrected(window, inner, correct(readings, model), readings.dead, model)

    def line_integrals(self, window: Window) -> Array:
        """[view, row, column], of all bins together."""
        return line_integrals(self.read(window)).values

    def sinogram(self, row: slice) -> Array:
        return self.line_integrals(Window(slice(0, self.geometry.views), row))[:, 0]

    def blocks(self) -> Iterator[Block]:
        """The corrected scan, read as it is asked for."""
        rows = slice(None) if isinstance(self.geometry, ConeBeam) else 0
        for window in self.windows():
            block = self.corrected(window)
            if isinstance(block.values, LineIntegrals):
                lengths = block.values.values[:, rows]
                lengths = self.cupping.correct(lengths) if self.cupping else lengths
                yield Block(window.views, window.rows, None, None, lengths)
            else:
                yield Block(window.views, window.rows, block.values[:, rows], block.model, None)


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
