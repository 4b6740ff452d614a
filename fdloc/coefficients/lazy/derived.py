"""Lazy arrays that are made from other arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import Bounds, LazyArray, Tiled
from fdloc.geometry.windows import Window
from fdloc.runtime.arrays import Array


@dataclass(eq=False)
class Affine(LazyArray):
    """An array times a number, plus a number."""

    of: LazyArray
    times: float
    plus: float

    def __post_init__(self) -> None:
        self.shape = self.of.shape

    def on_grid(self, indices: Sequence[Array]) -> Array:
        values = self.of.on_grid(indices)
        values *= self.times
        values += self.plus
        return values

    @property
    def bounds(self) -> Bounds:
        own = self.of.bounds
        low = own.low * self.times + self.plus
        high = own.high * self.times + self.plus
        if self.times < 0:
            return Bounds(high, low, own.sharp_high, own.sharp_low)
        return own._replace(low=low, high=high)

    @property
    def is_homogeneous(self) -> bool:
        return self.of.is_homogeneous


@dataclass(eq=False)
class Sum(LazyArray):
    """The sum of two arrays of one shape."""

    first: LazyArray
    second: LazyArray

    def __post_init__(self) -> None:
        self.shape = self.first.shape

    def on_grid(self, indices: Sequence[Array]) -> Array:
        return self.first.on_grid(indices) + self.second.on_grid(indices)

    @property
    def bounds(self) -> Bounds:
        # The two need not have their extremes in one cell, and may even cancel.
        first = self.first.bounds
        second = self.second.bounds
        return Bounds(first.low + second.low, first.high + second.high)

    @property
    def is_homogeneous(self) -> bool:
        return self.first.is_homogeneous and self.second.is_homogeneous


@dataclass(eq=False)
class Part(LazyArray):
    """The block of an array that begins at the cell `start`."""

    of: LazyArray
    start: tuple[int, ...]
    shape: tuple[int, ...]

    def on_grid(self, indices: Sequence[Array]) -> Array:
        return self.of.on_grid([own + k for own, k in zip(indices, self.start, strict=True)])

    @property
    def bounds(self) -> Bounds:
        own = self.of.bounds
        return own if self.is_homogeneous else Bounds(own.low, own.high)

    @property
    def is_homogeneous(self) -> bool:
        return self.of.is_homogeneous


@dataclass(eq=False)
class Stretched(LazyArray):
    """An array, lazy or not, on more cells. Each takes the value of the cell that it lies in."""

    of: Any
    shape: tuple[int, ...]

    def on_grid(self, indices: Sequence[Array]) -> Array:
        axes = zip(indices, self.of.shape, self.shape, strict=True)
        return np.asarray(self.of[np.ix_(*(own * coarse // fine for own, coarse, fine in axes))])

    @property
    def bounds(self) -> Bounds:
        return self.of.bounds if isinstance(self.of, LazyArray) else Bounds()


@dataclass(eq=False)
class Mapped(LazyArray):
    """A function of the entries of some arrays of one shape, lazy or not. It cannot be saved."""

    function: Callable[..., Array]
    operands: tuple[Any, ...]
    known: Bounds = Bounds()  # noqa: RUF009
    dtype: Any = LazyArray.dtype

    def __post_init__(self) -> None:
        self.shape = self.operands[0].shape

    def on_grid(self, indices: Sequence[Array]) -> Array:
        return self.function(*(each[np.ix_(*indices)] for each in self.operands))

    @property
    def bounds(self) -> Bounds:
        return self.known


@dataclass(eq=False)
class Computed(Tiled):
    """The array that a function gives tile by tile. It cannot be saved."""

    function: Callable[[Window], Array]
    shape: tuple[int, ...]
    sides: tuple[int, ...]
    known: Bounds = Bounds()  # noqa: RUF009

    def on_tile(self, tile: Window) -> Array:
        return self.function(tile)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        return self.sides

    @property
    def bounds(self) -> Bounds:
        return self.known
