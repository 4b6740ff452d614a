"""Padded arrays over a grid that is cut into slabs along its first axis."""

import math
from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block

_TAG = 31_000  # far from the tags of a user's own messages


def _from(grid: Array, layer: int) -> memoryview:
    """The memory of a contiguous block from a layer of its first vector onwards."""
    return grid.data.cast("B")[layer % grid.shape[1] * grid[0, 0, ...].nbytes :]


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
            self._exchange(self.view(x), (1, -2), self.view(x), (0, -1))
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
            arrived = np.zeros_like(grid[:, :2])
            self._exchange(grid, (0, -1), arrived, (0, 1))
            grid[:, 1] += arrived[:, 0]
            grid[:, -2] += arrived[:, 1]
        self.clear(x)

    def clear(self, x: Block) -> None:
        """Zero the padding."""
        self._zero(x, range(len(self.shape)))

    def _zero(self, x: Block, axes: Iterable[int]) -> None:
        for axis in axes:
            self.view(x).swapaxes(0, axis + 1)[:: self.shape[axis] - 1] = 0

    def _exchange(self, x: Array, sent: tuple[int, int], into: Array, ends: tuple[int, int]) -> None:
        """Send a layer down and one up. Those from below and above go to two layers of `into`."""
        comm, plane, requests = self.comm, self.size // self.shape[0], []
        kind = MPI.Datatype.fromcode(x.dtype.char)
        outgoing, incoming = (
            kind.Create_vector(len(x), plane, array.size // len(x)).Commit() for array in (x, into)
        )
        for step, layer, end in zip((-1, 1), sent, ends, strict=True):
            if self.periodic[0] or 0 <= comm.rank + step < comm.size:
                rank = (comm.rank + step) % comm.size
                target, source = _from(into, end), _from(x, layer)
                requests.append(comm.Irecv([target, 1, incoming], rank, _TAG - step))
                requests.append(comm.Isend([source, 1, outgoing], rank, _TAG + step))
        MPI.Request.Waitall(requests)
        outgoing.Free()
        incoming.Free()
