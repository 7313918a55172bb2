"""Arrays that stay on disk, and are read one rectangular part (a box) at a time."""

import math
import operator
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import product
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.formats.scratch import Scratch

Box = tuple[slice, ...]  # a start and a stop for each axis

BLOCK = 32 << 20  # bytes read at a time
PAGE = 4096  # bytes; a shorter read takes as long as one of this size
MAX_ARRAY_BYTES = 1 << 38  # a larger size is taken as a damaged header or a mistyped shape


class FileStamp(NamedTuple):
    """The state of a file when it was opened."""

    path: Path  # absolute
    size: int
    modified: int  # nanoseconds since 1970

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        status = os.stat(path)
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)


class StoredArray(ABC):
    # The files in which parts of the array are read in place. There are none if the array is in
    # memory, or must first be unpacked.
    files: tuple[FileStamp, ...] = ()
    reopen: Callable[[], "StoredArray"] | None = None  # opens the same array in any process

    def __init__(self, shape: Iterable[int], dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = tuple(int(size) for size in shape), dtype
        if dtype.hasobject:
            raise InputError(
                "the file holds Python objects, which are never unpickled because that can run "
                "code: save an array of plain numbers"
            )
        if dtype.kind not in "biuf":
            raise InputError(f"the array holds {dtype}, not real numbers")
        if any(size < 1 for size in self.shape):
            raise InputError(f"the array is empty: its shape is {self.shape}")
        if self.bytes > MAX_ARRAY_BYTES:
            raise InputError(
                f"an array of shape {self.shape} is past the limit of {MAX_ARRAY_BYTES >> 30} GiB"
            )

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def require_size(self, present: int) -> None:
        """Raise an error unless `present` is the number of bytes that the array needs."""
        if present == self.bytes:
            return
        problem = "is truncated" if present < self.bytes else "is too long"
        raise InputError(
            f"the file {problem}, or its shape or dtype is wrong: shape {list(self.shape)} of "
            f"{self.dtype.name} takes {self.bytes} bytes, but it holds {present}"
        )

    @property
    def grain(self) -> tuple[int, ...]:
        """The shape of the stored chunks. A read loads every chunk that it touches."""
        return filling(PAGE, self.shape, (1,) * len(self.shape), self.dtype.itemsize)

    @property
    def portion(self) -> tuple[int, ...]:
        """The shape of the boxes in which the whole array is read most efficiently."""
        return filling(BLOCK, self.shape, self.grain, self.dtype.itemsize)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.shape)

    @abstractmethod
    def read(self, box: Box) -> Array:
        """Read a box. The result may be a view, and must not be changed."""


def filling(
    room: int, shape: Sequence[int], grain: Sequence[int], itemsize: int
) -> tuple[int, ...]:
    """Return a shape of whole chunks that fills about `room` bytes, growing the last axis first."""
    sizes = list(grain)
    for axis in reversed(range(len(shape))):
        times = max(room // (math.prod(sizes) * itemsize), 1)
        sizes[axis] = min(sizes[axis] * times, shape[axis])
    return tuple(sizes)


def boxes_of(shape: Sequence[int], steps: Sequence[int]) -> Iterator[Box]:
    """Cover an array with boxes of the shape `steps`, in C order."""
    spans = [
        [slice(first, min(first + step, size)) for first in range(0, size, step)]
        for step, size in zip(steps, shape, strict=True)
    ]
    return product(*spans)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(x.stop - x.start for x in box)


def overlap(box: Box, part: Box) -> tuple[Box, Box] | None:
    """Return the intersection of two boxes as an index into each, or None if it is empty."""
    shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, part, strict=True)]
    if any(start >= stop for start, stop in shared):
        return None

    def within(outer: Box) -> Box:
        return tuple(
            slice(a - x.start, b - x.start) for (a, b), x in zip(shared, outer, strict=True)
        )

    return within(box), within(part)


class Indexed(StoredArray):
    """Wraps any object with NumPy indexing. `owner` is closed when this wrapper is collected."""

    def __init__(self, array: Any, owner: Any = None) -> None:
        if owner is not None:
            weakref.finalize(self, owner.close)
        super().__init__(array.shape or (1,), array.dtype)
        self._array = array if array.shape else np.reshape(array[()], 1)

    @property
    def grain(self) -> tuple[int, ...]:
        if isinstance(self._array, np.ndarray):
            return (1,) * len(self.shape)
        chunks = getattr(self._array, "chunks", None)
        return tuple(map(min, chunks, self.shape)) if chunks else super().grain

    def read(self, box: Box) -> Array:
        return np.asarray(self._array[box])


