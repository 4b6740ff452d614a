"""The range, mean and scatter on each raster cell of values that are given on many small boxes."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdloc.geometry.windows import Window, cut
from fdloc.operators.mesh_windows.raster import TOUCH
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load

_LEAST, _MOST, _FIRST, _SUM, _SQUARES, _LEVERS = range(6)  # as in moments.c


class Moments(NamedTuple):
    """Statistics of one quantity on each raster cell.

    `scatter` is the standard deviation. `dipoles` has the covariance with each coordinate, which is
    measured in raster cells.
    """

    least: Array
    most: Array
    mean: Array
    scatter: Array
    dipoles: tuple[Array, ...]

    @classmethod
    def constant(cls, value: float, shape: tuple[int, ...]) -> "Moments":
        """Those of a quantity that has one value everywhere."""
        values = np.broadcast_to(value, shape)
        zeros = np.broadcast_to(0.0, shape)
        return cls(values, values, values, zeros, (zeros,) * len(shape))

    def on(self, window: Window) -> "Moments":
        """Those of a window's cells."""
        dipoles = tuple(cut(each, window) for each in self.dipoles)
        least, most, mean, scatter = (cut(each, window) for each in self[:4])
        return Moments(least, most, mean, scatter, dipoles)


class Tally:
    """Collects some quantities on a raster. A box counts in a cell by the volume they share."""

    def __init__(self, shape: tuple[int, ...], quantities: int) -> None:
        self._shape = np.array(shape, np.int64)
        self._table = np.zeros((*shape, 1 + len(shape) + quantities * (_LEVERS + len(shape))))

    def add(self, lows: Array, highs: Array, values: Array) -> None:
        """Add boxes, which are the columns of the arguments.

        `lows` and `highs` have a row for each axis, in raster cells. `values` has one for each
        quantity.
        """
        if not values.size:
            return
        lows, highs, values = (np.ascontiguousarray(each, float) for each in (lows, highs, values))
        quantities, count = values.shape
        _kernel(len(self._shape)).add(
            address(self._shape),
            count,
            address(lows),
            address(highs),
            quantities,
            address(values),
            TOUCH,
            address(self._table),
        )

    @property
    def covered(self) -> Array:
        """A mask of the cells that any box overlaps."""
        return self._table[..., 0] > 0

    def moments(self, quantity: int, elsewhere: float) -> Moments:
        """The statistics of one quantity, which is taken to be `elsewhere` where no box lies."""
        covered = self.covered
        dim = covered.ndim
        table = np.moveaxis(self._table, -1, 0)
        slots = table[1 + dim :].reshape(-1, _LEVERS + dim, *covered.shape)[quantity]
        weights = np.where(covered, self._table[..., 0], 1)
        least = np.where(covered, slots[_LEAST], elsewhere)
        most = np.where(covered, slots[_MOST], elsewhere)
        with np.errstate(over="ignore", invalid="ignore"):  # a high wall may overflow
            shift = slots[_SUM] / weights
            variance = np.nan_to_num(slots[_SQUARES] / weights - shift**2, nan=np.inf)
            mean = np.fmin(np.fmax(slots[_FIRST] + shift, least), most)
            dipoles = (slots[_LEVERS:] - shift * table[1 : 1 + dim]) / weights
        return Moments(least, most, mean, np.sqrt(variance.clip(0)), tuple(dipoles))


@cache
def _kernel(dim: int) -> Any:
    return load(Path(__file__).with_name("moments.c"), {"add": "plpplpdp"}, np.float64, dim)
