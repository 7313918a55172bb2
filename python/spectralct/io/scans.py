"""A scan description, opened: its geometry, its arrays and its model."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.io import schema
from spectralct.io.arrays import NamedArray
from spectralct.io.documents import Materials, read_document
from spectralct.io.scanner import Beam, BeamReader, fan_beam, read_angles
from spectralct.io.tables import read_table
from spectralct.physics.materials import Material
from spectralct.tomography.geometry import FanBeam, axis_pitch

_AIR_LAYOUTS = ["column bin", "column", "bin", "slice column bin", "slice view column bin"]
_UNIT = re.compile(r"(.+?)[\s_/,]*(?:\bin )?[(\[]?(?<![a-z])(mm|cm|μm|um)[)\]]?", re.IGNORECASE)
_MILLIMETRES = {"mm": 1, "cm": 10, "μm": 1e-3, "um": 1e-3}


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


@dataclass(frozen=True, eq=False)
class Scan:
    path: Path
    description: schema.ScanDescription
    geometry: FanBeam
    readings: Readings

    @property
    def title(self) -> str:
        return self.description.title or self.path.name

    @property
    def middle(self) -> int:
        """The slice that stands for all."""
        return self.readings.slices // 2

    @property
    def slice_spacing(self) -> float:
        """Square detector pixels are assumed where it is not given."""
        return self.description.geometry.slice_spacing or axis_pitch(self.geometry)

    def stored_columns(self, mask: Array) -> list[int]:
        """The indices, as the user's files have them, of a mask over columns."""
        return np.flatnonzero(mask[:: -1 if self.description.geometry.flip_columns else 1]).tolist()

    def beam(self, geometry: FanBeam) -> Beam | None:
        description = self.description
        if description.model is None:
            return None
        flip, slices = description.geometry.flip_columns, self.readings.slices
        reader = BeamReader(self.path.parent, geometry, flip, slices, Materials(description))
        return reader.read(description.model, self.readings.bins)


def open_scan(path: str | os.PathLike[str]) -> Scan:
    path = Path(path)
    description = read_document(path, schema.ScanDescription)
    if description.slabs:
        raise InputError(f"{path} describes slabs: run `spectralct calibrate slabs` on it")
    readings = Readings(description, path.parent, "view")
    angles = read_angles(description.geometry, path.parent, readings.array.size("view"))
    step = abs(description.geometry.angle_step_deg or 0)
    turns = [abs(step * count - 360) < 1.01 * step for count in (len(angles), readings.columns)]
    if turns == [False, True]:
        warn(
            f"the {len(angles)} views do not make a turn, but the {readings.columns} columns "
            "would: are the view and column axes swapped? "
            "A MATLAB file has the order that MATLAB shows"
        )
    return Scan(
        path, description, fan_beam(description.geometry, readings.columns, angles), readings
    )


def open_slabs(path: str | os.PathLike[str]) -> tuple[Scan, tuple[Material, ...], Array, float]:
    """The slab readings, the materials, thicknesses [slab, material], and readings in each."""
    path = Path(path)
    description = read_document(path, schema.ScanDescription)
    if description.slabs is None:
        raise InputError(f"{path} has no [slabs] section")
    readings = Readings(description, path.parent, "slab")
    if readings.kind != "counts":
        raise InputError("a slab calibration needs counts, not line integrals")
    table_path = path.parent / description.slabs.thickness
    table, known = read_table(table_path), Materials(description)
    if not table.headings:
        raise InputError(f"{table_path} needs a heading row that names the material of each column")
    parts = [(m[1], m[2]) if (m := _UNIT.fullmatch(x)) else (x, "mm") for x in table.headings]
    try:
        materials = tuple(known[name.removeprefix("'")] for name, _ in parts)
    except InputError as error:
        raise InputError(f"{table_path}: {error}") from None
    if len(table.values) != readings.array.size("slab"):
        raise InputError(
            f"{table_path} lists {len(table.values)} slabs, but the counts have "
            f"{readings.array.size('slab')}"
        )
    geometry = fan_beam(description.geometry, readings.columns, np.zeros(1))
    thicknesses = table.values * [_MILLIMETRES[unit.lower()] for _, unit in parts]
    scan = Scan(path, description, geometry, readings)
    return scan, materials, thicknesses, description.slabs.readings
