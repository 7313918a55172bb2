"""NumPy's .npy and .npz files."""

import zipfile
from collections.abc import Callable, Generator
from pathlib import Path
from typing import IO, Any

import numpy as np

from spectralct._checks import Array
from spectralct.formats.failures import choose_key
from spectralct.formats.stored import BLOCK, Packed, Raw, StoredArray, Transposed


def _npy_header(
    file: IO[bytes],
) -> tuple[tuple[int, ...], Any, Callable[[StoredArray], StoredArray]]:
    """Return the shape in C order, the dtype, and a function that restores the axis order."""
    formats = np.lib.format
    is_version_1 = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if is_version_1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return (shape[::-1], dtype, Transposed) if fortran else (shape, dtype, lambda source: source)


def open_npy(path: Path) -> StoredArray:
    with path.open("rb") as file:
        shape, dtype, restore = _npy_header(file)
        return restore(Raw.open(path, file.tell(), shape, dtype))


def open_npz(path: Path, key: str | None) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        member = members[choose_key(key, members)]
        with archive.open(member) as file:
            shape, dtype, restore = _npy_header(file)

    def blocks() -> Generator[bytes]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            _npy_header(file)
            yield from iter(lambda: file.read(BLOCK), b"")

    return restore(Packed(blocks, shape, dtype))


class NpyWriter:
    """Writes a .npy file in parts. A memory map would crash the process on a full disk."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: str) -> None:
        self.path, self.shape, self._dtype = path, shape, dtype
        with path.open("wb") as file:
            header = {"descr": dtype, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)

    def append(self, values: Array) -> None:
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(values, self._dtype).data)
