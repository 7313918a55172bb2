"""Which instruction set and how many threads the kernels use."""

import os

from spectralct import _core
from spectralct._checks import whole_number
from spectralct._errors import InputError
from spectralct._version import __version__

MOST_THREADS = 1024


def instruction_set() -> str:
    available = _core.instruction_sets()
    chosen = os.environ.get("SPECTRALCT_SIMD", "").strip().lower() or available[-1]
    if chosen not in available:
        raise InputError(
            f"SPECTRALCT_SIMD is {chosen!r}, but this machine runs only: {', '.join(available)}"
        )
    return chosen


def context(threads: int | None) -> _core.Context:
    if threads is None:
        threads = min(_core.default_threads(), MOST_THREADS)
    return _core.Context(instruction_set(), whole_number(threads, "threads", 1, MOST_THREADS))


def info() -> dict[str, str]:
    """The version, instruction set and threads in use."""
    return {
        "version": __version__,
        "simd": instruction_set(),
        "simd available": ", ".join(_core.instruction_sets()),
        "threads": str(_core.default_threads()),
        "threading": "OpenMP" if _core.has_openmp() else "plain threads",
    }
