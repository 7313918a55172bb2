"""A description of slab scans, opened."""

import os
import re
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.descriptions import schema
from spectralct.descriptions.data import ScanData
from spectralct.descriptions.documents import read_document
from spectralct.descriptions.geometry import make_geometry
from spectralct.descriptions.materials import Materials
from spectralct.descriptions.scan import Scan
from spectralct.formats.tables import read_table
from spectralct.physics.materials import Material

_UNIT = re.compile(r"(.+?)[\s_/,]*(?:\bin )?[(\[]?(?<![a-z])(mm|cm|μm|um)[)\]]?", re.IGNORECASE)
_MILLIMETRES = {"mm": 1, "cm": 10, "μm": 1e-3, "um": 1e-3}


def read_slabs(path: str | os.PathLike[str]) -> tuple[Scan, tuple[Material, ...], Array, float]:
    """The slab scans, the materials, thicknesses [slab, material], and readings in each."""
    path = Path(path)
    description = read_document(path, schema.ScanDescription)
    if description.slabs is None:
        raise InputError(f"{path} has no [slabs] section")
    data = ScanData(description, path.parent, "slab")
    if data.kind != "counts":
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
    if len(table.values) != data.array.size("slab"):
        raise InputError(
            f"{table_path} lists {len(table.values)} slabs, but the counts have "
            f"{data.array.size('slab')}"
        )
    geometry = make_geometry(description.geometry, data.rows, data.columns, np.zeros(1))
    thicknesses = table.values * [_MILLIMETRES[unit.lower()] for _, unit in parts]
    scan = Scan(path, description, geometry, data)
    return scan, materials, thicknesses, description.slabs.readings
