"""HDF5 datasets, also in NeXus files."""

import importlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, warn
from spectralct.formats.failures import choose_key
from spectralct.formats.stored import Box, FileStamp, Indexed, Scaled, StoredArray

_MATLAB_TEXT_CLASSES = (b"char", b"string")


def open_file(path: Path) -> Any:
    """Open an HDF5 file for reading, even if another program has locked it."""
    import h5py

    importlib.import_module("hdf5plugin")  # registers bitshuffle, LZ4, Blosc and zstd
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        warn(
            f"{path} is locked by a program that may still be writing it, so its data may be "
            "incomplete"
        )
        return h5py.File(path, "r", locking=False)


def _require_sources(dataset: Any) -> None:
    """Check that a virtual dataset's sources exist, because HDF5 silently fills missing parts."""
    folder = Path(dataset.file.filename).parent
    for name, key in {(x.file_name, x.dset_name) for x in dataset.virtual_sources()}:
        if "%b" in name + key:  # an open-ended series
            continue
        if name == ".":
            present = key in dataset.file
        else:
            candidates = (folder / name, folder / Path(name).name, Path(name))
            path = next((x for x in candidates if x.is_file()), None)
            if path is None:
                raise InputError(f"the data file {name} is missing")
            with open_file(path) as source:
                present = key in source
        if not present:
            raise InputError(f"the source dataset {key} is missing from {name}")


def _check_written(dataset: Any, path: Path) -> None:
    if dataset.is_virtual:
        _require_sources(dataset)
    elif dataset.chunks:
        wanted = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
        if missing := wanted - dataset.id.get_num_chunks():
            warn(
                f"{path}: {missing} of the {wanted} chunks of {dataset.name} are missing because "
                f"they were never written, so they are read as {dataset.fillvalue}. Check whether "
                "the scan was cut short"
            )
    elif dataset.size and not dataset.external and not dataset.id.get_storage_size():
        raise InputError(f"{dataset.name} was never written: its values are missing")


def _scaling(dataset: Any, group: Any, name: str) -> tuple[float, float]:
    """Return the factor and offset that convert stored values to physical ones.

    NeXus adds its offset before it applies the factor, and NetCDF adds its offset afterwards.
    """
    is_nexus_data = group.attrs.get("NX_class") in ("NXdata", b"NXdata")
    signal = group.attrs.get("signal", "data") in (name, name.encode())

    def stated(key: str, default: float) -> float:
        beside = [f"{name}_{key}"]
        if is_nexus_data and signal:
            beside.append(key)
        value = next((group[x][()] for x in beside if x in group), dataset.attrs.get(key, default))
        # An offset of three numbers is a position in space, and does not scale the values.
        return float(np.ravel(value)[0]) if np.size(value) == 1 else default

    factor = stated("scaling_factor", 1)
    offset = stated("offset", 0) * factor
    second = stated("scale_factor", 1)
    return factor * second, offset * second + stated("add_offset", 0)


class _Cells(StoredArray):
    """A MATLAB cell array, whose cells form the first axis."""

    def __init__(self, dataset: Any, file: Any) -> None:
        self._cells = [Indexed(file[x], owner=file) for x in dataset[()].flat]
        if len({x.shape for x in self._cells}) > 1 or dataset.size > max(dataset.shape):
            raise InputError(
                f"the cells of {dataset.name} must have the same shape, and form a single row or "
                "column"
            )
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
        dataset = file.get(key)
        if dataset is None:
            target = getattr(file.get(key, getlink=True), "filename", "its target")
            raise InputError(f"{key!r} is a link, but {target} is missing")
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(
                f"{key!r} is a group, not a dataset. Choose one of its members as the key: "
                f"{', '.join(dataset)}"
            )
        if (
            dataset.attrs.get("MATLAB_class") in _MATLAB_TEXT_CLASSES
            or "MATLAB_empty" in dataset.attrs
        ):
            raise InputError(f"{key!r} holds no numbers")
        if dataset.attrs.get("MATLAB_class") == b"cell":
            return _Cells(dataset, file)
        source = Indexed(dataset, owner=file)
        _check_written(dataset, path)
        if not (dataset.is_virtual or dataset.external):  # those have their values in other files
            source.files = (FileStamp.of(Path(dataset.file.filename)),)
        folder, _, name = key.rpartition("/")
        scaling = _scaling(dataset, file[folder or "/"], name)
    except BaseException:
        file.close()
        raise
    return source if scaling == (1, 0) else Scaled(source, *scaling)
