"""Calibration files: HDF5, with the attributes `kind` and `version`."""

import json
import os
from dataclasses import asdict, fields
from pathlib import Path

import h5py

from spectralct._errors import InputError
from spectralct._version import __version__
from spectralct.calibration.cupping import CuppingCalibration
from spectralct.calibration.slabs import SlabCalibration
from spectralct.formats.failures import reading
from spectralct.formats.text import file_size
from spectralct.physics.materials import Material

VERSION = 1
Calibration = CuppingCalibration | SlabCalibration
_KINDS: dict[str, type[Calibration]] = {"cupping": CuppingCalibration, "slabs": SlabCalibration}


def write_calibration(path: Path, calibration: Calibration) -> None:
    """Each field is a dataset, but for the materials, which are an attribute in JSON."""
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:  # a full disk is an OSError
        kind = next(name for name, cls in _KINDS.items() if isinstance(calibration, cls))
        file.attrs.update(kind=kind, version=VERSION, software=f"spectralct {__version__}")
        for name, value in vars(calibration).items():
            if name == "materials":
                file.attrs[name] = json.dumps([asdict(x) for x in value])
            elif value is not None:
                file.create_dataset(name, data=value, fletcher32=bool(getattr(value, "ndim", 0)))


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file that `calibrate_cupping` or `calibrate_slabs` wrote."""
    path = Path(path)
    size = file_size(path)
    with reading(path):
        if not h5py.is_hdf5(path):
            raise InputError("it is not a calibration file")
        with h5py.File(path, "r") as file:
            kind = _KINDS.get(file.attrs.get("kind"))
            if kind is None:
                raise InputError("it is not a calibration file")
            if (version := file.attrs.get("version")) != VERSION:
                raise InputError(
                    f"it has version {version}, but this release reads version {VERSION}"
                )
            names = [
                x.name
                for x in fields(kind)
                if x.name != "materials" and (x.default is not None or x.name in file)
            ]
            if any(file[name].nbytes > 10 * size for name in names):
                raise InputError("it is damaged: its arrays are larger than the file")
            values = {name: file[name][()] for name in names}
            if kind is SlabCalibration:
                values["coefficients"].flags.writeable = False  # a panel's are too large to copy
                values["materials"] = tuple(
                    Material(**x) for x in json.loads(file.attrs["materials"])
                )
        return kind(**values)
