"""Padded arrays over a grid that is cut into slabs along its first axis."""

import math

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block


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
            grid[:, 0], grid[:, -1] = self._pass(grid[:, -2], 1), self._pass(grid[:, 1], -1)
        for axis in self._wrapped:
            grid = self.view(x).swapaxes(0, axis + 1)
            grid[0], grid[-1] = grid[-2], grid[1]

    def fold(self, x: Block) -> None:
        """Add what a kernel scattered into the padding to the entries it stands for."""
        for axis in self._wrapped:
            grid = self.view(x).swapaxes(0, axis + 1)
            grid[-2] += grid[0]
            grid[1] += grid[-1]
        if self._split:
            grid = self.view(x)
            grid[:, 1] += self._pass(grid[:, -1], 1)
            grid[:, -2] += self._pass(grid[:, 0], -1)
        self.clear(x)

    def clear(self, x: Block) -> None:
        """Zero the padding."""
        grid = self.view(x)
        for axis, length in enumerate(self.shape, 1):
            grid[(*[slice(None)] * axis, slice(None, None, length - 1))] = 0

    def _pass(self, layer: Array, direction: int) -> Array:
        """Send a layer to the next rank in a direction, and return the one from the other side."""
        ranks = [self.comm.rank + direction, self.comm.rank - direction]
        size = self.comm.size
        to, source = (r % size if self.periodic[0] or 0 <= r < size else MPI.PROC_NULL for r in ranks)
        received = np.zeros(layer.shape, layer.dtype)
        self.comm.Sendrecv(np.ascontiguousarray(layer), to, recvbuf=received, source=source)
        return received
