"""HDF5 datasets."""

from pathlib import Path
from typing import Any

from spectralct._errors import InputError
from spectralct.formats.failures import choose_key
from spectralct.formats.stored import Indexed, StoredArray


def open_hdf5(path: Path, key: str | None) -> StoredArray:
    import h5py

    file = h5py.File(path, "r")
    try:
        if key is None or key not in file:
            names: dict[str, Any] = {}
            file.visititems(lambda name, item: names.update({name: item}))
            datasets = [x for x, item in names.items() if isinstance(item, h5py.Dataset)]
            key = choose_key(key and key.replace(".", "/"), [x for x in datasets if x[0] != "#"])
        if not isinstance(dataset := file[key], h5py.Dataset):
            raise InputError(f"{key!r} is a group, which holds: {', '.join(dataset)}")
        if dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in dataset.attrs:
            raise InputError(f"{key!r} holds no numbers")
    except BaseException:
        file.close()
        raise
    return Indexed(dataset, owner=file)
