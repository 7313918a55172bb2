"""Series of numbered files that a wildcard pattern matches."""

import fnmatch
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError, listing, warn
from spectralct.formats.failures import reading
from spectralct.formats.stored import Box, FileStamp, StoredArray, box_shape

# A minus is a sign only where it cannot be a hyphen: at the start, or after another separator.
_NUMBER = re.compile(r"((?:(?<![^_ =(-])[-+])?\d+(?:\.\d+(?![\w.]*\.\d))?)")

# The file numbers have a gap if most steps between them are regular, and one is much longer. Names
# that hold rounded angles or times step unevenly throughout. The values are empirical.
STEP_TOLERANCE = 0.3  # a regular step is within this share of the median step
MIN_REGULAR_SHARE = 0.8
GAP_FACTOR = 1.5  # halfway between a regular step and one that skips a file
MAX_WHOLE_FILE_VALUES = 1 << 16  # for smaller files, reading a part costs as much as the whole


def is_pattern(path: Path) -> bool:
    return re.search(r"[*?]", str(path)) is not None and not path.exists()


def located(folder: Path, name: str) -> Path:
    """Resolve a name in a folder. Backslashes separate folders, unless a file has that name."""
    try:
        return folder / (name if (folder / name).exists() else name.replace("\\", "/"))
    except (OSError, ValueError):
        return folder / name


def _matches(pattern: Path) -> list[Path]:
    """Return the paths that match. Only * and ? are wildcards, and the suffix's case is ignored."""
    if not is_pattern(pattern):
        return [pattern] if pattern.exists() else []
    wanted, ending = pattern.name.replace("[", "[[]"), pattern.suffix.lower()

    def fits(name: str) -> bool:
        same_ending = ending and name.lower().endswith(ending)
        spelt = name[: -len(ending)] + pattern.suffix if same_ending else name
        return fnmatch.fnmatchcase(spelt, wanted) and (name[0] != "." or wanted[0] == ".")

    folders = (x for x in _matches(pattern.parent) if x.is_dir())
    return [x for folder in folders for x in folder.iterdir() if fits(x.name)]


def name_parts(name: str) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """Split a name into the pieces of text between its numbers, and the numbers."""
    parts = _NUMBER.split(name)
    return tuple(parts[::2]), tuple(map(float, parts[1::2]))


def _check_numbering(paths: list[Path], numbers: Array) -> None:
    """Check for repeated and missing file numbers. `numbers` is `[file, field]`, sorted."""
    varying = np.flatnonzero(np.ptp(numbers, axis=0))
    if not len(varying):
        return
    same = np.flatnonzero(~np.diff(numbers, axis=0).any(axis=1))
    if len(same):
        raise InputError(
            f"{paths[same[0]].name} and {paths[same[0] + 1].name} have the same number, so their "
            "order is unknown: rename one, or narrow the pattern"
        )
    steps = np.diff(numbers[:, varying[0]])
    if steps.all():
        step = np.median(steps)
        is_regular = np.mean(np.abs(steps - step) < STEP_TOLERANCE * step) > MIN_REGULAR_SHARE
        gaps = np.flatnonzero(steps > GAP_FACTOR * step)
        if is_regular and len(gaps):
            after = [paths[i].name for i in gaps]
            warn(
                f"the files' numbering skips after {listing(after, 5)}. If files are missing, "
                "later views get the wrong angles: restore the files, or list the angles of the "
                "remaining views in angles_deg"
            )


def in_numeric_order(pattern: Path) -> list[Path]:
    paths = _matches(pattern)
    if not paths:
        raise InputError("no file matches this pattern")
    parts = {x: name_parts(x.with_suffix("").as_posix().replace("/", " ")) for x in paths}
    usual, count = Counter(text for text, _ in parts.values()).most_common(1)[0]
    paths.sort(
        key=lambda x: list(itertools.chain(*zip(parts[x][0], (*parts[x][1], 0), strict=True)))
    )
    if count == len(paths):
        _check_numbering(paths, np.array([parts[x][1] for x in paths]))
    elif count > len(paths) / 2:
        stray = [x.name for x in paths if parts[x][0] != usual]
        warn(
            f"{pattern.name} also matches {listing(stray, 5)}, not numbered like the other "
            f"{count} files. Every match is read as part of the series, so narrow the pattern if "
            "that is wrong"
        )
    return paths


class FileSeries(StoredArray):
    """Files of one shape, stacked along a first axis. Each is open only while it is read."""

    def __init__(self, paths: list[Path], open_one: Callable[[Path], StoredArray]) -> None:
        self._paths, self._open = paths, open_one
        with reading(paths[0]):
            first = open_one(paths[0])
        super().__init__((len(paths), *first.shape), first.dtype)
        self._grain = (1, *first.grain)
        if first.files == (FileStamp.of(paths[0]),):  # the values are not in further files
            self.files = tuple(map(FileStamp.of, paths))

    @property
    def grain(self) -> tuple[int, ...]:
        if math.prod(self.shape[1:]) > MAX_WHOLE_FILE_VALUES:
            return self._grain
        return (1, *self.shape[1:])

    def read(self, box: Box) -> Array:
        out = np.empty(box_shape(box), self.dtype)
        for frame, path in zip(out[:, None], self._paths[box[0]], strict=True):
            with reading(path):
                one = self._open(path)
                if (one.shape, one.dtype) != (self.shape[1:], self.dtype):
                    raise InputError(
                        "this file differs from the first file of the series in size or type"
                    )
                frame[0] = one.read(box[1:])
        return out
