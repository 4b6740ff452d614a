"""Compile and load fdloc's C kernels.

PyOP2's compiler is not used: it is collective and needs Firedrake's import, while each rank calls
these kernels on its own windows, and a solve on a box starts without Firedrake.
"""

import ctypes
import os
import platform
import shlex
import subprocess
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array
from fdloc.runtime.cache import cached

_FLAGS = ["-O3", "-fopenmp-simd", "-fno-signed-zeros", "-fno-trapping-math", "-fPIC", "-shared"]
_HEADER = Path(__file__).with_name("common.h")
_first_byte: Any = ctypes.c_char.from_buffer
_TYPES = {"p": ctypes.c_void_p, "l": ctypes.c_long, "d": ctypes.c_double}


@cache
def _processor() -> str:
    """The instruction set, since nodes of several kinds may share one cache."""
    path = Path("/proc/cpuinfo")
    if not path.exists():
        return platform.platform()
    with path.open() as lines:
        features = (line for line in lines if line.startswith(("flags", "Features")))
        return platform.machine() + next(features, "")


@cache
def _version(compiler: tuple[str, ...]) -> str | None:
    """How a compiler describes itself. None on a node that lacks it, where a warm cache will do."""
    command = [*compiler, "--version"]
    environment = {**os.environ, "LC_ALL": "C"}
    try:
        run = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, check=False
        )
    except OSError:
        return None
    return os.fsdecode(run.stdout)


def _compile(compiler: tuple[str, ...], source: Path, flags: list[str], target: Path) -> None:
    """Compile for this processor, by the first option for that which the compiler accepts."""
    for tuning in (["-march=native"], ["-mcpu=native"], []):
        command = [
            *compiler,
            *tuning,
            *flags,
            f"-I{_HEADER.parent}",
            str(source),
            "-o",
            str(target),
        ]
        try:
            run = subprocess.run(command, capture_output=True, text=True, check=False)
        except OSError as error:
            raise RuntimeError(f"fdloc needs a C compiler; set CC to one ({error})") from error
        if run.returncode == 0:
            return
    raise RuntimeError(f"{shlex.join(command)} failed: {run.stderr}")


def load(
    source: Path, signatures: Mapping[str, str], dtype: type, dim: int = 0, **macros: int
) -> Any:
    """Load the functions of a C file, which is compiled if the cache lacks it.

    A signature has a letter for each argument: p for a pointer, l for a long, d for a double.
    """
    real = "float" if dtype is np.float32 else "double"
    flags = [*_FLAGS, f"-DDIM={dim}", f"-DREAL={real}", *(f"-D{k}={n}" for k, n in macros.items())]
    texts = (path.read_text(encoding="utf-8") for path in (source, _HEADER))
    compiler = tuple(shlex.split(os.environ.get("CC", ""))) or ("cc",)
    key = "".join(texts) + _processor() + shlex.join([*compiler, *flags])
    make = partial(_compile, compiler, source, flags)
    path = cached(f"{source.stem}.so", key, make, _version(compiler))
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise RuntimeError(
            f"cannot load a compiled kernel ({error}); set FDLOC_CACHE_DIR to a new folder, on a "
            "file system that allows running programs"
        ) from error
    for name, signature in signatures.items():
        getattr(library, name).argtypes = [_TYPES[letter] for letter in signature]
        getattr(library, name).restype = None
    return library


def address(array: Array) -> int:
    """Where a writable, C-contiguous array starts. Any other array raises TypeError."""
    if not array.size:  # as on a rank whose nodes all lie on walls
        return int(array.ctypes.data)
    return ctypes.addressof(_first_byte(array))
