"""The seam between a problem and its operators: a window, its element, coefficients and faces."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

from mpi4py import MPI

from fdloc.model.box import Box
from fdloc.model.coefficient import Coefficient
from fdloc.model.element import Element
from fdloc.model.fields import GridFields, Mix, Patch
from fdloc.model.windows import Window, covering


class Face(IntEnum):
    """What lies at one end of a window's axis. envelope.c numbers them alike."""

    CUT = 0
    """The box goes on, and the window's functions vanish here."""
    WALL = 1
    """The box ends in a Dirichlet wall."""
    WRAPPED = 2
    """The window goes all the way around a periodic box."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """The problem on a window of a box. `wraps` says which axes of the box are periodic."""

    box: Box
    refinements: int
    element: Element
    potential: Coefficient
    wraps: tuple[bool, ...]
    window: Window

    def on(self, window: Window, margin: int = 0) -> "Lattice":
        """The same problem on a window, widened by `margin` cells and fitted to the box."""
        fitted = []
        for cells, n, wraps in zip(window, self.box.cells, self.wraps, strict=True):
            start, stop = cells.start - margin, cells.stop + margin
            if not wraps:
                fitted.append(range(max(start, 0), min(stop, n)))
            elif stop - start >= n:
                fitted.append(range(n))
            else:
                fitted.append(range(start % n, start % n + stop - start))
        return replace(self, window=tuple(fitted))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of ε-cells along each axis of the window."""
        return tuple(map(len, self.window))

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        """The axes along which the window goes all the way around a periodic box."""
        axes = zip(self.wraps, self.shape, self.box.cells, strict=True)
        return tuple(wraps and m == n for wraps, m, n in axes)

    @property
    def faces(self) -> tuple[tuple[Face, Face], ...]:
        """The lower and the upper face of each axis."""
        faces = []
        for cells, n, wraps in zip(self.window, self.box.cells, self.wraps, strict=True):
            if wraps:
                faces.append((Face.WRAPPED,) * 2 if len(cells) == n else (Face.CUT,) * 2)
            else:
                faces.append(
                    (
                        Face.CUT if cells.start else Face.WALL,
                        Face.CUT if cells.stop < n else Face.WALL,
                    )
                )
        return tuple(faces)

    @property
    def per_cell(self) -> int:
        """The number of intervals between nodes along a side of an ε-cell."""
        return self.element.degree << self.refinements

    @cached_property
    def nodes(self) -> tuple[range, ...]:
        """The numbers, on the box's fine grid, of the unknowns along each axis."""
        return tuple(
            range(cells.start * self.per_cell + (not wraps), cells.stop * self.per_cell)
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
    def node_volume(self) -> float:
        """The volume for each node."""
        return math.prod(side / self.per_cell for side in self.box.spacing)

    @property
    def period(self) -> tuple[int, ...]:
        """The number of fine nodes after which each axis repeats, or 0 if it does not."""
        axes = zip(self.box.cells, self.wraps, strict=True)
        return tuple(n * self.per_cell * wraps for n, wraps in axes)

    def fields(self, patches: Iterable[Patch], mixes: Iterable[Mix]) -> GridFields:
        """Functions on the whole box, as combinations of those of some patches."""
        return GridFields(
            self.fine, all(self.wraps), tuple(patches), tuple(mixes), self.element.degree
        )

    def under(self, patch: Patch) -> "Lattice":
        """The window whose functions, with their rim and its ends, make up a patch."""
        around = self.on(tuple(covering(nodes[1:-1], self.per_cell) for nodes in patch.nodes))
        inner = (
            range(cells.start + (low is Face.CUT), cells.stop - (high is Face.CUT))
            for cells, (low, high) in zip(around.window, around.faces, strict=True)
        )
        return self.on(tuple(inner))

    def sharing(self, comm: MPI.Comm) -> MPI.Comm:
        """The ranks that share the window in slabs: all, if each gets two layers of ε-cells."""
        return comm if self.shape[0] >= 2 * comm.size else MPI.COMM_SELF
