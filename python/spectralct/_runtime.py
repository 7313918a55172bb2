"""Which instruction set and how many threads the kernels use."""

import functools
import os
import warnings

import numpy as np

from spectralct import _core
from spectralct._checks import whole_number
from spectralct._errors import InputError
from spectralct._machine import core_quota
from spectralct._version import __version__

MOST_THREADS = 1024
PROBE_TOLERANCE = 1e-3  # rounding and the solvers' stopping rules stay far below this

_quota = functools.cache(core_quota)


def _agrees_with_baseline(name: str) -> bool:
    own, plain = (_core.probe(_core.Context(x, 1)) for x in (name, "baseline"))
    return all(
        np.abs(np.subtract(one, other)).max() <= PROBE_TOLERANCE * np.abs(other).max()
        for one, other in zip(own, plain, strict=True)
    )


@functools.cache
def _trusted(name: str) -> str:
    """That instruction set if its kernels give the baseline's results, or else a narrower one."""
    if name == "baseline" or _agrees_with_baseline(name):
        return name
    available = _core.instruction_sets()
    narrower = _trusted(available[available.index(name) - 1])
    warnings.warn(
        f"the {name} kernels give other results than the portable ones on this machine, so "
        f"{narrower} is used instead: please report this, with your compiler and processor",
        RuntimeWarning,
        stacklevel=1,
    )
    return narrower


def instruction_set() -> str:
    available = _core.instruction_sets()
    chosen = os.environ.get("SPECTRALCT_SIMD", "").strip().lower() or available[-1]
    if chosen not in available:
        raise InputError(
            f"SPECTRALCT_SIMD is {chosen!r}, but this machine runs only: {', '.join(available)}"
        )
    return _trusted(chosen)


def thread_count(threads: int | None) -> int:
    if threads is None:
        most = MOST_THREADS if os.environ.get("OMP_NUM_THREADS") else min(_quota(), MOST_THREADS)
        threads = int(min(_core.default_threads(), most))
    return whole_number(threads, "threads", 1, MOST_THREADS)


def context(threads: int | None) -> _core.Context:
    return _core.Context(instruction_set(), thread_count(threads))


def info() -> dict[str, str]:
    """The version, instruction set and threads in use."""
    return {
        "version": __version__,
        "simd": instruction_set(),
        "simd available": ", ".join(_core.instruction_sets()),
        "threads": str(thread_count(None)),
        "threading": "OpenMP" if _core.has_openmp() else "plain threads",
    }
