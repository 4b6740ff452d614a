"""Products of blocks in their own precision: by dense.c for a few vectors, and by BLAS for many."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array, Block
from .compiled import address, load

_MOST = 64  # rows, as in dense.c
_BYTES = 16_384  # of each row that BLAS takes at a time, so that the rows stay in cache
_SIGNATURES = {
    "products": "llllppp",
    "combine": "llllpp",
    "add": "llppdp",
    "begin_flushing": "p",
    "end_flushing": "p",
}


@cache
def _kernels(dtype: np.dtype[Any]) -> Any:
    return load(Path(__file__).with_name("dense.c"), _SIGNATURES, dtype.type)


@contextmanager
def _flushing(x: Block) -> Iterator[None]:
    """Round subnormal numbers to zero. The tails of localized states are full of them."""
    kernels, saved = _kernels(x.dtype), np.zeros(1, np.uintc)
    kernels.begin_flushing(address(saved))
    try:
        yield
    finally:
        kernels.end_flushing(address(saved))


def _columns(x: Block, margin: int = 0) -> Iterator[slice]:
    step, end = _BYTES // x.itemsize, x.shape[1] - margin
    return (slice(first, min(first + step, end)) for first in range(margin, end, step))


def _past(margin: int, x: Block) -> int:
    return address(x) + margin * x.itemsize


def products(x: Block, y: Block, margin: int = 0) -> Array:
    """x yᵀ, for rows that are zero within `margin` of both ends.

    With several rows in both, as for a Gram matrix, the sums end in double precision.
    """
    if min(len(x), len(y)) <= 1 or not x.size:
        inside = slice(margin, x.shape[1] - margin)
        return x[:, inside] @ y[:, inside].T
    result = np.zeros((len(x), len(y)))
    if max(len(x), len(y)) > _MOST:
        with _flushing(x):
            for columns in _columns(x, margin):
                result += x[:, columns] @ y[:, columns].T
        return result
    x, y = (np.require(block, x.dtype, ["C", "W"]) for block in (x, y))
    addresses = _past(margin, x), _past(margin, y), address(result)
    _kernels(x.dtype).products(len(x), len(y), x.shape[1] - 2 * margin, x.shape[1], *addresses)
    return result


def combine(x: Block, coefficients: Array, margin: int = 0) -> None:
    """Replace the first rows of x by combinations, one for each column of coefficients.

    Entries within `margin` of both ends of a row are left alone.
    """
    used, made = coefficients.shape
    # A row that changes little is added last, so that it is rounded once and not for every term.
    kept = np.abs(coefficients.diagonal() - 1) < 0.5
    c = np.empty((used + 1, made), x.dtype)
    c[:used], c[used] = coefficients - np.eye(used, made) * kept, kept
    if used <= _MOST and made and x.size:
        size, stride = x.shape[1] - 2 * margin, x.shape[1]
        _kernels(x.dtype).combine(used, made, size, stride, address(c), _past(margin, x))
        return
    with _flushing(x):
        for columns in _columns(x, margin):
            change, rows = c[:used].T @ x[:used, columns], x[:made, columns]
            rows[~kept] = 0
            rows += change


def add(y: Block, coefficients: Any, x: Block, keep: float = 1.0) -> None:
    """y ← keep·y + coefficients·x, with a row of coefficients for each row of y."""
    c = np.array(coefficients, x.dtype).reshape(len(y), len(x))
    if len(y) == 1 and x.size:
        _kernels(x.dtype).add(len(x), x.shape[1], address(c), address(x), keep, address(y))
        return
    with _flushing(x):
        for columns in _columns(x):
            if keep != 1:
                y[:, columns] *= keep
            y[:, columns] += c @ x[:, columns]
