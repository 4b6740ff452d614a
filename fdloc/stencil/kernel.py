"""The interface of kernel.c."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import load

_SIGNATURES = {
    "apply": "plppp",
    "shifted": "plppp",
    "residual": "plppp",
    "smooth": "plppppdddp",
    "row_sums": "ppp",
    "interaction": "plppp",
    "prolong": "plppp",
    "restrict_": "plppp",
}


@cache
def library(dim: int, dtype: type) -> Any:
    """The kernels for one dimension and precision."""
    return load(Path(__file__).with_name("kernel.c"), _SIGNATURES, dtype, dim)


@cache
def structures(dtype: type) -> tuple[Any, Any]:
    """The classes for kernel.c's `Operator` and `Transfer`."""
    real = ctypes.c_float if dtype is np.float32 else ctypes.c_double
    triple, pointers = ctypes.c_long * 3, ctypes.c_void_p * 3

    class Operator(ctypes.Structure):
        _fields_ = (
            ("nodes", triple),
            ("cells", ctypes.c_void_p),
            ("first", ctypes.c_long * 2),
            ("layers", ctypes.c_long),
            ("refinements", ctypes.c_long),
            ("stiffness", ctypes.c_double * 8),
            ("mass", ctypes.c_double * 8),
            ("volume", ctypes.c_double),
            ("lines", ctypes.c_void_p),
        )

    class Transfer(ctypes.Structure):
        _fields_ = (
            ("fine", triple),
            ("coarse", triple),
            ("left", pointers),
            ("fraction", pointers),
            ("parity", ctypes.c_long),
        )

    return Operator, Transfer


def three(entries: tuple[Any, ...], fill: Any = 1) -> tuple[Any, ...]:
    """Entries for each axis, preceded by `fill` for the axes that the box lacks."""
    return (fill,) * (3 - len(entries)) + entries
