"""Opening an array in the format that its file name's suffix indicates."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from spectralct._errors import InputError
from spectralct.formats.failures import reading
from spectralct.formats.hdf5 import open_hdf5
from spectralct.formats.matlab import open_matlab
from spectralct.formats.metaimage import open_metaimage
from spectralct.formats.npy import open_npy, open_npz
from spectralct.formats.series import FileSeries, in_numeric_order, is_pattern
from spectralct.formats.stored import Indexed, Raw, StoredArray
from spectralct.formats.tables import read_table, without_index
from spectralct.formats.text import file_size
from spectralct.formats.tiff import open_tiff

_KEYED = {
    ".npz": open_npz,
    ".mat": open_matlab,
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".nxs"], open_hdf5),
}
_PLAIN: dict[str, Callable[[Path], StoredArray]] = {
    ".npy": open_npy,
    **dict.fromkeys([".mha", ".mhd"], open_metaimage),
    **dict.fromkeys([".tif", ".tiff"], lambda path: open_tiff([path])),
    **dict.fromkeys(
        [".csv", ".tsv", ".txt", ".xlsx"],
        lambda path: Indexed(without_index(read_table(path)).values),
    ),
}


def _headerless(path: Path, dtype: str | None, shape: list[int] | None) -> StoredArray:
    if dtype is None or shape is None:
        raise InputError(
            "a file with this suffix is read as headerless binary data, which needs dtype and "
            f"shape. The recognised suffixes are {', '.join([*_PLAIN, *_KEYED])}"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"unknown dtype {dtype!r}; examples are '<f4', '>u2', 'float32'") from None
    return Raw.open(path, 0, shape, values)


def _open(path: Path, key: str | None, dtype: str | None, shape: list[int] | None) -> StoredArray:
    suffix = path.suffix.lower()
    with reading(path):
        if key is not None and suffix not in _KEYED:
            raise InputError("this file format has no named variables, so it takes no key")
        if suffix in (".tif", ".tiff") and is_pattern(path):
            source = open_tiff(in_numeric_order(path))
        elif is_pattern(path):
            return FileSeries(in_numeric_order(path), lambda x: _open(x, key, dtype, shape))
        elif file_size(path) == 0:
            raise InputError("the file is empty")
        elif suffix in _KEYED:
            source = _KEYED[suffix](path, key)
        elif suffix in _PLAIN:
            source = _PLAIN[suffix](path)
        else:
            return _headerless(path, dtype, shape)
        if shape is not None and tuple(shape) != source.shape:
            raise InputError(
                f"the file's shape is {list(source.shape)}, not {shape} as the description says"
            )
        return source


def open_array(
    path: Path, key: str | None = None, dtype: str | None = None, shape: list[int] | None = None
) -> StoredArray:
    array = _open(path, key, dtype, shape)
    array.reopen = partial(open_array, path.absolute(), key, dtype, shape)
    return array
