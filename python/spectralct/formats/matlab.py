"""MATLAB files, from v5 to v7.3."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._errors import InputError
from spectralct.formats.failures import choose_key
from spectralct.formats.hdf5 import open_hdf5
from spectralct.formats.matlab_tags import require_valid_tags
from spectralct.formats.stored import Indexed, StoredArray, Transposed
from spectralct.formats.text import file_size

MAX_V5_BYTES = 512 << 20  # a file older than v7.3 cannot be read in parts


def _load(path: Path, **options: Any) -> dict[str, Any]:
    from scipy import io

    with warnings.catch_warnings(action="ignore"):  # SciPy warns that all objects share a name
        return dict(io.loadmat(path, **options))


def _require_small(size: float) -> None:
    if size > MAX_V5_BYTES:
        raise InputError(
            f"the file is past the limit of {MAX_V5_BYTES >> 20} MiB for MATLAB's older formats, "
            "which cannot be read in parts: save it with -v7.3"
        )


def _shapes(path: Path, size: int) -> dict[str, tuple[int, ...]]:
    from scipy import io

    try:
        found = {name: shape for name, shape, _ in io.whosmat(path)}
    except TypeError:  # an object, such as a string, has no shape
        _require_small(size)
        found = {name: np.shape(x) for name, x in _load(path).items() if name != "None"}
    return {name: shape for name, shape in found.items() if not name.startswith("__")}


def open_matlab(path: Path, key: str | None) -> StoredArray:
    import h5py

    if h5py.is_hdf5(path):  # v7.3 stores MATLAB's axes in reverse
        return Transposed(open_hdf5(path, key))
    size = file_size(path)
    require_valid_tags(path, size)
    first, *fields = re.split(r"[./]", key) if key else [None]
    shapes = _shapes(path, size)
    name = choose_key(first, shapes)
    _require_small(max(size, np.prod(shapes[name], dtype=float) * 2))
    value = _load(path, variable_names=[name])[name]
    while isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = value.flat[0][choose_key(fields.pop(0) if fields else None, value.dtype.names)]
    if isinstance(value, np.ndarray) and value.dtype == object and value.size == max(value.shape):
        cells = [np.asarray(x) for x in value.flat]
        if len({x.shape for x in cells}) > 1:
            raise InputError(f"the cells of {key or name!r} differ in shape")
        value = np.stack(cells, axis=-1)
    if fields or not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise InputError(f"{key or name!r} is not an array of real numbers")
    return Indexed(value)
