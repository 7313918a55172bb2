"""MATLAB files, from v5 to v7.3."""

import re
from pathlib import Path

import numpy as np

from spectralct._errors import InputError
from spectralct.formats.failures import choose_key
from spectralct.formats.hdf5 import open_hdf5
from spectralct.formats.matlab_tags import require_sound_tags
from spectralct.formats.stored import Indexed, Reversed, StoredArray
from spectralct.formats.text import file_size

LARGEST_OLD_MATLAB = 512 << 20  # bytes; such a file cannot be read in parts


def open_matlab(path: Path, key: str | None) -> StoredArray:
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):  # v7.3 stores MATLAB's axes in reverse
        return Reversed(open_hdf5(path, key))
    size = file_size(path)
    require_sound_tags(path, size)
    first, *fields = re.split(r"[./]", key) if key else [None]
    shapes = {name: shape for name, shape, _ in io.whosmat(path)}
    name = choose_key(first, shapes)
    if max(size, np.prod(shapes[name], dtype=float) * 2) > LARGEST_OLD_MATLAB:
        raise InputError(
            f"it is past the limit of {LARGEST_OLD_MATLAB >> 20} MiB for MATLAB's older format: "
            "save it with -v7.3"
        )
    value = io.loadmat(path, variable_names=[name])[name]
    while isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = value.flat[0][choose_key(fields.pop(0) if fields else None, value.dtype.names)]
    if fields or not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise InputError(f"{key or name!r} is not an array of real numbers")
    return Indexed(value)