class Transposed(StoredArray):
    """The same array with its axes in another order. By default the order is reversed."""

    def __init__(self, source: StoredArray, order: Sequence[int] | None = None) -> None:
        self._order = list(reversed(range(len(source.shape))) if order is None else order)
        super().__init__(self._ordered(source.shape), source.dtype)
        self._source, self.files = source, source.files

    def _ordered(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sizes[axis] for axis in self._order)

    @property
    def grain(self) -> tuple[int, ...]:
        return self._ordered(self._source.grain)

    @property
    def portion(self) -> tuple[int, ...]:
        return self._ordered(self._source.portion)

    def read(self, box: Box) -> Array:
        stored = tuple(box[self._order.index(axis)] for axis in range(len(box)))
        return self._source.read(stored).transpose(self._order)


class Raw(StoredArray):
    """Values in C order, `skip` bytes into an open file."""

    def __init__(
        self, file: IO[bytes], skip: int, shape: Iterable[int], dtype: np.dtype[Any]
    ) -> None:
        super().__init__(tuple(shape) or (1,), dtype)
        self._file, self._skip = file, skip

    @classmethod
    def open(
        cls,
        path: Path,
        skip: int,
        shape: Iterable[int],
        dtype: np.dtype[Any],
        allow_trailing: bool = False,
    ) -> "Raw":
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            array = cls(file, skip, shape, dtype)
            array.files = (FileStamp.of(path),)
            present = file.seek(0, 2) - skip
            array.require_size(min(present, array.bytes) if allow_trailing else present)
            weakref.finalize(array, stack.pop_all().close)
        return array

    def read(self, box: Box) -> Array:
        sizes = box_shape(box)
        itemsize = self.dtype.itemsize
        strides = [math.prod(self.shape[axis + 1 :]) * itemsize for axis in range(len(box))]
        # Each read is one contiguous run along this axis. Later axes are read whole and then cut,
        # which is faster than many short reads.
        axis = max(
            i
            for i in range(len(box))
            if i == 0 or (sizes[i] < self.shape[i] and strides[i - 1] > 2 * PAGE)
        )
        inner = self.shape[axis + 1 :]
        picked = (slice(None), *box[axis + 1 :])
        out = np.empty(sizes, self.dtype)
        step = max(BLOCK // strides[axis], 1)
        corner = sum(x.start * stride for x, stride in zip(box[: axis + 1], strides, strict=False))
        for outer in np.ndindex(sizes[:axis]):
            run = out[outer]
            start = corner + sum(map(operator.mul, outer, strides))
            if run.shape[1:] == inner:
                self._fill(run, start)
                continue
            for first in range(0, len(run), step):
                part = np.empty((min(step, len(run) - first), *inner), self.dtype)
                self._fill(part, start + first * strides[axis])
                run[first : first + step] = part[picked]
        return out

    def _fill(self, out: Array, first_byte: int) -> None:
        self._file.seek(self._skip + first_byte)
        if self._file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:  # type: ignore[attr-defined]
            raise InputError("the file is truncated")


class Packed(StoredArray):
    """Data that can only be read in order. The first read unpacks it to a temporary file."""

    def __init__(
        self, blocks: Callable[[], Generator[bytes]], shape: Iterable[int], dtype: np.dtype[Any]
    ) -> None:
        super().__init__(tuple(shape) or (1,), dtype)
        self._blocks = blocks
        self._unpacked: tuple[Raw, Scratch] | None = None

    def read(self, box: Box) -> Array:
        if self._unpacked is None:
            scratch = Scratch(BLOCK)
            with closing(self._blocks()) as blocks:
                for block in blocks:
                    scratch.append(block)
                    if scratch.size > self.bytes:
                        break
            self.require_size(scratch.size)
            self._unpacked = Raw(scratch.file, 0, self.shape, self.dtype), scratch
        return self._unpacked[0].read(box)


class Scaled(StoredArray):
    """Stored values times a factor, plus an offset."""

    def __init__(self, source: StoredArray, factor: float, offset: float) -> None:
        super().__init__(source.shape, np.result_type(source.dtype, np.float32))
        self._source, self._factor, self._offset = source, factor, offset
        self.files = source.files

    @property
    def grain(self) -> tuple[int, ...]:
        return self._source.grain

    def read(self, box: Box) -> Array:
        return self._source.read(box).astype(self.dtype) * self._factor + self._offset


class FrameRange(StoredArray):
    """A contiguous range of another array's first axis."""

    def __init__(self, source: StoredArray, first: int, end: int) -> None:
        if not 0 <= first < end <= source.shape[0]:
            raise InputError(
                f"frames = [{first}, {end}] is not within the file's {source.shape[0]} frames: "
                "give the first frame, counted from 0, and one past the last"
            )
        super().__init__((end - first, *source.shape[1:]), source.dtype)
        self._source, self._first = source, first
        self.files = source.files
        if reopen := source.reopen:
            self.reopen = lambda: FrameRange(reopen(), first, end)

    @property
    def grain(self) -> tuple[int, ...]:
        return tuple(map(min, self._source.grain, self.shape))

    def read(self, box: Box) -> Array:
        moved = slice(box[0].start + self._first, box[0].stop + self._first)
        return self._source.read((moved, *box[1:]))
