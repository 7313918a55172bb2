"""The memory and the cores that this process may use."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from spectralct._errors import InputError

ROOT = Path("/")  # of the files in which Linux describes the machine


def _text(path: Path) -> str:
    try:
        return path.read_text("ascii", "replace")
    except OSError:
        return ""


def _number(path: Path, pattern: str = r"^(\d+)") -> int:
    """Zero if it is not there."""
    found = re.search(pattern, _text(path), re.MULTILINE)
    return int(found[1]) if found else 0


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in both versions."""
    memberships = _text(ROOT / "proc/self/cgroup")
    for mount, line in (("", "0:"), (controller, rf"\d+:(?:.*,)?{controller}(?:,.*)?")):
        own = Path(*re.findall(rf"(?m)^{line}:/(.*)", memberships)[:1])
        yield from (ROOT / "sys/fs/cgroup" / mount / x for x in (own, *own.parents))


def core_quota() -> float:
    """How many cores' time a container allows, rounded up."""
    shares = []
    for group in _groups("cpu"):
        quota = _number(group / "cpu.max") or _number(group / "cpu.cfs_quota_us")
        period = _number(group / "cpu.max", r" (\d+)") or _number(group / "cpu.cfs_period_us")
        shares += [math.ceil(quota / period)] if quota and period else []
    return min(shares, default=math.inf)


def free_memory() -> float:
    """In bytes: the least that the machine, a container and the process's own limits leave."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    rooms = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if available := _number(ROOT / "proc/meminfo", r"MemAvailable:\s*(\d+)"):
        rooms.append(1024 * available)
    for group in _groups("memory"):
        if most := _number(group / "memory.max") or _number(group / "memory.limit_in_bytes"):
            rooms.append(most - _number(group / "memory.stat", r"^(?:anon|total_rss) (\d+)"))
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(most - 1024 * _number(ROOT / "proc/self/status", name + r":\s*(\d+)"))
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
