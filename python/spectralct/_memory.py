"""How much memory is free, so that a job that cannot fit is refused before it starts."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

from spectralct._errors import InputError

_CGROUPS = (
    ("memory.max", "memory.stat", r"(?m)^anon (\d+)"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", r"(?m)^total_rss (\d+)"),
)


def read_number(path: str, pattern: str = r"^(\d+)") -> int | None:
    """From one of Linux's files about the system, if it is there."""
    try:
        found = re.search(pattern, Path(path).read_text("ascii", "replace"))
    except OSError:
        return None
    return int(found[1]) if found else None


def free_memory() -> float:
    """In bytes: the least that the machine, a container and the process's own limits leave."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    rooms = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (available := read_number("/proc/meminfo", r"MemAvailable:\s*(\d+)")) is not None:
        rooms.append(1024 * available)
    for limit, usage, pattern in _CGROUPS:
        if most := read_number(f"/sys/fs/cgroup/{limit}"):
            rooms.append(most - (read_number(f"/sys/fs/cgroup/{usage}", pattern) or 0))
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(most - 1024 * (read_number("/proc/self/status", name + r":\s*(\d+)") or 0))
    return max(min(rooms), 0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2g} GB" if size < 1e10 else f"{size / 1e9:.0f} GB"


def require_memory(needed: float, job: str, cure: Callable[[float], str]) -> None:
    """`cure` says what would fit in so many bytes."""
    if needed > (free := free_memory()):
        raise InputError(
            f"{job} needs about {gigabytes(needed)} of memory, but {gigabytes(free)} is free: "
            f"{cure(free)}"
        )
