"""Padded arrays over a grid that is cut into slabs along its first axis."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block

Call = Callable[[], object]
"""A step of work on given arrays, prepared so that repeating it costs Python next to nothing."""

_TAG = 31_000  # far from the tags of a user's own messages


def run(calls: Iterable[Call]) -> None:
    """Make the calls in order."""
    for call in calls:
        call()


@cache
def _strided(code: str, vectors: int, length: int, stride: int) -> MPI.Datatype:
    return MPI.Datatype.fromcode(code).Create_vector(vectors, length, stride).Commit()


def _layer(grid: Array, index: int) -> tuple[memoryview, int, MPI.Datatype]:
    """One layer of each vector of a contiguous block, as a message that needs no copy."""
    vectors, layers = grid.shape[:2]
    length = math.prod(grid.shape[2:])
    memory = grid.data.cast("B")[index % layers * length * grid.itemsize :]
    return memory, 1, _strided(grid.dtype.char, vectors, length, layers * length)


class Layout:
    """One rank's entries of a grid, with a layer of padding on every side.

    The padding is zero at rest. `fill` copies the neighbouring values into it, where the grid goes
    on in another rank or wraps around.

    Parameters
    ----------
    owned
        The numbers of this rank's entries along each axis.
    periodic
        Whether each axis wraps around.
    """

    def __init__(self, owned: tuple[range, ...], periodic: tuple[bool, ...], comm: MPI.Comm):
        self.owned, self.periodic, self.comm = owned, periodic, comm
        self.shape = tuple(len(numbers) + 2 for numbers in owned)
        self.size = math.prod(self.shape)
        self.interior = (slice(None), *[slice(1, -1)] * len(owned))
        split = comm.size > 1
        self._wrapped = [a for a, wraps in enumerate(periodic) if wraps and (a or not split)]
        self._filled = [0] * split + self._wrapped
        # The ranks below and above, by the step that leads to them.
        self._neighbours = {
            step: (comm.rank + step) % comm.size
            for step in (-1, 1)
            if split and (periodic[0] or 0 <= comm.rank + step < comm.size)
        }

    def view(self, x: Block) -> Array:
        """A block with one array axis for each axis of the grid."""
        return x.reshape(-1, *self.shape)

    def numbers(self, axis: int) -> Array:
        """The numbers of the entries along an axis, padding included."""
        return np.arange(self.owned[axis].start - 1, self.owned[axis].stop + 1)

    def fill(self, x: Block) -> None:
        """Copy the neighbours' values into the padding."""
        if self._filled:
            run(self.filling(x))

    def unfill(self, x: Block) -> None:
        """Zero what `fill` writes."""
        if self._filled:
            run(self.unfilling(x))

    def clear(self, x: Block) -> None:
        """Zero the padding."""
        run(self._zeroing(x, range(len(self.shape))))

    def filling(self, x: Block) -> Iterator[Call]:
        """The calls of `fill`."""
        if self._neighbours:
            yield self._exchange(self.view(x), 1, self.view(x))
        for axis in self._wrapped:
            layers = self._layers(x, axis)
            yield partial(np.copyto, layers[0], layers[-2])
            yield partial(np.copyto, layers[-1], layers[1])

    def unfilling(self, x: Block) -> Iterator[Call]:
        """The calls of `unfill`."""
        return self._zeroing(x, self._filled)

    def folding(self, x: Block) -> Iterator[Call]:
        """The calls that add what was scattered into the padding to the entries it stands for."""
        for axis in self._wrapped:
            layers = self._layers(x, axis)
            yield partial(np.add, layers[-2], layers[0], layers[-2])
            yield partial(np.add, layers[1], layers[-1], layers[1])
        if self._neighbours:
            arrived = np.zeros((len(x), 2, *self.shape[1:]), x.dtype)
            yield self._exchange(self.view(x), 0, arrived)
            for step in self._neighbours:
                own, end = (-2, -1) if step > 0 else (1, 0)
                yield partial(np.add, self.view(x)[:, own], arrived[:, end], self.view(x)[:, own])

    def _layers(self, x: Block, axis: int) -> Array:
        return self.view(x).swapaxes(0, axis + 1)

    def _zeroing(self, x: Block, axes: Iterable[int]) -> Iterator[Call]:
        for axis in axes:
            yield partial(self._layers(x, axis)[:: self.shape[axis] - 1].fill, 0)

    def _exchange(self, grid: Array, inset: int, into: Array) -> Call:
        """Send the layer `inset` from each end outwards, to that rank's near end of `into`."""
        starts = []
        for step, rank in self._neighbours.items():
            sent, end = (-1 - inset, -1) if step > 0 else (inset, 0)
            starts.append(partial(self.comm.Irecv, _layer(into, end), rank, _TAG - step))
            starts.append(partial(self.comm.Isend, _layer(grid, sent), rank, _TAG + step))
        return lambda: MPI.Request.Waitall([start() for start in starts])
