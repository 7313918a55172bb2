"""Arrays that stay on disk, and are read a range of one axis at a time."""

import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError

BLOCK = 32 << 20  # bytes read at a time
LARGEST_ARRAY = 1 << 38  # bytes


class Source(ABC):
    def __init__(self, shape: Iterable[int], dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = tuple(int(size) for size in shape), dtype
        if dtype.hasobject:
            raise InputError(
                "it holds Python objects, which are never unpickled: save plain numbers"
            )
        if dtype.kind not in "biuf":
            raise InputError(f"it holds {dtype}, not real numbers")
        if any(size < 1 for size in self.shape):
            raise InputError(f"it is empty: its shape is {self.shape}")
        if self.bytes > LARGEST_ARRAY:
            raise InputError(
                f"its shape {self.shape} is past the limit of {LARGEST_ARRAY >> 30} GiB"
            )

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @abstractmethod
    def read(self, axis: int, start: int, stop: int) -> Array: ...


class Indexed(Source):
    """Anything that takes NumPy's indices. `owner` is kept open for as long as this lives."""

    def __init__(self, array: Any, owner: Any = None) -> None:
        if owner is not None:
            weakref.finalize(self, owner.close)
        super().__init__(array.shape or (1,), array.dtype)
        self._array = array if array.shape else np.reshape(array[()], 1)

    def read(self, axis: int, start: int, stop: int) -> Array:
        return np.asarray(self._array[(slice(None),) * axis + (slice(start, stop),)])


class Reversed(Source):
    """The same array with its axes in the opposite order."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.shape[::-1], source.dtype)
        self._source = source

    def read(self, axis: int, start: int, stop: int) -> Array:
        return self._source.read(len(self.shape) - 1 - axis, start, stop).T


class Raw(Source):
    """Values in C order, `skip` bytes into an open file, which this closes in the end."""

    def __init__(
        self, file: IO[bytes], skip: int, shape: Iterable[int], dtype: np.dtype[Any]
    ) -> None:
        weakref.finalize(self, file.close)
        super().__init__(tuple(shape) or (1,), dtype)
        self._file, self._skip = file, skip
        if (present := file.seek(0, 2) - skip) != self.bytes:
            raise InputError(
                f"{'it is truncated: ' * (present < self.bytes)}shape {list(self.shape)} of "
                f"{dtype.name} takes {self.bytes} bytes, but it holds {present}"
            )

    @classmethod
    def open(cls, path: Path, skip: int, shape: Iterable[int], dtype: np.dtype[Any]) -> "Raw":
        return cls(path.open("rb"), skip, shape, dtype)

    def read(self, axis: int, start: int, stop: int) -> Array:
        outer, length = math.prod(self.shape[:axis]), self.shape[axis]
        inner = math.prod(self.shape[axis + 1 :])
        out = np.empty((outer, stop - start, inner), self.dtype)
        if length * inner * self.dtype.itemsize > 1 << 16:
            for i in range(outer):
                self._fill(out[i], (i * length + start) * inner)
        else:  # short runs are quicker to read whole and pick from
            step = BLOCK // (length * inner * self.dtype.itemsize)
            for i in range(0, outer, step):
                block = np.empty((min(step, outer - i), length, inner), self.dtype)
                self._fill(block, i * length * inner)
                out[i : i + step] = block[:, start:stop]
        return out.reshape(*self.shape[:axis], stop - start, *self.shape[axis + 1 :])

    def _fill(self, out: Array, first_value: int) -> None:
        self._file.seek(self._skip + first_value * self.dtype.itemsize)
        if self._file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:  # type: ignore[attr-defined]
            raise InputError("it is truncated")


class Packed(Source):
    """Data that can only be read in order. The first read unpacks it to a temporary file."""

    def __init__(
        self, blocks: Callable[[], Generator[bytes]], shape: Iterable[int], dtype: np.dtype[Any]
    ) -> None:
        super().__init__(tuple(shape) or (1,), dtype)
        self._blocks = blocks
        self._unpacked: Raw | None = None

    def read(self, axis: int, start: int, stop: int) -> Array:
        if self._unpacked is None:
            file = tempfile.SpooledTemporaryFile(BLOCK)  # noqa: SIM115 (closed with this source)
            weakref.finalize(self, file.close)
            with closing(self._blocks()) as blocks:
                for block in blocks:
                    file.write(block)
                    if file.tell() > self.bytes:
                        break
            self._unpacked = Raw(file, 0, self.shape, self.dtype)
        return self._unpacked.read(axis, start, stop)
