"""Products of blocks: by dense.c for a few vectors, and by BLAS for many."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array, Block
from .compiled import address, load

_MOST = 64  # rows, as in dense.c
_COLUMNS = 2048  # that BLAS combines at a time, so that they stay in cache


@cache
def _kernels() -> Any:
    return load(Path(__file__).with_name("dense.c"), {"products": "lllppp", "combine": "lllpp"})


def products(x: Block, y: Block) -> Array:
    """x yᵀ."""
    if not (1 < len(x) <= _MOST and 1 < len(y) <= _MOST and x.size):
        return x @ y.T
    x, y = (np.require(block, float, ["C", "W"]) for block in (x, y))
    result = np.zeros((len(x), len(y)))
    _kernels().products(len(x), len(y), x.shape[1], address(x), address(y), address(result))
    return result


def combine(x: Block, coefficients: Array) -> None:
    """Replace the first rows of x by combinations, one for each column of coefficients."""
    used, made = coefficients.shape
    if used <= _MOST and made and x.size:
        coefficients = np.ascontiguousarray(coefficients, float)
        _kernels().combine(used, made, x.shape[1], address(coefficients), address(x))
        return
    for first in range(0, x.shape[1], _COLUMNS):
        part = x[:, first : first + _COLUMNS]
        part[:made] = coefficients.T @ part[:used]
