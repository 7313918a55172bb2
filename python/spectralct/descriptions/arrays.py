"""A description's arrays, with their axes named and put in a fixed order."""

import math
from pathlib import Path

import numpy as np

from spectralct._checks import Array, real_array
from spectralct._errors import InputError, unknown
from spectralct.descriptions.schema import ArraySpec
from spectralct.formats.failures import reading
from spectralct.formats.opening import open_array
from spectralct.formats.stored import Indexed, Source

LARGEST_SLICE = 1 << 26  # values
CACHED_BYTES = 64 << 20  # of consecutive slices


class NamedArray:
    """`layouts` lists the axes that the array may have; the longest gives the order of the result.

    Without `axes` in the description, the first layout with the right number of axes is taken.
    """

    def __init__(
        self, spec: ArraySpec, folder: Path, role: str, layouts: list[str], flip: bool = False
    ) -> None:
        self._order = [x for x in max(layouts, key=len).split() if x != "slice"]
        self._flip, self._path = flip, folder / (spec.file or role)
        self._cache: tuple[int, Array] | None = None
        self._parts: list[NamedArray] = []
        if spec.bins is not None:
            self._parts = [NamedArray(x, folder, role, layouts, flip) for x in spec.bins]
            self.sizes: dict[str, int] = self._stacked_sizes(role)
        else:
            if spec.file is None:
                self._source: Source = Indexed(
                    np.atleast_1d(real_array(spec.values or [np.nan], role))
                )
            else:
                self._source = open_array(self._path, spec.key, spec.dtype, spec.shape)
            self._positions = self._name_axes(spec.axes, role, layouts)
            self.sizes = {x: self._source.shape[i] for x, i in self._positions.items()}
        if (values := math.prod(self.size(x) for x in self._order)) > LARGEST_SLICE:
            raise InputError(
                f"{role} has {values} values in a slice, past the limit of {LARGEST_SLICE}"
            )

    def size(self, axis: str) -> int:
        return self.sizes.get(axis, 1)

    def _stacked_sizes(self, role: str) -> dict[str, int]:
        sizes = [part.sizes for part in self._parts]
        if "bin" not in self._order or not sizes or any(x != sizes[0] for x in sizes):
            raise InputError(f"{role} cannot be stacked as bins from arrays of sizes {sizes}")
        return sizes[0] | {"bin": len(sizes) * self._parts[0].size("bin")}

    def _name_axes(self, axes: str | None, role: str, layouts: list[str]) -> dict[str, int]:
        shape, allowed = self._source.shape, max(layouts, key=len).split()
        # MATLAB and RTK pad arrays with axes of length one.
        choices = [list(range(len(shape))), [i for i, size in enumerate(shape) if size > 1] or [0]]
        wanted = (
            [x.split() for x in layouts]
            if axes is None
            else [axes.lower().replace(",", " ").split()]
        )
        for name in wanted[0]:
            if name not in allowed:
                raise unknown(f"axis of {role}", name, allowed)
        required = [x for x in allowed if all(x in layout.split() for layout in layouts)]
        if len(set(wanted[0])) < len(wanted[0]) or not set(required) <= set(wanted[0]):
            raise InputError(f"the axes of {role} must differ, and include: {' '.join(required)}")
        for positions in choices if axes else choices[::-1]:
            for names in wanted:
                if len(names) == len(positions):
                    return dict(zip(names, positions, strict=True))
        raise InputError(
            f"{role} has shape {list(shape)}, which does not fit the axes '{' '.join(wanted[0])}'"
        )

    def read(self, index: int = 0) -> Array:
        """One slice, or the whole if there is no slice axis. Missing axes get length one."""
        if self._parts:
            return np.concatenate([x.read(index) for x in self._parts], self._order.index("bin"))
        with reading(self._path):
            stored = self._read_stored(index if self.size("slice") > 1 else 0)
        present = [self._positions[x] for x in self._order if x in self._positions]
        ordered = np.moveaxis(stored, present, range(len(present)))
        array = ordered.reshape([self.size(x) for x in self._order])
        if self._flip and "column" in self._order:
            array = np.flip(array, self._order.index("column"))
        return np.array(array, array.dtype.newbyteorder("="), order="C")

    def _read_stored(self, index: int) -> Array:
        axis, slices = self._positions.get("slice"), self.size("slice")
        if axis is None:
            if self._cache is None:
                self._cache = 0, self._source.read(0, 0, self._source.shape[0])
            return self._cache[1]
        step = max(CACHED_BYTES * slices // self._source.bytes, 1)
        first = index // step * step
        if self._cache is None or self._cache[0] != first:
            self._cache = None  # frees the last block before the next is read
            self._cache = first, self._source.read(axis, first, min(first + step, slices))
        return self._cache[1][(slice(None),) * axis + (slice(index - first, index - first + 1),)]

    def require(self, role: str, **sizes: int) -> None:
        """Refuse any of these axes that has another length, unless the array is without it."""
        for axis, size in sizes.items():
            if self.size(axis) not in (size, 1 if axis in ("slice", "column") else size):
                raise InputError(
                    f"{role} has {self.size(axis)} along its {axis} axis, but the scan has {size}: "
                    "check its axes"
                )
