"""Timing calls side by side."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

SETTLE = (
    0.05  # seconds; idle OpenMP and BLAS threads spin for a moment, and would slow the next call
)


def alternate(calls: Sequence[Callable[[], Any]], rounds: int) -> tuple[list[float], list[Any]]:
    """The median seconds and the result of each call, taking turns after a round of warming up."""
    results = [call() for call in calls]
    seconds: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, times in zip(calls, seconds, strict=True):
            time.sleep(SETTLE)
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return [statistics.median(times) for times in seconds], results


def peak_of_command(command: Sequence[str]) -> float:
    """Runs it, and gives its largest resident memory in MB. Needs Linux."""
    # A child starts with its parent's peak, so a small process stands between.
    code = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run([sys.executable, "-c", code, *command], check=True, capture_output=True)
    return int(done.stdout) * 1024 / 1e6


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
