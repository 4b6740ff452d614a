"""The interface of kernel.c."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

from fdloc.runtime.compiled import load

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
def library(dim: int, dtype: type, varied: bool = False) -> Any:
    """The kernels for one dimension and precision, and for constant or `varied` a and ρ."""
    return load(Path(__file__).with_name("kernel.c"), _SIGNATURES, dtype, dim, VARIED=int(varied))


class OperatorData(ctypes.Structure):
    """kernel.c's `Operator`."""

    _fields_ = (
        ("nodes", ctypes.c_long * 3),
        ("cells", ctypes.c_void_p * 3),
        ("first", ctypes.c_long * 2),
        ("layers", ctypes.c_long),
        ("refinements", ctypes.c_long),
        ("stiffness", ctypes.c_double * 8),
        ("mass", ctypes.c_double * 8),
        ("volume", ctypes.c_double),
        ("lines", ctypes.c_void_p),
        ("couplings", ctypes.c_void_p * 3),
        ("density", ctypes.c_double),
        ("natural", ctypes.c_long * 2 * 3),
    )


class TransferData(ctypes.Structure):
    """kernel.c's `Transfer`."""

    _fields_ = (
        ("fine", ctypes.c_long * 3),
        ("coarse", ctypes.c_long * 3),
        ("left", ctypes.c_void_p * 3),
        ("fraction", ctypes.c_void_p * 3),
        ("parity", ctypes.c_long),
        ("beyond", ctypes.c_long * 2),
    )


def three(entries: tuple[Any, ...], fill: Any = 1) -> tuple[Any, ...]:
    """Entries for each axis, preceded by `fill` for the axes that the box lacks."""
    return (fill,) * (3 - len(entries)) + entries
