"""References by which another process opens a stored array, and proves that it is the same one."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, without_warnings
from spectralct.formats.failures import reading
from spectralct.formats.npy import NpyWriter
from spectralct.formats.opening import open_array
from spectralct.formats.stored import BLOCK, FileStamp, StoredArray, Transposed, boxes_of, filling

# The values of two arrays are compared in this many places, and this many bytes in each. Files that
# have the same size and time of modification are seldom different, so a small sample is enough.
SAMPLES = 8
SAMPLE_BYTES = 1 << 16


def _sample_digest(array: StoredArray) -> bytes:
    """Hash the values in some boxes along the array's diagonal."""
    sizes = filling(SAMPLE_BYTES, array.shape, (1,) * len(array.shape), array.dtype.itemsize)
    digest = hashlib.sha256(repr((array.shape, array.dtype)).encode())
    corners = np.linspace(0, np.subtract(array.shape, sizes), SAMPLES).astype(int)
    for corner in np.unique(corners, axis=0).tolist():
        box = tuple(slice(x, x + size) for x, size in zip(corner, sizes, strict=True))
        with reading(array.files[0].path):
            digest.update(array.read(box).tobytes())
    return digest.digest()


@dataclass(frozen=True, eq=False)
class Reference:
    """How to open an array that is read in place, and how to recognise it."""

    reopen: Callable[[], StoredArray]
    files: tuple[FileStamp, ...]
    digest: bytes

    @classmethod
    def of(cls, array: StoredArray) -> "Reference":
        assert array.reopen is not None
        return cls(array.reopen, array.files, _sample_digest(array))

    def open(self) -> StoredArray:
        """Open the array, or raise an `InputError` if this process finds other files there."""
        with without_warnings():  # the process that first opened the array has given them
            array = self.reopen()
            if array.files != self.files:
                changed = min(set(self.files) - set(array.files), default=self.files[0])
                raise InputError(f"{changed.path} has another size or time of modification")
            if _sample_digest(array) != self.digest:
                raise InputError(f"{self.files[0].path} holds other values")
        return array


def _open_copy(path: Path, order: Sequence[int]) -> StoredArray:
    return Transposed(open_array(path), np.argsort(order).tolist())


def write_copy(array: StoredArray, order: Sequence[int], path: Path) -> Reference:
    """Copy an array to a .npy file whose axes are `order`, and refer to it in the original axes."""
    ordered = Transposed(array, order)
    writer = NpyWriter(path, ordered.shape, ordered.dtype.str)
    steps = filling(BLOCK, ordered.shape, (1,) * len(order), ordered.dtype.itemsize)
    for box in boxes_of(ordered.shape, steps):
        writer.append(ordered.read(box))
    copy = _open_copy(path, order)
    return Reference(partial(_open_copy, path.absolute(), order), copy.files, _sample_digest(copy))
