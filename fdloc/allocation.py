"""Avoid page faults, which can take a tenth of a short solve."""

import math
import mmap
from contextlib import suppress
from functools import cache

import numpy as np

from .arrays import Array

_HUGE_PAGE = 2**21  # bytes


def zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """A long-lived array, wholly on huge pages if it is large. NumPy leaves out both its ends."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):  # no huge pages, or no memory, which NumPy then reports
            pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, mmap.MAP_PRIVATE)
            pages.madvise(mmap.MADV_HUGEPAGE)
            memory = np.frombuffer(pages, np.uint8)
            return memory[-memory.ctypes.data % _HUGE_PAGE :][:size].view(dtype).reshape(shape)
    return np.zeros(shape, dtype)


@cache
def reuse_freed_memory() -> None:
    """Let each window use the last one's memory.

    glibc hands free memory back to the system beyond twice the largest block that it has seen freed
    (mallopt(3)). This block is never touched, so it costs nothing.
    """
    np.empty(2**24, np.uint8)
