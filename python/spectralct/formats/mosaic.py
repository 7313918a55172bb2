"""Arrays that are assembled from cached pieces, so that stored data is not read repeatedly."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct.formats.scratch import Scratch
from spectralct.formats.stored import BLOCK, Box, Raw, StoredArray, box_shape, boxes_of, overlap

# An array is copied once its reads have wasted this share of its size. The value is empirical: it
# balances the cost of one full copy against that of further wasteful reads.
MAX_WASTED_SHARE = 0.25
# Several processes share one copy, instead of reading in place, if reads waste this many times what
# they use. Reading is a small part of the work, so moderate waste is cheaper than the copy.
MAX_WASTE_RATIO = 8


class Mosaic:
    """Pieces of an array, kept in memory up to `room` bytes and beyond that in a temporary file.

    `order` lists the axes from the slowest to the fastest. It sets the memory layout of both the
    temporary file and the arrays that `read` returns.
    """

    def __init__(self, dtype: np.dtype[Any], order: Iterable[int], room: int) -> None:
        self._dtype, self._order, self._room = dtype, list(order), room
        self._pieces: list[tuple[Box, Array | Raw]] = []
        self._scratch = Scratch(0)

    def _ordered(self, box: Box) -> Box:
        return tuple(box[axis] for axis in self._order)

    def add(self, box: Box, values: Array) -> None:
        values = values.transpose(self._order)
        piece: Array | Raw = values
        held = sum(x.nbytes for _, x in self._pieces if isinstance(x, np.ndarray))
        if held + values.nbytes > self._room:
            start = self._scratch.append(np.ravel(values).view(np.uint8).data)
            piece = Raw(self._scratch.file, start, values.shape, self._dtype)
        self._pieces.append((self._ordered(box), piece))

    def keep(self, boxes: Sequence[Box]) -> None:
        """Drop the pieces that overlap none of these boxes."""
        wanted = [self._ordered(box) for box in boxes]
        self._pieces = [x for x in self._pieces if any(overlap(box, x[0]) for box in wanted)]

    def holds(self, box: Box) -> bool:
        """Return whether the pieces cover the whole box."""
        shared = (overlap(self._ordered(box), piece_box) for piece_box, _ in self._pieces)
        return sum(math.prod(box_shape(x[0])) for x in shared if x) == math.prod(box_shape(box))

    def read(self, box: Box) -> Array:
        box = self._ordered(box)
        out = np.empty(box_shape(box), self._dtype)
        for piece_box, piece in self._pieces:
            if shared := overlap(box, piece_box):
                out[shared[0]] = (
                    piece.read(shared[1]) if isinstance(piece, Raw) else piece[shared[1]]
                )
        return out.transpose(np.argsort(self._order))


class RechunkedArray(StoredArray):
    """An array that is copied to a better layout if reading it in place proves wasteful.

    A read is wasteful if it uses only a part of the stored chunks that it touches. The copy is made
    once, in storage order, to a `Mosaic` whose slowest axes are `slowest`. Those should be the axes
    along which the requested boxes are short.
    """

    def __init__(self, source: StoredArray, slowest: Sequence[int]) -> None:
        super().__init__(source.shape, source.dtype)
        self.source = source
        self.order = [*slowest, *(x for x in range(len(self.shape)) if x not in slowest)]
        self._used = self._wasted = 0
        self._copy: Mosaic | None = None

    @property
    def is_read_in_place(self) -> bool:
        """Whether other processes can read the source's files, judging by the reads so far."""
        return bool(self.source.files) and self._wasted <= MAX_WASTE_RATIO * self._used

    def read(self, box: Box) -> Array:
        if self._copy is None:
            touched = [
                min(-(-x.stop // step) * step, size) - x.start // step * step
                for x, step, size in zip(box, self.source.grain, self.shape, strict=True)
            ]
            self._used += math.prod(box_shape(box))
            self._wasted += math.prod(touched) - math.prod(box_shape(box))
            if self._wasted <= MAX_WASTED_SHARE * math.prod(self.shape):
                return self.source.read(box)
            self._copy = self._copied()
        return self._copy.read(box)

    def _copied(self) -> Mosaic:
        copy = Mosaic(self.dtype, self.order, 2 * BLOCK)
        for box in boxes_of(self.shape, self.source.portion):
            copy.add(box, self.source.read(box))
        return copy
