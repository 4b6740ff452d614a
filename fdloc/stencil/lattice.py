"""Cell values on a box or on a window of it: all that defines a stencil operator."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..arrays import Array
from ..box import Box

if TYPE_CHECKING:
    from ..problem import Problem

Window = tuple[range, ...]
"""The numbers of a sub-box's ε-cells along each axis. On a periodic box they may wrap around."""


def volume(window: Window) -> int:
    """The number of ε-cells in a window."""
    return math.prod(map(len, window))


@dataclass(frozen=True, eq=False)
class Lattice:
    """The problem on a window of a box, with Dirichlet conditions on the window's rim.

    `everywhere` holds the potential on the whole box, and `wraps` says that the box is periodic.
    """

    box: Box
    everywhere: Array
    refinements: int
    wraps: bool
    window: Window

    @classmethod
    def of(cls, problem: "Problem") -> "Lattice":
        """The whole box of a problem with cell values."""
        box, values = problem.box, problem.cell_values
        assert box is not None and values is not None
        whole = tuple(range(n) for n in box.cells)
        return cls(box, values, problem.refinements, problem.boundary == "periodic", whole)

    def on(self, window: Window, margin: int = 0) -> "Lattice":
        """The same problem on a window, widened by `margin` cells and fitted to the box."""
        fitted = []
        for cells, n in zip(window, self.box.cells, strict=True):
            start, stop = cells.start - margin, cells.stop + margin
            if not self.wraps:
                fitted.append(range(max(start, 0), min(stop, n)))
            elif stop - start >= n:
                fitted.append(range(n))
            else:
                fitted.append(range(start % n, start % n + stop - start))
        return Lattice(self.box, self.everywhere, self.refinements, self.wraps, tuple(fitted))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of ε-cells along each axis of the window."""
        return tuple(map(len, self.window))

    @property
    def periodic(self) -> tuple[bool, ...]:
        """The axes along which the window goes all the way around a periodic box."""
        return tuple(self.wraps and m == n for m, n in zip(self.shape, self.box.cells, strict=True))

    @property
    def values(self) -> Array:
        """The potential on the window."""
        if all(cells.stop <= n for cells, n in zip(self.window, self.box.cells, strict=True)):
            return self.everywhere[tuple(slice(cells.start, cells.stop) for cells in self.window)]
        numbers = zip(self.window, self.box.cells, strict=True)
        return self.everywhere[np.ix_(*(np.array(cells) % n for cells, n in numbers))]

    @property
    def nodes(self) -> tuple[range, ...]:
        """The numbers, on the box's fine grid, of the unknowns along each axis."""
        return tuple(
            range((cells.start << self.refinements) + (not wraps), cells.stop << self.refinements)
            for cells, wraps in zip(self.window, self.periodic, strict=True)
        )

    @property
    def first_node(self) -> tuple[int, ...]:
        """The lowest of these numbers along each axis."""
        return tuple(numbers.start for numbers in self.nodes)

    @property
    def unknowns(self) -> int:
        """The number of unknowns on the window."""
        return math.prod(map(len, self.nodes))

    @property
    def fine(self) -> Box:
        """The whole box with its fine cells."""
        return self.box.refined(self.refinements)

    @property
    def period(self) -> tuple[int, ...] | None:
        """The number of fine nodes after which each axis repeats, if the box is periodic."""
        return self.fine.cells if self.wraps else None

    def sharing(self, comm: MPI.Comm) -> MPI.Comm:
        """The ranks that share the window in slabs: all, if each gets two layers of ε-cells."""
        return comm if self.shape[0] >= 2 * comm.size else MPI.COMM_SELF
