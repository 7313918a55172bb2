"""Pack an opened scan for other processes, with references in place of its large arrays."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._errors import InputError
from spectralct.formats.atomic import scratch_folder
from spectralct.formats.mosaic import RechunkedArray
from spectralct.formats.sharing import Reference, write_copy
from spectralct.formats.stored import Indexed

# An array that cannot be read in place travels with the scan if it is at most this large. Every
# thread of every worker then holds it, so a larger one is copied to a file instead.
MAX_PACKED_BYTES = 1 << 20
MARKER_BYTES = 32  # the random contents of the file by which workers recognise a folder

References = Mapping[RechunkedArray, Reference]
_CACHED_FUNCTION: Any = type(lru_cache(len))


def _cached(function: Callable[..., Any], size: int | None) -> Callable[..., Any]:
    return lru_cache(size)(function)


def _opened(reference: Reference) -> Any:
    try:
        return reference.open()
    except InputError as error:
        raise InputError(
            f"a worker no longer sees the scan's files as this machine does: {error}. Check that "
            "the files did not change during the run, and that workers which join later see them"
        ) from error


def _pickled(value: object, reduce: Callable[[RechunkedArray], Any]) -> bytes:
    """Pickle a value, including its nested functions. `reduce` says how to rebuild an array."""
    import cloudpickle  # Dask installs it

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, RechunkedArray):
                return reduce(part)
            if type(part) is _CACHED_FUNCTION and "<locals>" in part.__qualname__:
                return _cached, (part.__wrapped__, part.cache_parameters()["maxsize"])
            return super().reducer_override(part)

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


def packed(value: object, references: References) -> bytes:
    """Pickle a value. Unpickling it opens the arrays that have references, and checks them."""

    def reduce(array: RechunkedArray) -> Any:
        if array in references:
            return _opened, (references[array],)
        return Indexed, (array.read(array.whole),)

    return _pickled(value, reduce)


def _arrays_in(value: object) -> list[RechunkedArray]:
    arrays: list[RechunkedArray] = []

    def record(array: RechunkedArray) -> Any:
        arrays.append(array)
        return object, ()

    _pickled(value, record)
    return arrays


def first_mismatch(references: list[Reference]) -> str | None:
    """Say why this process cannot open one of the references. Return None if it opens them all."""
    try:
        for reference in references:
            reference.open()
    except InputError as error:
        return str(error)
    return None


class NotSharedError(Exception):
    """The workers cannot read the scan themselves. The message says why."""


@contextmanager
def shared_arrays(
    scan: object, out: Path | None, ask_workers: Callable[[list[Reference]], str | None]
) -> Iterator[References]:
    """Provide references to a scan's arrays that all workers can open, or raise `NotSharedError`.

    An array that must be unpacked or reordered is copied once, into `out` or else the temporary
    folder, because every worker would otherwise make a copy of its own. `ask_workers` returns the
    `first_mismatch` of any worker.
    """
    arrays = _arrays_in(scan)
    references = {x: Reference.of(x.source) for x in arrays if x.is_read_in_place}
    if mismatch := ask_workers([*references.values()]):
        raise NotSharedError(f"on a worker, {mismatch}")
    copied = [x for x in arrays if x not in references and x.bytes > MAX_PACKED_BYTES]
    if not copied:
        yield references
        return
    with scratch_folder(out) as folder:
        need = f"the workers need an unpacked copy of the data in {folder.parent}"
        marker = Indexed(np.frombuffer(os.urandom(MARKER_BYTES), np.uint8))
        try:
            if ask_workers([write_copy(marker, [0], folder / "marker.npy")]):
                raise NotSharedError(f"{need}, but one of them does not see that folder")
            for index, array in enumerate(copied):
                references[array] = write_copy(array, array.order, folder / f"{index}.npy")
        except OSError as error:
            raise NotSharedError(f"{need}, which cannot be written ({error})") from error
        yield references
