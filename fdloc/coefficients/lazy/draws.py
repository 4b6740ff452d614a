"""The families with independent cells, drawn anywhere without the cells before.

Each has the values of the family's whole draw from the same seed, as the generator can jump.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import Bounds, LazyArray
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load


@cache
def _kernel() -> Any:
    return load(Path(__file__).with_name("pcg.c"), {"draw": "plplpp"}, np.float64)


@lru_cache(16)
def _first_state(seed: int) -> Array:
    state = np.random.PCG64(seed).state["state"]
    return np.array([*divmod(state["state"], 2**64), *divmod(state["inc"], 2**64)], np.uint64)


def random_entries(seed: int, shape: Sequence[int], indices: Sequence[Array]) -> Array:
    """``default_rng(seed).random(shape)[ix_(*indices)]``, without the other entries."""
    rows = np.zeros(1, np.int64)
    for axis, own in enumerate(indices[:-1]):
        rows = np.add.outer(rows, own * math.prod(shape[axis + 1 :])).ravel()
    columns = np.array(indices[-1], np.int64)
    values = np.empty([len(own) for own in indices])
    state = address(_first_state(seed))
    _kernel().draw(state, len(rows), address(rows), len(columns), address(columns), address(values))
    return values


@dataclass(eq=False)
class Family(LazyArray):
    """Cell values from α to β."""

    shape: tuple[int, ...]
    seed: int
    alpha: float
    beta: float

    @property
    def bounds(self) -> Bounds:
        return Bounds.sharp(self.alpha, self.beta)

    @property
    def is_homogeneous(self) -> bool:
        return True

    def _two_valued(self, low: Array) -> Array:
        return np.where(low, self.alpha, self.beta)


class Uniform(Family):
    """See `potentials.uniform`."""

    def on_grid(self, indices: Sequence[Array]) -> Array:
        values = random_entries(self.seed, self.shape, indices)
        values *= self.beta - self.alpha
        values += self.alpha
        return values


class Checkerboard(Family):
    """See `potentials.checkerboard`."""

    def on_grid(self, indices: Sequence[Array]) -> Array:
        return self._two_valued(random_entries(self.seed, self.shape, indices) < 0.5)


class Tensorized(Family):
    """See `potentials.tensorized`. The lines of the axes follow each other in one draw."""

    def on_grid(self, indices: Sequence[Array]) -> Array:
        lines = [
            random_entries(self.seed, [sum(self.shape)], [own + sum(self.shape[:axis])]) < 0.5
            for axis, own in enumerate(indices)
        ]
        return self._two_valued(reduce(np.logical_and.outer, lines))


@dataclass(eq=False)
class Periodic(Family):
    """See `potentials.periodic`."""

    period: int

    def on_grid(self, indices: Sequence[Array]) -> Array:
        lines = [own % self.period < self.period // 2 for own in indices]
        return self._two_valued(reduce(np.logical_and.outer, lines))
