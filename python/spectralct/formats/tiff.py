"""TIFF files, and series of them."""

import logging
import struct
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._errors import InputError
from spectralct.formats.failures import reading
from spectralct.formats.stored import Packed, Raw, Scaled, StoredArray


def _require_whole(file: Any) -> None:
    """tifffile only logs that a file is cut short, and goes on with the pages that it has."""
    handle, layout = file.filehandle, file.tiff
    if not len(file.pages):
        raise InputError("it is truncated or damaged: it has no image")
    handle.seek(file.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    last = file.pages[-1]
    ends = (a + b for a, b in zip(last.dataoffsets, last.databytecounts, strict=True))
    if (
        len(link) < layout.offsetsize
        or struct.unpack(layout.offsetformat, link)[0]
        or max(ends) > handle.size
    ):
        raise InputError(f"it is truncated or damaged at page {len(file.pages)}")


@contextmanager
def _images(path: Path, alone: bool) -> Iterator[list[Any]]:
    """Its series of pages, without thumbnails. Unless `alone`, it brings in no other file."""
    import tifffile

    logger, quiet = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(quiet)  # odd text in a tag harms no image
    try:
        with tifffile.TiffFile(path, is_ome=None if alone else False) as file:
            _require_whole(file)
            parts = [x for x in file.series if not x.keyframe.is_reduced] or file.series
            largest = max(x.keyframe.size for x in parts)
            kept = [x for x in parts if x.keyframe.size > largest / 4]
            if len(parts) - len(kept) > len(kept) + 1:
                raise InputError("its images differ in size")
            stated = (file.imagej_metadata or {}).get("images", 0)
            if stated > sum(x.size // x.keyframe.size for x in kept):
                raise InputError(f"it is truncated: it should hold {stated} images")
            if any(page is None for x in kept if file.is_ome for page in x.pages):
                raise InputError("a file of its OME series is missing")
            yield kept
    finally:
        logger.removeHandler(quiet)


def open_tiff(paths: list[Path]) -> StoredArray:
    """A file's pages, or the images of several files."""
    alone = len(paths) == 1
    with _images(paths[0], alone) as parts:  # pages appended one at a time are parts
        first, file = parts[0], parts[0].parent
        start = first.dataoffset if alone and len(parts) == 1 and not file.is_ome else None
        imagej, order = file.imagej_metadata or {}, file.byteorder
    layout = first.shape, first.dtype
    shape = (*(count for count in (len(paths), len(parts)) if count > 1), *first.shape)
    dtype = np.dtype(first.dtype).newbyteorder("=")

    def blocks() -> Generator[bytes]:
        for path in paths:
            with reading(path), _images(path, alone) as own:
                for part in own:
                    if (part.shape, part.dtype) != layout or len(own) != len(parts):
                        raise InputError("its images differ from the first in size or type")
                    for page in [part] if part.is_truncated else part.pages:
                        with warnings.catch_warnings(action="ignore"):  # of reopened OME files
                            values = page.asarray()
                        yield values.astype(dtype, copy=False).tobytes()

    source: StoredArray = (
        Packed(blocks, shape, dtype)
        if start is None
        else Raw.open(paths[0], start, shape, dtype.newbyteorder(order), may_go_on=True)
    )
    if imagej.get("cf") == 0:  # a straight line, by which ImageJ also stores signed values
        return Scaled(source, float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))
    return source


def tiff_spacing(path: Path) -> tuple[float, float, float] | None:
    """In mm between the slices, rows and columns, if the file is a TIFF that states them."""
    if path.suffix.lower() not in (".tif", ".tiff") or not path.is_file():
        return None
    with reading(path), _images(path, True) as parts:
        page, imagej = parts[0].keyframe, parts[0].parent.imagej_metadata or {}
        unit = imagej.get("unit", "cm" if page.resolutionunit == 3 else "")
        along, down = page.resolution
    scale = {"mm": 1, "cm": 10, "um": 1e-3, "micron": 1e-3, "\\u00B5m": 1e-3}.get(unit)
    if not (scale and along and down):
        return None
    return scale * (abs(imagej.get("spacing", 0)) or 1 / down), scale / down, scale / along
