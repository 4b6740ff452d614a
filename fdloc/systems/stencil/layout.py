"""Padded arrays over a grid that is cut into slabs along its first axis."""

import math

import numpy as np
from mpi4py import MPI

from fdloc.runtime.arrays import Array, Block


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
        self.size = math.prod(self.shape)
        self.interior = (slice(None), *[slice(1, -1)] * len(owned))
        split = comm.size > 1
        self._wrapped = [a for a, wraps in enumerate(periodic) if wraps and (a or not split)]
        self._filled = [0] * split + self._wrapped
        self.fills = bool(self._filled)
        """Whether `fill` has anything to do."""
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
        self.exchange(x)
        self.wrap(x)

    def unfill(self, x: Block) -> None:
        """Zero what `fill` writes."""
        for axis in self._filled:
            self._ends(x, axis).fill(0)

    def clear(self, x: Block) -> None:
        """Zero the padding."""
        for axis in range(len(self.shape)):
            self._ends(x, axis).fill(0)

    def exchange(self, x: Block) -> None:
        """Fill the halo."""
        if self.neighbours:
            for halo, arrived in self._swapped(x, inset=1, depth=1):
                halo[...] = arrived

    def wrap(self, x: Block) -> None:
        """Fill the rest of the padding, once the halo is up to date."""
        for axis in self._wrapped:
            layers = self._layers(x, axis)
            layers[0], layers[-1] = layers[-2], layers[1]

    def fold(self, x: Block) -> None:
        """Add what was scattered into the padding to the entries that it stands for.

        Both ranks at a cut form the sums on both its sides, which also fills the halo.
        """
        for axis in self._wrapped:
            layers = self._layers(x, axis)
            layers[-2] += layers[0]
            layers[1] += layers[-1]
        if self.neighbours:
            for end, arrived in self._swapped(x, inset=0, depth=2):
                end += arrived

    def assemble(self, x: Block) -> None:
        """`fold`, and then zero the padding."""
        self.fold(x)
        self.clear(x)

    def _layers(self, x: Block, axis: int) -> Array:
        return self.view(x).swapaxes(0, axis + 1)

    def _ends(self, x: Block, axis: int) -> Array:
        return self._layers(x, axis)[:: self.shape[axis] - 1]

    def _swapped(self, x: Block, inset: int, depth: int) -> list[tuple[Array, Array]]:
        """Trade the layers from `inset` inside each end. Gives each end with what came for it."""
        grid, n = self.view(x)[:, :, *self.interior[2:]], self.shape[0]
        requests, ends = [], []
        for step, rank in self.neighbours.items():
            first = n - inset - depth if step > 0 else inset
            sent = grid[:, first : first + depth].copy()
            ends.append(
                (grid[:, n - depth :] if step > 0 else grid[:, :depth], np.empty_like(sent))
            )
            requests.append(self.comm.Irecv(ends[-1][1], rank, 1 - step))
            requests.append(self.comm.Isend(sent, rank, 1 + step))
        MPI.Request.Waitall(requests)
        return ends
