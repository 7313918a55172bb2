"""Opening an array in each of the file formats. Nothing here unpickles."""

import glob
import logging
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from spectralct._errors import InputError, unknown
from spectralct.io.matlab_check import require_sound_tags
from spectralct.io.metaimage import open_metaimage
from spectralct.io.sources import BLOCK, Indexed, Packed, Raw, Reversed, Source
from spectralct.io.tables import read_table
from spectralct.io.text import file_size

LARGEST_OLD_MATLAB = 512 << 20  # bytes; such a file cannot be read in parts


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong. The formats' libraries raise all kinds of errors."""
    try:
        yield
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({reason})"
        ) from error


def _choose(key: str | None, names: Collection[str]) -> str:
    if key is None and len(names) == 1:
        return next(iter(names))
    if key is None:
        raise InputError(f"give a key to choose among its variables: {', '.join(list(names)[:20])}")
    if key not in names:
        raise unknown("key", key, names)
    return key


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], Any, Callable[[Source], Source]]:
    """The shape in C order, the dtype, and what restores the axes' order."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return (shape[::-1], dtype, Reversed) if fortran else (shape, dtype, lambda source: source)


def _npy(path: Path) -> Source:
    with path.open("rb") as file:
        shape, dtype, restore = _npy_header(file)
        return restore(Raw.open(path, file.tell(), shape, dtype))


def _npz(path: Path, key: str | None) -> Source:
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        member = members[_choose(key, members)]
        with archive.open(member) as file:
            shape, dtype, restore = _npy_header(file)

    def blocks() -> Generator[bytes]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            _npy_header(file)
            yield from iter(lambda: file.read(BLOCK), b"")

    return restore(Packed(blocks, shape, dtype))


def _hdf5(path: Path, key: str | None) -> Source:
    import h5py

    file = h5py.File(path, "r")
    try:
        if key is None or key not in file:
            names: dict[str, Any] = {}
            file.visititems(lambda name, item: names.update({name: item}))
            datasets = [x for x, item in names.items() if isinstance(item, h5py.Dataset)]
            key = _choose(key and key.replace(".", "/"), [x for x in datasets if x[0] != "#"])
        if not isinstance(dataset := file[key], h5py.Dataset):
            raise InputError(f"{key!r} is a group, which holds: {', '.join(dataset)}")
        if dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in dataset.attrs:
            raise InputError(f"{key!r} holds no numbers")
    except BaseException:
        file.close()
        raise
    return Indexed(dataset, owner=file)


def _matlab(path: Path, key: str | None) -> Source:
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):  # v7.3 stores MATLAB's axes in reverse
        return Reversed(_hdf5(path, key))
    size = file_size(path)
    require_sound_tags(path, size)
    first, *fields = re.split(r"[./]", key) if key else [None]
    shapes = {name: shape for name, shape, _ in io.whosmat(path)}
    name = _choose(first, shapes)
    if max(size, np.prod(shapes[name], dtype=float) * 2) > LARGEST_OLD_MATLAB:
        raise InputError(
            f"it is past the limit of {LARGEST_OLD_MATLAB >> 20} MiB for MATLAB's older format: "
            "save it with -v7.3"
        )
    value = io.loadmat(path, variable_names=[name])[name]
    while isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = value.flat[0][_choose(fields.pop(0) if fields else None, value.dtype.names)]
    if fields or not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise InputError(f"{key or name!r} is not an array of real numbers")
    return Indexed(value)


@contextmanager
def _open_tiff(path: Path) -> Iterator[Any]:
    """tifffile only logs that a file is cut short, and goes on with the pages that it has."""

    class Collect(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            problems.append(record.getMessage())

    import tifffile

    problems: list[str] = []
    logger, handler = logging.getLogger("tifffile"), Collect(logging.WARNING)
    logger.addHandler(handler)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(handler)
    if damage := [x for x in problems if re.search("invalid|corrupt|missing|failed|trunc", x)]:
        raise InputError(f"it is truncated or damaged ({damage[0]})")


def _tiff(paths: list[Path]) -> Source:
    """A file's pages, or one image from each of several files."""
    with _open_tiff(paths[0]) as file:
        first, parts = file.series[0], len(file.series)  # pages appended one at a time are parts
    layout = first.shape, first.dtype
    shape = (*(count for count in (len(paths), parts) if count > 1), *first.shape)
    dtype = np.dtype(first.dtype).newbyteorder("=")

    def blocks() -> Generator[bytes]:
        for path in paths:
            with reading(path), _open_tiff(path) as file:
                for part in file.series:
                    if (part.shape, part.dtype) != layout:
                        raise InputError("its images differ from the first in size or type")
                    for page in [part] if part.is_truncated else part.pages:
                        yield page.asarray().astype(dtype, copy=False).tobytes()

    return Packed(blocks, shape, dtype)


def _in_numeric_order(pattern: Path) -> list[Path]:
    names = glob.glob(str(Path(glob.escape(str(pattern.parent))) / pattern.name))
    if not names:
        raise InputError("no file matches it")

    def key(name: str) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"(\d+)", name))]

    return [Path(name) for name in sorted(names, key=key)]


_KEYED = {".npz": _npz, ".mat": _matlab, **dict.fromkeys([".h5", ".hdf5", ".hdf", ".nxs"], _hdf5)}
_PLAIN: dict[str, Callable[[Path], Source]] = {
    ".npy": _npy,
    **dict.fromkeys([".mha", ".mhd"], open_metaimage),
    **dict.fromkeys([".tif", ".tiff"], lambda path: _tiff([path])),
    **dict.fromkeys([".csv", ".tsv", ".txt"], lambda path: Indexed(read_table(path).values)),
}


def _headerless(path: Path, dtype: str | None, shape: list[int] | None) -> Source:
    if dtype is None or shape is None:
        raise InputError(
            f"a headerless file needs dtype and shape; other formats end in "
            f"{', '.join([*_PLAIN, *_KEYED])}"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"unknown dtype {dtype!r}; examples are '<f4', '>u2', 'float32'") from None
    return Raw.open(path, 0, shape, values)


def open_array(
    path: Path, key: str | None = None, dtype: str | None = None, shape: list[int] | None = None
) -> Source:
    suffix = path.suffix.lower()
    with reading(path):
        if key is not None and suffix not in _KEYED:
            raise InputError("this format has no variables, so it takes no key")
        if suffix in (".tif", ".tiff") and re.search(r"[*?]", path.name):
            source = _tiff(_in_numeric_order(path))
        elif file_size(path) == 0:
            raise InputError("it is empty")
        elif suffix in _KEYED:
            source = _KEYED[suffix](path, key)
        elif suffix in _PLAIN:
            source = _PLAIN[suffix](path)
        else:
            return _headerless(path, dtype, shape)
        if shape is not None and tuple(shape) != source.shape:
            raise InputError(f"its shape is {list(source.shape)}, not {shape}")
        return source
