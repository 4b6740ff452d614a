"""An array that works out the entries which are asked for, and what can be known of it cheaply."""

import dataclasses
import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.lib.mixins import NDArrayOperatorsMixin

from fdloc.geometry.windows import Window, cut, tiled, volume
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.sharing import shared_map

SMALL = 2**18
"""The number of cells up to which holding a whole array costs no more than a few tiles do."""

TILE_SIDE = {1: 2**16, 2: 256, 3: 40}
"""The side of a tile in a pass over an array, by the number of axes."""

_SAMPLE_BLOCKS = 128
_SAMPLE_SIDE = {1: 400, 2: 20, 3: 7}
_CACHE_BYTES = 2**27
_BYTES_PER_ENTRY = 24  # the result, and two arrays on the way to it


class Bounds(NamedTuple):
    """True bounds for an array's entries. A sharp bound is reached, or nearly so."""

    low: float = -math.inf
    high: float = math.inf
    sharp_low: bool = False
    sharp_high: bool = False

    @classmethod
    def sharp(cls, low: float, high: float) -> "Bounds":
        """Bounds that are both sharp."""
        return cls(low, high, True, True)


class LazyArray(NDArrayOperatorsMixin):
    """A read-only array of cell values, of which only the indexed entries are worked out.

    Slices and integer arrays index it as they do in NumPy. Anything else that an array can do is
    done on `whole`, which raises `MemoryError` if that cannot fit. Subclasses are dataclasses whose
    fields are the recipe for the values. They give `shape` and `on_grid`.
    """

    shape: tuple[int, ...]
    dtype = np.dtype(float)
    __hash__ = object.__hash__

    def on_grid(self, indices: Sequence[Array]) -> Array:
        """A new array of the entries at all combinations of some indices along each axis."""
        raise NotImplementedError

    @property
    def bounds(self) -> Bounds:
        """What the recipe alone tells of the entries."""
        return Bounds()

    @property
    def is_homogeneous(self) -> bool:
        """Whether any large part has the statistics of the whole."""
        return False

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @cached_property
    def whole(self) -> Array:
        """All entries. They are kept from then on."""
        values = self._checked_grid([np.arange(n) for n in self.shape])
        values.flags.writeable = False
        return values

    @cached_property
    def sample(self) -> Array:
        """Some 50,000 entries, from small blocks all over the array."""
        side = _SAMPLE_SIDE[self.ndim]
        if self.size <= _SAMPLE_BLOCKS * side**self.ndim:
            return self[(slice(None),) * self.ndim].ravel()
        bits = np.random.PCG64(0).random_raw((_SAMPLE_BLOCKS, self.ndim))
        corners = bits % np.array([max(n - side, 0) + 1 for n in self.shape], np.uint64)
        blocks = [
            self[tuple(slice(first, first + side) for first in corner)]
            for corner in sorted(corners.tolist())
        ]
        return np.concatenate(blocks, axis=None)

    def tiles(self) -> list[Window]:
        """Windows that cover the array, for a pass over it."""
        return tiled(tuple(map(range, self.shape)), tile_shape(self.shape))

    def extremes(self, comm: MPI.Comm = MPI.COMM_SELF) -> tuple[float, float]:
        """The least and the largest entry, from one pass that the ranks share and remember."""

        def on_tile(tile: Window) -> tuple[float, float]:
            values = cut(self, tile)
            return float(values.min()), float(values.max())

        if comm.allreduce("_extremes" not in vars(self), MPI.LOR):
            tiles = self.tiles()
            lows, highs = zip(*shared_map(comm, on_tile, tiles, [*map(volume, tiles)]), strict=True)
            self._extremes = min(lows), max(highs)
        return self._extremes

    def min(self, *arguments: Any, **options: Any) -> Any:
        """Without arguments, the least entry or a sharp lower bound for it."""
        if arguments or options:
            return self.whole.min(*arguments, **options)
        return self.bounds.low if self.bounds.sharp_low else self.extremes()[0]

    def max(self, *arguments: Any, **options: Any) -> Any:
        """Without arguments, the largest entry or a sharp upper bound for it."""
        if arguments or options:
            return self.whole.max(*arguments, **options)
        return self.bounds.high if self.bounds.sharp_high else self.extremes()[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if "whole" in vars(self) or len(keys) != self.ndim:
            return self.whole[key]
        axes = list(zip(keys, self.shape, strict=True))
        if all(isinstance(each, slice) for each in keys):
            return self._checked_grid([np.arange(*each.indices(n)) for each, n in axes])
        if any(np.asarray(each).dtype.kind not in "iu" for each in keys):
            return self.whole[key]
        indices = [_within(np.asarray(each, np.int64), n) for each, n in axes]
        if all(_runs_along(each, axis, self.ndim) for axis, each in enumerate(indices)):
            return self._checked_grid([each.ravel() for each in indices])
        return self._at_points(np.broadcast_arrays(*indices))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.whole, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = [each.whole if isinstance(each, LazyArray) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.whole, name)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy takes the recipe, and nothing that was worked out from it."""
        return type(self), tuple(fields_of(self).values())

    def _checked_grid(self, indices: Sequence[Array]) -> Array:
        shape = tuple(map(len, indices))
        if not all(shape):
            return np.zeros(shape, self.dtype)
        memory.require(
            _BYTES_PER_ENTRY * math.prod(shape),
            f"holding {shape} cells of a lazy potential",
            "only localized states are found without that; take a part, as potential.part(slices)",
        )
        return self.on_grid(indices)

    def _at_points(self, indices: Sequence[Array]) -> Array:
        """The entries at scattered cells, from the grid that those in each tile span."""
        result = np.empty(indices[0].shape, self.dtype)
        flat = [each.ravel() for each in indices]
        tiles = np.ravel_multi_index([each // TILE_SIDE[self.ndim] for each in flat], self.shape)
        for members in groups(tiles):
            lines = [np.unique(each[members], return_inverse=True) for each in flat]
            values = self.on_grid([line for line, _ in lines])
            result.flat[members] = values[tuple(places for _, places in lines)]
        return result


class Tiled(LazyArray):
    """A lazy array that works out whole tiles, and keeps the latest. Subclasses give `on_tile`."""

    def on_tile(self, tile: Window) -> Array:
        """The entries of one of the `tiles`."""
        raise NotImplementedError

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """The cells along each axis of a tile."""
        return tile_shape(self.shape)

    def tiles(self) -> list[Window]:
        """The tiles that are worked out in one piece."""
        return tiled(tuple(map(range, self.shape)), self.tile_shape)

    def on_grid(self, indices: Sequence[Array]) -> Array:
        """The entries, gathered from the tiles that hold them."""
        result = np.empty([len(each) for each in indices], self.dtype)
        axes = zip(indices, self.tile_shape, self.shape, strict=True)
        for pieces in itertools.product(*(_by_tile(*each) for each in axes)):
            tile, here, there = zip(*pieces, strict=True)
            result[_index(here)] = self._kept(tile)[_index(there)]
        return result

    @cached_property
    def _cache(self) -> OrderedDict[Window, Array]:
        return OrderedDict()

    def _kept(self, tile: Window) -> Array:
        cache = self._cache
        if tile not in cache:
            cache[tile] = self.on_tile(tile)
        cache.move_to_end(tile)
        if len(cache) > max(_CACHE_BYTES // (8 * math.prod(self.tile_shape)), 1):
            cache.popitem(last=False)
        return cache[tile]


def tile_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape of a tile of the usual volume, as near a cube as an array of this shape allows."""
    left = float(TILE_SIDE[len(shape)] ** len(shape))
    sides = [0] * len(shape)
    for done, axis in enumerate(np.argsort(shape).tolist()):
        sides[axis] = min(shape[axis], round(left ** (1 / (len(shape) - done))))
        left /= sides[axis]
    return tuple(sides)


def fields_of(recipe: Any) -> dict[str, Any]:
    """The fields of a dataclass by their names, without copying them."""
    return {each.name: getattr(recipe, each.name) for each in dataclasses.fields(recipe)}


def groups(labels: Array) -> list[Array]:
    """For each distinct label, the places that have it."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def is_large(values: Any) -> bool:
    """Whether an array is lazy, and too large to be made whole without need."""
    return isinstance(values, LazyArray) and values.size > SMALL


def thinned_grid(window: Window, most: int) -> list[Array]:
    """Evenly spread cells along each axis of a window, with at most `most` combinations."""
    counts = [len(cells) for cells in window]
    while math.prod(counts) > most:
        longest = counts.index(max(counts))
        counts[longest] = math.ceil(counts[longest] / 2)
    lines: list[Array] = []
    for cells, count in zip(window, counts, strict=True):
        edges = np.arange(count + 1) * len(cells) // count
        # Equal strides would show only one phase of a periodic potential.
        bits = np.random.PCG64(len(lines)).random_raw(count) >> np.uint64(1)
        lines.append(cells.start + edges[:-1] + bits.astype(np.int64) % np.diff(edges))
    return lines


def _within(indices: Array, count: int) -> Array:
    """Indices with the negative ones counted from the end."""
    if indices.size and not -count <= indices.min() <= indices.max() < count:
        raise IndexError(f"an index is out of bounds for an axis with {count} cells")
    return indices % count


def _runs_along(indices: Array, axis: int, dim: int) -> bool:
    """Whether indices vary along one axis alone, as those from `numpy.ix_` do."""
    return indices.ndim == dim and indices.size == indices.shape[axis]


def _by_tile(indices: Array, side: int, count: int) -> Iterator[tuple[range, Array, Array]]:
    """Along one axis, each tile under some indices, with their places among all and in the tile."""
    for members in groups(indices // side):
        first = int(indices[members[0]]) // side * side
        yield range(first, min(first + side, count)), members, indices[members] - first


def _index(lines: Sequence[Array]) -> tuple[Any, ...]:
    """The index of a grid, as slices if it can be, since those are far quicker."""
    if all((np.diff(line) == 1).all() for line in lines):
        return tuple(slice(line[0], line[-1] + 1) for line in lines)
    return np.ix_(*lines)
