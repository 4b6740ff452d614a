"""Padded arrays over a grid that is cut into slabs along its first axis."""

import math
from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block

_TAG = 31_000  # far from the tags of a user's own messages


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
        self._split = comm.size > 1
        self._wrapped = [a for a, wraps in enumerate(periodic) if wraps and (a or not self._split)]
        self.closed = not (self._split or self._wrapped)
        """Whether the padding never needs filling."""

    def view(self, x: Block) -> Array:
        """A block with one array axis for each axis of the grid."""
        return x.reshape(-1, *self.shape)

    def numbers(self, axis: int) -> Array:
        """The numbers of the entries along an axis, padding included."""
        return np.arange(self.owned[axis].start - 1, self.owned[axis].stop + 1)

    def fill(self, x: Block) -> None:
        """Copy the neighbours' values into the padding."""
        if self._split:
            grid = self.view(x)
            for end, layer in self._exchange(grid, 1, -2):
                grid[:, end] = layer
        for axis in self._wrapped:
            grid = self.view(x).swapaxes(0, axis + 1)
            grid[0], grid[-1] = grid[-2], grid[1]

    def unfill(self, x: Block) -> None:
        """Zero what `fill` writes."""
        self._zero(x, [0] * self._split + self._wrapped)

    def fold(self, x: Block) -> None:
        """Add what a kernel scattered into the padding to the entries it stands for."""
        for axis in self._wrapped:
            grid = self.view(x).swapaxes(0, axis + 1)
            grid[-2] += grid[0]
            grid[1] += grid[-1]
        if self._split:
            grid = self.view(x)
            for end, layer in self._exchange(grid, 0, -1):
                grid[:, -2 if end else 1] += layer
        self.clear(x)

    def clear(self, x: Block) -> None:
        """Zero the padding."""
        self._zero(x, range(len(self.shape)))

    def _zero(self, x: Block, axes: Iterable[int]) -> None:
        for axis in axes:
            self.view(x).swapaxes(0, axis + 1)[:: self.shape[axis] - 1] = 0

    def _exchange(self, grid: Array, down: int, up: int) -> list[tuple[int, Array]]:
        """Send a layer down and one up. Returns those that arrive, each with its end: 0 or −1."""
        comm, arrived, requests = self.comm, [], []
        for end, step, layer in ((0, -1, down), (-1, 1, up)):
            if self.periodic[0] or 0 <= comm.rank + step < comm.size:
                rank, outgoing = (comm.rank + step) % comm.size, grid[:, layer].copy()
                arrived.append((end, np.empty_like(outgoing)))
                requests.append(comm.Irecv(arrived[-1][1], rank, _TAG - step))
                requests.append(comm.Isend(outgoing, rank, _TAG + step))
        MPI.Request.Waitall(requests)
        return arrived
