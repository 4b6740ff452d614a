"""A window of a box with its element, coefficients and faces: all that the kernels are told."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

from mpi4py import MPI

from fdloc.fem.element import Element
from fdloc.fields.grid import GridFields, Mix, Patch
from fdloc.geometry.boundary import Boundary
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window
from fdloc.operators.stencil.medium import Medium


class Face(IntEnum):
    """What lies at one end of a window's axis. envelope.c numbers them alike."""

    CUT = 0
    """The box goes on, and the window's functions vanish here."""
    WALL = 1
    """The box ends in a Dirichlet wall."""
    WRAPPED = 2
    """The window goes all the way around a periodic box."""
    NATURAL = 3
    """The box ends in a Neumann wall, whose nodes are unknowns."""


_WALLS = {"dirichlet": Face.WALL, "neumann": Face.NATURAL}


@dataclass(frozen=True, eq=False)
class BoxSubdomain:
    """The problem on a window of a box."""

    box: Box
    refinements: int
    element: Element
    medium: Medium
    boundary: Boundary
    window: Window

    @cached_property
    def wraps(self) -> tuple[bool, ...]:
        """Which axes of the box are periodic."""
        return self.boundary.wraps

    def on(self, window: Window, padding: int = 0) -> Self:
        """The problem on another window, widened by `padding` cells and fitted to the box."""
        fitted = []
        for cells, n, wraps in zip(window, self.box.cells, self.wraps, strict=True):
            start = cells.start - padding
            stop = cells.stop + padding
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

    @cached_property
    def faces(self) -> tuple[tuple[Face, Face], ...]:
        """The lower and the upper face of each axis."""
        faces = []
        for cells, n, kinds in zip(self.window, self.box.cells, self.boundary.ends, strict=True):
            if "periodic" in kinds:
                faces.append((Face.WRAPPED,) * 2 if len(cells) == n else (Face.CUT,) * 2)
            else:
                low = Face.CUT if cells.start > 0 else _WALLS[kinds[0]]
                high = Face.CUT if cells.stop < n else _WALLS[kinds[1]]
                faces.append((low, high))
        return tuple(faces)

    @cached_property
    def natural(self) -> tuple[tuple[bool, bool], ...]:
        """Whether the lower and the upper face of each axis are Neumann walls."""
        return tuple((low is Face.NATURAL, high is Face.NATURAL) for low, high in self.faces)

    @property
    def per_cell(self) -> int:
        """The number of intervals between nodes along a side of an ε-cell."""
        return self.element.degree << self.refinements

    @cached_property
    def nodes(self) -> tuple[range, ...]:
        """The numbers, on the box's fine grid, of the unknowns along each axis."""
        per_cell = self.per_cell
        nodes = []
        for cells, (low, high) in zip(self.window, self.faces, strict=True):
            start = cells.start * per_cell
            stop = cells.stop * per_cell
            if low in (Face.CUT, Face.WALL):  # where the functions vanish
                start += 1
            if high is Face.NATURAL:
                stop += 1
            nodes.append(range(start, stop))
        return tuple(nodes)

    @property
    def first_node(self) -> tuple[int, ...]:
        """The number of the first unknown along each axis."""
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
    def kinetic_spacing(self) -> tuple[float, ...]:
        """The sides of an ε-cell as the kinetic energy feels them. See `Medium`."""
        return self.medium.kinetic_spacing

    @property
    def fine_kinetic_spacing(self) -> tuple[float, ...]:
        """The `kinetic_spacing` of the fine cells."""
        return tuple(side / 2**self.refinements for side in self.kinetic_spacing)

    @property
    def node_mass(self) -> float:
        """The volume for each node, times a usual weight."""
        volume = math.prod(side / self.per_cell for side in self.box.spacing)
        return volume * self.medium.weight.range.usual

    @property
    def cell_period(self) -> tuple[int, ...]:
        """The number of ε-cells after which each axis repeats, or 0 if it does not."""
        return tuple(n if wraps else 0 for n, wraps in zip(self.box.cells, self.wraps, strict=True))

    @property
    def period(self) -> tuple[int, ...]:
        """The number of fine nodes after which each axis repeats, or 0 if it does not."""
        return tuple(n * self.per_cell for n in self.cell_period)

    def fields(self, patches: Iterable[Patch], mixes: Iterable[Mix]) -> GridFields:
        """Functions on the whole box, as combinations of those of some patches."""
        return GridFields(self.fine, self.wraps, tuple(patches), tuple(mixes), self.element.degree)

    def sharing(self, comm: MPI.Comm) -> MPI.Comm:
        """The ranks that share the window in slabs: all, if each gets two layers of ε-cells."""
        return comm if self.shape[0] >= 2 * comm.size else MPI.COMM_SELF
