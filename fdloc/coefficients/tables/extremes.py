"""The least or the largest entry in each of many boxes of an array."""

import itertools
from collections.abc import Sequence

import numpy as np

from fdloc.coefficients.tables.contraction import is_open_grid
from fdloc.runtime.arrays import Array


class Extremes:
    """An array, and `numpy.minimum` or `numpy.maximum` as the way to `choose` among its entries."""

    def __init__(self, values: Array, choose: np.ufunc) -> None:
        self.values = values
        self._choose = choose
        self._pooled = {(0,) * values.ndim: values}

    def within(self, firsts: Sequence[Array], lasts: Sequence[Array]) -> Array:
        """The extreme between a first and a last index along each axis, which are broadcast.

        For boxes that form no grid, entries up to half a box' width beyond it may count too.
        """
        if is_open_grid(firsts) and is_open_grid(lasts):
            return self._on_grid([each.ravel() for each in firsts], [e.ravel() for e in lasts])
        ends = np.array(np.broadcast_arrays(*firsts, *lasts))
        first, last = ends.reshape(2, self.values.ndim, -1)
        # Blocks of 2**level entries, of which a box meets at most five along each axis
        levels = np.ceil(np.log2(np.maximum(last - first, 4) / 4)).astype(int)
        codes = np.ravel_multi_index(tuple(levels), (64,) * len(levels))
        result = np.empty(first.shape[1])
        for code in np.unique(codes):
            boxes = np.flatnonzero(codes == code)
            level = levels[:, boxes[:1]]
            pooled = self._in_blocks(tuple(level.ravel().tolist()))
            result[boxes] = self._gathered(
                pooled, first[:, boxes] >> level, last[:, boxes] >> level
            )
        return result.reshape(ends.shape[1:])

    def _on_grid(self, firsts: Sequence[Array], lasts: Sequence[Array]) -> Array:
        values = self.values
        for axis, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
            found = values.take(first, axis)
            for offset in range(1, int((last - first).max()) + 1):
                self._choose(found, values.take(np.minimum(first + offset, last), axis), out=found)
            values = found
        return values

    def _gathered(self, values: Array, first: Array, last: Array) -> Array:
        result = values[tuple(first)]
        for offsets in itertools.product(*map(range, (last - first).max(axis=1) + 1)):
            indices = np.minimum(first + np.array(offsets)[:, None], last)
            self._choose(result, values[tuple(indices)], out=result)
        return result

    def _in_blocks(self, levels: tuple[int, ...]) -> Array:
        if levels not in self._pooled:
            values = self.values
            for axis, level in enumerate(levels):
                starts = np.arange(0, values.shape[axis], 1 << level)
                values = self._choose.reduceat(values, starts, axis)
            self._pooled[levels] = values
        return self._pooled[levels]
