"""Refuse work that cannot fit in memory before starting it."""

import os
import resource
from functools import cache
from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


@cache
def capacity() -> float:
    """Bytes that this rank may use: its share of the machine or container, within its ulimit."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    sharing = max(int(os.environ.get(name) or 1) for name in _RANKS_ON_NODE)
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(limits) / sharing, own if own > 0 else float("inf"))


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
