"""The operator on one uniform grid, and the transfers between two grids."""

import ctypes
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block
from ..compiled import address
from ..parallel import share
from .element import element
from .kernel import library, structures, three
from .lattice import Lattice
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell values, each split `refinements` times, with the nodes shared among ranks in slabs."""

    values: Array
    spacing: tuple[float, ...]
    refinements: int
    periodic: tuple[bool, ...]
    comm: MPI.Comm

    @classmethod
    def of(cls, lattice: Lattice, comm: MPI.Comm) -> "Grid":
        """The fine grid of a lattice."""
        return cls(lattice.values, lattice.box.spacing, lattice.refinements, lattice.periodic, comm)

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of the grid's cells along each axis."""
        return tuple(n << self.refinements for n in self.values.shape)

    @property
    def sides(self) -> tuple[float, ...]:
        """The side lengths of the grid's cells."""
        return tuple(side / 2**self.refinements for side in self.spacing)

    @cached_property
    def layout(self) -> Layout:
        """This rank's nodes. Slabs end at unrefined cells, so refinements share their cuts."""
        slab = share(self.comm, len(self.values))
        cells = (slab, *map(range, self.values.shape[1:]))
        owned = tuple(
            range(max(part.start << self.refinements, not wraps), part.stop << self.refinements)
            for part, wraps in zip(cells, self.periodic, strict=True)
        )
        return Layout(owned, self.periodic, self.comm)

    def potential(self, shift: float, dtype: type) -> Array:
        """V − shift on the cells between this rank's nodes."""
        numbers = [self.layout.numbers(a)[:-1] >> self.refinements for a in range(self.values.ndim)]
        slab = np.arange(numbers[0][0], numbers[0][-1] + 1)
        result = self.values.take(slab, 0, mode="wrap") - shift
        # The cap keeps single precision finite, and no wall is any higher for passing it.
        result = result.clip(max=np.finfo(dtype).max ** 0.75).astype(dtype)
        numbers[0] -= slab[0]
        for axis in reversed(range(result.ndim)):
            result = result.take(numbers[axis], axis, mode="wrap")
        return result


class Operator:
    """The kernels for A − shift·M on a grid."""

    def __init__(self, grid: Grid, shift: float = 0.0, dtype: type = np.float64) -> None:
        self.layout, self.dtype = grid.layout, dtype
        self.cells = grid.potential(shift, dtype)
        self.kernels = library(self.cells.ndim, dtype)
        stiffness, mass = (tuple(matrix.flat) for matrix in element(grid.sides))
        self._lines: Array = np.empty((6, self.layout.shape[-1]), dtype)
        self._structure = structures(dtype)[0](
            three(self.layout.shape),
            address(self.cells),
            stiffness,
            mass,
            math.prod(grid.sides),
            address(self._lines),
        )
        self.handle = ctypes.addressof(self._structure)

    def zeros(self, vectors: int) -> Block:
        """A new block on this grid."""
        return np.zeros((vectors, self.layout.size), self.dtype)


@lru_cache(maxsize=512)
def _interpolation(
    owned: range, fine_cells: int, coarse_cells: int, coarse_start: int, dtype: type
) -> tuple[Array, Array]:
    """Each fine node's coarse neighbour to the left along one axis, and how far past it it is."""
    left, rest = np.divmod(np.arange(owned.start - 1, owned.stop + 1) * coarse_cells, fine_cells)
    return left - (coarse_start - 1), (rest / fine_cells).astype(dtype)


class Transfer:
    """Multilinear interpolation from a coarse grid to a fine one on the same box.

    The grids need not be nested. The coarse one is cut as the fine one is, or whole on each rank.
    """

    def __init__(self, fine: Grid, coarse: Grid, dtype: type = np.float64) -> None:
        self._fine, self._coarse = fine.layout, coarse.layout
        self._kernels = library(fine.values.ndim, dtype)
        axes = zip(self._fine.owned, fine.cells, coarse.cells, self._coarse.owned, strict=True)
        tables = tuple(_interpolation(own, n, m, to.start, dtype) for own, n, m, to in axes)
        self._tables = three(tables, _interpolation(range(1, 1), 1, 1, 1, dtype))
        self._gathers = fine.comm.size > coarse.comm.size
        halved = fine.cells[-1] == 2 * coarse.cells[-1] and not (self._gathers and len(tables) == 1)
        self._structure = structures(dtype)[1](
            three(self._fine.shape),
            three(self._coarse.shape),
            tuple(address(left) for left, _ in self._tables),
            tuple(address(fraction) for _, fraction in self._tables),
            2 * self._coarse.owned[-1].start - self._fine.owned[-1].start == 0 if halved else -1,
        )
        self._handle = ctypes.addressof(self._structure)
        self._line: Array = np.empty(self._coarse.shape[-1], dtype)

    def prolong(self, coarse: Block, fine: Block) -> None:
        """Add P·coarse to `fine`. The padding of `coarse` is left filled."""
        self._coarse.fill(coarse)
        line = address(self._line)
        self._kernels.prolong(self._handle, len(fine), address(coarse), address(fine), line)

    def restrict(self, fine: Block, coarse: Block) -> None:
        """Set `coarse` to Pᵀ·fine."""
        line = address(self._line)
        self._kernels.restrict_(self._handle, len(fine), address(fine), address(coarse), line)
        if self._gathers:
            self._fine.comm.Allreduce(MPI.IN_PLACE, coarse)
        self._coarse.fold(coarse)
