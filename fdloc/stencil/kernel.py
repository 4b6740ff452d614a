"""Compile and load kernel.c.

PyOP2's compiler is not used: it is collective and needs Firedrake's import, while each rank calls
these kernels on its own windows, and a solve on a box starts without Firedrake.
"""

import ctypes
import os
import platform
import shlex
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..cache import cached

_SOURCE = Path(__file__).with_name("kernel.c")
_FLAGS = ["-O3", "-fno-signed-zeros", "-fno-trapping-math", "-fPIC", "-shared"]
_TYPES = {"p": ctypes.c_void_p, "l": ctypes.c_long, "d": ctypes.c_double}
_SIGNATURES = {
    "apply": "plppp",
    "residual": "plppp",
    "smooth": "plppppddp",
    "row_sums": "ppp",
    "interaction": "plppp",
    "prolong": "plppp",
    "restrict_": "plppp",
    "envelope": "ppplpp",
}


@cache
def _processor() -> str:
    """The instruction set, since nodes of several kinds may share one cache."""
    path = Path("/proc/cpuinfo")
    if not path.exists():
        return platform.platform()
    with path.open() as lines:
        features = (line for line in lines if line.startswith(("flags", "Features")))
        return platform.machine() + next(features, "")


def _compile(flags: list[str], target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    for tuning in (["-march=native"], ["-mcpu=native"], []):
        command = [*compiler, *tuning, *flags, str(_SOURCE), "-o", str(target)]
        try:
            run = subprocess.run(command, capture_output=True, text=True, check=False)
        except OSError as error:
            raise RuntimeError(f"fdloc needs a C compiler; set CC to one ({error})") from error
        if run.returncode == 0:
            return
    raise RuntimeError(f"{shlex.join(command)} failed: {run.stderr}")


@cache
def library(dim: int, dtype: type) -> Any:
    """The kernels for one dimension and precision."""
    flags = [*_FLAGS, f"-DDIM={dim}", f"-DREAL={'float' if dtype is np.float32 else 'double'}"]
    key = _SOURCE.read_text(encoding="utf-8") + _processor() + " ".join(flags)
    loaded = ctypes.CDLL(str(cached("kernel.so", key, lambda target: _compile(flags, target))))
    for name, signature in _SIGNATURES.items():
        getattr(loaded, name).argtypes = [_TYPES[letter] for letter in signature]
        getattr(loaded, name).restype = None
    return loaded


@cache
def structures(dtype: type) -> tuple[Any, Any]:
    """The classes for kernel.c's `Operator` and `Transfer`."""
    real = ctypes.c_float if dtype is np.float32 else ctypes.c_double
    triple, pointers = ctypes.c_long * 3, ctypes.c_void_p * 3

    class Operator(ctypes.Structure):
        _fields_ = (
            ("nodes", triple),
            ("cells", ctypes.c_void_p),
            ("stiffness", real * 8),
            ("mass", real * 8),
            ("volume", real),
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


def address(array: Array) -> int:
    """Where a writable, C-contiguous array starts. Any other array raises TypeError."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def three(entries: tuple[Any, ...], fill: Any = 1) -> tuple[Any, ...]:
    """Entries for each axis, preceded by `fill` for the axes that the box lacks."""
    return (fill,) * (3 - len(entries)) + entries
