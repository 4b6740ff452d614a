"""Degree 1: the operator on one uniform grid, and the transfers between two grids."""

import ctypes
import itertools
import math
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address
from fdloc.systems.stencil.element import element
from fdloc.systems.stencil.grid import Grid, Part
from fdloc.systems.stencil.kernel import OperatorData, TransferData, library, three


class Operator:
    """The kernels for A and M on a grid."""

    def __init__(self, grid: Grid, dtype: type = np.float64) -> None:
        self._grid, self.layout, self.dtype = grid, grid.layout, dtype
        others = grid.diffusion, grid.weight
        varied = grid.open_ended or any(each.values.ndim or each.formulas for each in others)
        self.kernels = library(len(grid.shape), dtype, varied)
        stiffness, mass = (each.ravel().tolist() for each in element(grid.sides))
        *across, along = self.layout.owned
        r, self._corner = grid.refinements, np.float64(min(mass))
        diffusion, weight = (1.0 if varied else float(each.values) for each in others)
        # The ε-cells of each layer across the rows, and those of each cell along a row.
        self._numbers = [
            np.arange((own.start - 1) >> r, ((own.stop - 1) >> r) + 1) for own in across
        ]
        self._numbers.append(np.arange(along.start - 2, along.stop + 1) >> r)
        self._cells: Array = np.empty([3 if varied else 1, *map(len, self._numbers)], dtype)
        for target, part in zip(self._cells[1:], others, strict=False):
            target[...] = grid.gathered(part.values.astype(dtype), self._numbers)
        self._lines: Array = np.zeros(10 * (self._cells.shape[-1] + 8) + 8, dtype)
        shape = *(2 * n - 1 for n in self.layout.shape[:-1]), 2, self.layout.shape[-1]
        self._couplings: list[Array | None] = [
            np.zeros(shape, dtype) if each.formulas else None for each in grid.parts
        ]
        for number in (1, 2):
            self._couple(number, grid.parts[number])
        self._structure = OperatorData(
            three(self.layout.shape),
            tuple(map(address, self._cells)),
            three(tuple((own.start - 1) % (1 << r) for own in across), 0)[1:],
            three(self._cells.shape[1:])[1],
            r,
            tuple(diffusion * entry for entry in stiffness),
            tuple(mass),
            math.prod(grid.sides),
            address(self._lines),
            tuple(None if each is None else address(each) for each in self._couplings),
            weight,
            three(grid.ends, (0, 0)),
        )
        self.handle = ctypes.addressof(self._structure)
        self._factors: list[float] = []
        self.load(grid.potential)

    def load(self, potential: Part) -> None:
        """Take this potential, with the same formulas."""
        # The cap keeps single precision finite, and no wall is any higher for passing it.
        values = np.minimum(potential.values * self._corner, np.finfo(self.dtype).max ** 0.75)
        self._cells[0] = self._grid.gathered(values.astype(self.dtype), self._numbers)
        if (factors := [factor for factor, _ in potential.formulas]) != self._factors:
            self._couple(0, potential)
            self._factors = factors

    def _couple(self, number: int, part: Part) -> None:
        target, couplings = self._couplings[number], self._grid.couplings(part)
        if target is not None and couplings is not None:
            target[..., 0, :], target[..., 1, :-1] = couplings[..., ::2], couplings[..., 1::2]

    def zeros(self, vectors: int) -> Block:
        """A new block on this grid."""
        return np.zeros((vectors, self.layout.size), self.dtype)

    def apply(self, x: Block, ax: Block, mx: Block) -> None:
        """Set Ax and Mx."""
        self.layout.fill(x)
        self.kernels.apply(self.handle, len(x), address(x), address(ax), address(mx))
        self.layout.unfill(x)

    def shifted(self, x: Block, shifts: Array, out: Block) -> None:
        """Set `out` to Ax − shift·Mx."""
        self.layout.fill(x)
        self.kernels.shifted(self.handle, len(x), address(x), address(shifts), address(out))
        self.layout.unfill(x)

    def interaction(self, state: Block, x: Block) -> Block:
        """N(state)x, for filled blocks."""
        result = self.zeros(len(x))
        self.kernels.interaction(self.handle, len(x), *map(address, (state, x, result)))
        self.layout.clear(result)
        return result

    def entries(self, numbers: Array) -> tuple[Array, Array, Array, Array]:
        """The rows, columns and values of A and M, for nodes that carry these numbers."""
        grid, layout, dim = self._grid, self.layout, numbers.ndim
        places = [grid.cell_numbers(axis) for axis in range(dim)]
        cells = [grid.gathered(part.values, places) for part in grid.parts]
        formulas, (stiffness, mass) = [*map(grid.couplings, grid.parts)], element(grid.sides)
        columns, a, m = [], [], []
        for offset in itertools.product((-1, 0, 1), repeat=dim):
            axes, entry = list(zip(offset, layout.shape, strict=True)), tuple(map(abs, offset))
            columns.append(numbers[tuple(slice(1 + o, n - 1 + o) for o, n in axes)])
            before, after = slice(None, -1), slice(1, None)
            sides = [{-1: [before], 0: [before, after], 1: [after]}[o] for o in offset]
            between = tuple(slice(2 + o, 2 * n - 3 + o, 2) for o, n in axes)
            potential, diffusion, weight = (
                matrix[entry] * sum(values[side] for side in itertools.product(*sides))
                + (0 if couplings is None else couplings[between])
                for matrix, values, couplings in zip(
                    (mass, stiffness, mass), cells, formulas, strict=True
                )
            )
            a.append(diffusion + potential)
            m.append(weight)
        return numbers[layout.interior[1:]], np.array(columns), np.array(a), np.array(m)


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
        self._kernels = library(len(fine.shape), dtype)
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
        if self._coarse.fills:
            self._coarse.fill(coarse)
        self._kernels.prolong(self._handle, len(fine), address(coarse), address(fine), self._room)

    def restrict(self, fine: Block, coarse: Block) -> None:
        """Set `coarse` to Pᵀ·fine. Of its padding, only the halo is valid."""
        self._kernels.restrict_(self._handle, len(fine), address(fine), address(coarse), self._room)
        if self._gathers:
            self._fine.comm.Allreduce(MPI.IN_PLACE, coarse)
        self._coarse.fold(coarse)
