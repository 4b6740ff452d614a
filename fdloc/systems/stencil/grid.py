"""The operator on one uniform grid, and the transfers between two grids."""

import ctypes
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from mpi4py import MPI

from fdloc.model.lattice import Lattice
from fdloc.model.windows import cut
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address
from fdloc.runtime.parallel import share, together, total
from fdloc.systems.stencil.detail import GridDetail
from fdloc.systems.stencil.element import element
from fdloc.systems.stencil.kernel import OperatorData, TransferData, library, three
from fdloc.systems.stencil.layout import Layout


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell values, each split `refinements` times, with the nodes shared among ranks in slabs.

    The couplings of `detail` count `gain` times.
    """

    values: Array
    spacing: tuple[float, ...]
    refinements: int
    periodic: tuple[bool, ...]
    comm: MPI.Comm
    detail: GridDetail | None = None
    gain: float = 1.0

    @classmethod
    def of(cls, lattice: Lattice, comm: MPI.Comm) -> "Grid":
        """The fine grid of a lattice. Collective."""
        values, r = cut(lattice.potential.cells, lattice.window), lattice.refinements
        slab = (share(comm, len(values)), *map(range, values.shape[1:]))
        starts = [
            own.start - (wraps or own.start > 0)
            for own, wraps in zip(slab, lattice.periodic, strict=True)
        ]
        axes = zip(lattice.window, starts, slab, strict=True)
        held = tuple(range(cells.start + k, cells.start + own.stop) for cells, k, own in axes)
        with together(comm) as walled:
            couplings, walls = lattice.potential.detail(held)
            walled.append(walls is not None)
        detail = None
        if couplings is not None or any(walled):
            detail = GridDetail(couplings, walls, tuple(k << r for k in starts), any(walled))
        return cls(values, lattice.box.spacing, r, lattice.periodic, comm, detail)

    def coarser(self) -> "Grid":
        """The grid with one refinement less."""
        detail = self.detail and self.detail.coarser
        return replace(self, refinements=self.refinements - 1, detail=detail)

    def means(self, wall: float) -> Array:
        """About the potential's mean on all cells of an unrefined grid, on every rank."""
        if self.detail is None:
            return self.values
        slab, means = share(self.comm, len(self.values)), np.zeros(self.values.shape)
        found = self.detail.cell_means(wall / self.gain) * self.gain
        own = means[slab.start : slab.stop]
        own[...] = found[tuple(slice(-n, None) for n in own.shape)]
        return self.values + total(self.comm, means)

    @cached_property
    def open(self) -> Array | None:
        """A mask that is False on the owned nodes of hard walls, if there are any."""
        return None if self.detail is None else self.detail.open_on(self.layout)

    @property
    def couplings(self) -> Array | None:
        """The formula's part of A, over `weight`, on all nodes with the padding."""
        return None if self.detail is None else self.detail.couplings_on(self.layout)

    @property
    def weight(self) -> float:
        """The factor of the couplings."""
        return self.gain * math.prod(self.sides)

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

    def cell_numbers(self, axis: int) -> Array:
        """For each cell between this rank's nodes along an axis, the unrefined one it lies in."""
        return self.layout.numbers(axis)[:-1] >> self.refinements


class Operator:
    """The kernels for A and M on a grid."""

    def __init__(self, grid: Grid, dtype: type = np.float64) -> None:
        self.layout, self.dtype = grid.layout, dtype
        self.kernels = library(grid.values.ndim, dtype)
        stiffness, mass = element(grid.sides)
        *across, along = self.layout.owned
        r, self._corner = grid.refinements, mass.min()
        # The ε-cells of each layer across the rows, and those of each cell along a row.
        self._numbers = [
            np.arange((own.start - 1) >> r, ((own.stop - 1) >> r) + 1) for own in across
        ]
        self._numbers.append(np.arange(along.start - 2, along.stop + 1) >> r)
        self._cells: Array = np.empty([*map(len, self._numbers)], dtype)
        self._lines: Array = np.empty(4 * self._cells.shape[-1] + 48, dtype)
        self._couplings: Array | None = None
        if (couplings := grid.couplings) is not None:
            self._couplings = np.zeros((*couplings.shape[:-1], 2, self.layout.shape[-1]), dtype)
            np.multiply(couplings[..., ::2], grid.weight, out=self._couplings[..., 0, :])
            np.multiply(couplings[..., 1::2], grid.weight, out=self._couplings[..., 1, :-1])
        self._structure = OperatorData(
            three(self.layout.shape),
            address(self._cells),
            three(tuple((own.start - 1) % (1 << r) for own in across), 0)[1:],
            three(self._cells.shape)[1],
            r,
            tuple(stiffness.flat),
            tuple(mass.flat),
            math.prod(grid.sides),
            address(self._lines),
            None if self._couplings is None else address(self._couplings),
        )
        self.handle = ctypes.addressof(self._structure)
        self.load(grid.values)

    def load(self, values: Array) -> None:
        """Take these values for the potential."""
        for axis, numbers in enumerate(self._numbers[:-1]):
            values = values.take(numbers, axis, mode="wrap")
        # The cap keeps single precision finite, and no wall is any higher for passing it.
        values = np.minimum(values * self._corner, np.finfo(self.dtype).max ** 0.75)
        values.astype(self.dtype).take(self._numbers[-1], -1, self._cells, "wrap")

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
        self._structure = TransferData(
            three(self._fine.shape),
            three(self._coarse.shape),
            tuple(address(left) for left, _ in self._tables),
            tuple(address(fraction) for _, fraction in self._tables),
            2 * self._coarse.owned[-1].start - self._fine.owned[-1].start == 0 if halved else -1,
            tuple(step in self._fine.neighbours for step in (-1, 1)),
        )
        self._handle = ctypes.addressof(self._structure)
        self._line: Array = np.empty(self._coarse.shape[-1], dtype)
        self._room = address(self._line)

    def prolong(self, coarse: Block, fine: Block) -> None:
        """Add P·coarse to `fine`, in 2D and 3D to its halo as well. Leaves `coarse` filled."""
        self._coarse.fill(coarse)
        self._kernels.prolong(self._handle, len(fine), address(coarse), address(fine), self._room)

    def restrict(self, fine: Block, coarse: Block) -> None:
        """Set `coarse` to Pᵀ·fine. Of its padding, only the halo is valid."""
        self._kernels.restrict_(self._handle, len(fine), address(fine), address(coarse), self._room)
        if self._gathers:
            self._fine.comm.Allreduce(MPI.IN_PLACE, coarse)
        self._coarse.fold(coarse)
