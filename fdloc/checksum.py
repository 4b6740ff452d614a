"""A checksum by which ranks compare large arrays. zlib's would take a tenth of a whole solve."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array
from .compiled import load


@cache
def _kernel() -> Any:
    return load(Path(__file__).with_name("checksum.c"), {"checksum": "lpp"}, np.float64).checksum


def checksum(values: Array) -> int:
    """64 bits that depend on each value and on its place."""
    words, result = np.ascontiguousarray(values, float), ctypes.c_uint64()
    _kernel()(words.size, words.ctypes.data, ctypes.byref(result))
    return result.value
