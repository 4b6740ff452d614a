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
def _layers_type(code: str, shape: tuple[int, ...], first: int, depth: int) -> MPI.Datatype:
    """Some layers of each vector of a block with this shape, without their padding."""
    sizes = shape[0], depth, *(n - 2 for n in shape[2:])
    starts = 0, first, *[1] * len(shape[2:])
    return MPI.Datatype.fromcode(code).Create_subarray(shape, sizes, starts).Commit()


def _message(grid: Array, first: int, depth: int) -> tuple[Array, int, MPI.Datatype]:
    return grid, 1, _layers_type(grid.dtype.char, grid.shape, first, depth)


class _Exchange:
    """A `Call` that completes some persistent requests, and frees them when it goes."""

    def __init__(self) -> None:
        self.requests: list[MPI.Prequest] = []

    def __call__(self) -> None:
        MPI.Prequest.Startall(self.requests)
        MPI.Request.Waitall(self.requests)

    def __del__(self) -> None:
        for request in self.requests:
            request.free()


class Layout:
    """One rank's entries of a grid, with a layer of padding on every side.

    The padding is zero at rest. `fill` copies the neighbouring values into it, where the grid goes
    on in another rank or wraps around. The layers that stand for other ranks' entries are the halo.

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
        self.size, self.margin = math.prod(self.shape), math.prod(self.shape[1:])
        self.interior = (slice(None), *[slice(1, -1)] * len(owned))
        split = comm.size > 1
        self._wrapped = [a for a, wraps in enumerate(periodic) if wraps and (a or not split)]
        self._filled = [0] * split + self._wrapped
        # The ranks below and above, by the step that leads to them.
        self.neighbours = {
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
        if self.neighbours:
            self._exchange(grid := self.view(x), grid, inset=1, depth=1)()
        if self._wrapped:
            run(self.wrapping(x))

    def unfill(self, x: Block) -> None:
        """Zero what `fill` writes."""
        for axis in self._filled:
            self._ends(x, axis).fill(0)

    def clear(self, x: Block) -> None:
        """Zero the padding."""
        for axis in range(len(self.shape)):
            self._ends(x, axis).fill(0)

    def filling(self, x: Block) -> Iterator[Call]:
        """The calls of `fill`."""
        yield from self.exchanging(x)
        yield from self.wrapping(x)

    def exchanging(self, x: Block) -> Iterator[Call]:
        """The calls that fill the halo."""
        if self.neighbours:
            grid = self.view(x)
            yield self._exchange(grid, grid, inset=1, depth=1)

    def wrapping(self, x: Block) -> Iterator[Call]:
        """The calls that fill the rest of the padding, once the halo is up to date."""
        for axis in self._wrapped:
            layers = self._layers(x, axis)
            yield partial(np.copyto, layers[0], layers[-2])
            yield partial(np.copyto, layers[-1], layers[1])

    def unfilling(self, x: Block) -> Iterator[Call]:
        """The calls of `unfill`."""
        return (partial(self._ends(x, axis).fill, 0) for axis in self._filled)

    def folding(self, x: Block) -> Iterator[Call]:
        """The calls that add what was scattered into the padding to the entries it stands for.

        Both ranks at a cut form the sums on both its sides, which also fills the halo.
        """
        for axis in self._wrapped:
            layers = self._layers(x, axis)
            yield partial(np.add, layers[-2], layers[0], layers[-2])
            yield partial(np.add, layers[1], layers[-1], layers[1])
        if self.neighbours:
            grid, arrived = self.view(x), np.zeros((len(x), 4, *self.shape[1:]), x.dtype)
            yield self._exchange(grid, arrived, inset=0, depth=2)
            for step in self.neighbours:
                end = slice(-2, None) if step > 0 else slice(2)
                yield partial(np.add, grid[:, end], arrived[:, end], grid[:, end])

    def _layers(self, x: Block, axis: int) -> Array:
        return self.view(x).swapaxes(0, axis + 1)

    def _ends(self, x: Block, axis: int) -> Array:
        return self._layers(x, axis)[:: self.shape[axis] - 1]

    def _exchange(self, grid: Array, into: Array, inset: int, depth: int) -> Call:
        """Send layers from `inset` inside each end outwards, to that rank's near end of `into`."""
        exchange = _Exchange()
        for step, rank in self.neighbours.items():
            first = grid.shape[1] - inset - depth if step > 0 else inset
            end = into.shape[1] - depth if step > 0 else 0
            exchange.requests += [
                self.comm.Recv_init(_message(into, end, depth), rank, _TAG - step),
                self.comm.Send_init(_message(grid, first, depth), rank, _TAG + step),
            ]
        return exchange
