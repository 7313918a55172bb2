"""HDF5 datasets, also in NeXus files."""

import importlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.formats.failures import choose_key
from spectralct.formats.stored import Box, Indexed, Scaled, StoredArray

_WORDS = (b"char", b"string")


def open_file(path: Path) -> Any:
    """A file that another program holds open is read as it stands."""
    import h5py

    importlib.import_module("hdf5plugin")  # registers bitshuffle, LZ4, Blosc and zstd
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        warn(f"{path} is locked by a program that may still be writing it")
        return h5py.File(path, "r", locking=False)


def _require_sources(dataset: Any) -> None:
    """HDF5 fills in for the absent parts of a virtual dataset."""
    folder = Path(dataset.file.filename).parent
    for name, key in {(x.file_name, x.dset_name) for x in dataset.virtual_sources()}:
        if "%b" in name + key:  # an open-ended series
            continue
        if name == ".":
            present = key in dataset.file
        else:
            places = (folder / name, folder / Path(name).name, Path(name))
            if (path := next((x for x in places if x.is_file()), None)) is None:
                raise InputError(f"its data file {name} is missing")
            with open_file(path) as source:
                present = key in source
        if not present:
            raise InputError(f"its source {key} is missing from {name}")


def _check_written(dataset: Any, path: Path) -> None:
    if dataset.is_virtual:
        _require_sources(dataset)
    elif dataset.chunks:
        wanted = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
        if missing := wanted - dataset.id.get_num_chunks():
            warn(
                f"{path}: {missing} of the {wanted} chunks of {dataset.name} are missing, since "
                f"they were never written, and read as {dataset.fillvalue}. Was the scan cut short?"
            )
    elif dataset.size and not dataset.external and not dataset.id.get_storage_size():
        raise InputError(f"{dataset.name} was never written: its values are missing")


def _scaling(dataset: Any, group: Any, name: str) -> tuple[float, float]:
    """NeXus adds its offset before the factor, and NetCDF after."""
    is_nexus_data = group.attrs.get("NX_class") in ("NXdata", b"NXdata")
    signal = group.attrs.get("signal", "data") in (name, name.encode())

    def stated(key: str, default: float) -> float:
        beside = [f"{name}_{key}"] + [key] * (is_nexus_data and signal)
        value = next((group[x][()] for x in beside if x in group), dataset.attrs.get(key, default))
        # An offset of three numbers is a position.
        return float(np.ravel(value)[0]) if np.size(value) == 1 else default

    factor = stated("scaling_factor", 1)
    offset = stated("offset", 0) * factor
    second = stated("scale_factor", 1)
    return factor * second, offset * second + stated("add_offset", 0)


class _Cells(StoredArray):
    """MATLAB's cells, which make the first axis."""

    def __init__(self, dataset: Any, file: Any) -> None:
        self._cells = [Indexed(file[x], owner=file) for x in dataset[()].flat]
        if len({x.shape for x in self._cells}) > 1 or dataset.size > max(dataset.shape):
            raise InputError(f"the cells of {dataset.name} differ in shape, or make no list")
        dtype = np.result_type(*(x.dtype for x in self._cells))
        super().__init__((dataset.size, *self._cells[0].shape), dtype)

    def read(self, box: Box) -> Array:
        return np.stack([x.read(box[1:]) for x in self._cells[box[0]]], dtype=self.dtype)


def open_hdf5(path: Path, key: str | None) -> StoredArray:
    import h5py

    file = open_file(path)
    try:
        if key is None or key not in file:
            names: dict[str, Any] = {}
            file.visititems(lambda name, item: names.update({name: item}))
            datasets = [x for x, item in names.items() if isinstance(item, h5py.Dataset)]
            key = choose_key(key and key.replace(".", "/"), [x for x in datasets if x[0] != "#"])
        if (dataset := file.get(key)) is None:
            target = getattr(file.get(key, getlink=True), "filename", "its target")
            raise InputError(f"{key!r} is a link, but {target} is missing")
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(f"{key!r} is a group, which holds: {', '.join(dataset)}")
        if dataset.attrs.get("MATLAB_class") in _WORDS or "MATLAB_empty" in dataset.attrs:
            raise InputError(f"{key!r} holds no numbers")
        if dataset.attrs.get("MATLAB_class") == b"cell":
            return _Cells(dataset, file)
        source = Indexed(dataset, owner=file)
        _check_written(dataset, path)
        folder, _, name = key.rpartition("/")
        scaling = _scaling(dataset, file[folder or "/"], name)
    except BaseException:
        file.close()
        raise
    return source if scaling == (1, 0) else Scaled(source, *scaling)
