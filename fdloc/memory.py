"""Refuse work that cannot fit in memory before starting it."""

import resource
from functools import cache
from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def capacity() -> float:
    """Bytes that a process here may use: the least of the machine, its container and ulimit."""
    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limit for limit in limits if limit > 0))


def require(size: float, what: str, advice: str = "use fewer cells or refinements") -> None:
    """Raise MemoryError if one rank would need `size` bytes and cannot have them.

    The verdict rests on the capacity and not on what is free at the moment, so ranks that pass
    the same size agree without communicating.
    """
    if size > capacity():
        needed = f"about {size / 1e9:.3g} GB" if size < 1e30 else "more than 1e21 GB"
        raise MemoryError(
            f"{what} needs {needed} of memory, but only {capacity() / 1e9:.3g} GB "
            f"are available: {advice}"
        )
