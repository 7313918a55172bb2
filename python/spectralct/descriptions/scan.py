"""A scan description, opened: its geometry, its arrays and its model."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.descriptions import schema
from spectralct.descriptions.data import ScanData
from spectralct.descriptions.documents import read_document
from spectralct.descriptions.geometry import fan_beam, read_angles
from spectralct.descriptions.materials import Materials
from spectralct.descriptions.model import Beam, BeamReader
from spectralct.tomography.geometry import FanBeam, axis_pitch


@dataclass(frozen=True, eq=False)
class Scan:
    path: Path
    description: schema.ScanDescription
    geometry: FanBeam
    data: ScanData

    @property
    def title(self) -> str:
        return self.description.title or self.path.name

    @property
    def middle(self) -> slice:
        """The detector row that stands for all."""
        return slice(self.data.rows // 2, self.data.rows // 2 + 1)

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
        flipped, rows = description.geometry.flipped, self.data.rows
        reader = BeamReader(self.path.parent, geometry, flipped, rows, Materials(description))
        return reader.read(description.model, self.data.bins)


def read_scan(path: str | os.PathLike[str]) -> Scan:
    path = Path(path)
    description = read_document(path, schema.ScanDescription)
    if description.slabs:
        raise InputError(f"{path} describes slabs: run `spectralct calibrate slabs` on it")
    data = ScanData(description, path.parent, "view")
    angles = read_angles(description.geometry, path.parent, data.array.size("view"))
    step = abs(description.geometry.angle_step_deg or 0)
    turns = [abs(step * count - 360) < 1.01 * step for count in (len(angles), data.columns)]
    if turns == [False, True]:
        warn(
            f"the {len(angles)} views do not make a turn, but the {data.columns} columns "
            "would: are the view and column axes swapped? "
            "A MATLAB file has the order that MATLAB shows"
        )
    return Scan(path, description, fan_beam(description.geometry, data.columns, angles), data)
