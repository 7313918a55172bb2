"""TIFF files, and series of them."""

import logging
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spectralct._errors import InputError
from spectralct.formats.failures import reading
from spectralct.formats.stored import Packed, StoredArray


@contextmanager
def _checked_file(path: Path) -> Iterator[Any]:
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


def open_tiff(paths: list[Path]) -> StoredArray:
    """A file's pages, or one image from each of several files."""
    with _checked_file(paths[0]) as file:
        first, parts = file.series[0], len(file.series)  # pages appended one at a time are parts
    layout = first.shape, first.dtype
    shape = (*(count for count in (len(paths), parts) if count > 1), *first.shape)
    dtype = np.dtype(first.dtype).newbyteorder("=")

    def blocks() -> Generator[bytes]:
        for path in paths:
            with reading(path), _checked_file(path) as file:
                for part in file.series:
                    if (part.shape, part.dtype) != layout:
                        raise InputError("its images differ from the first in size or type")
                    for page in [part] if part.is_truncated else part.pages:
                        yield page.asarray().astype(dtype, copy=False).tobytes()

    return Packed(blocks, shape, dtype)
