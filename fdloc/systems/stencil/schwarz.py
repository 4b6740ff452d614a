"""The V-cycle's level for a higher degree.

Its smoother solves on the nodes of each cell, ends included, by fast diagonalization, and adds the
solutions up with weights (Lottes and Fischer). With the degree halved from level to level, that
keeps the cycle's condition number below 2 up to degree 12.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address
from fdloc.systems.stencil.cellwise import CellOperator, CellTransfer, tensor, touching_cells
from fdloc.systems.stencil.element import interval, overlapping_modes
from fdloc.systems.stencil.grid import Grid, Part

# The largest eigenvalue of the smoother times A was measured at 2.2 between alike cells, and at 2.8
# at any contrast. These dampings bring it to `JACOBI_BOUND`.
_ALIKE, _UNLIKE = 0.8, 0.62


class SchwarzLevel:
    """A level that smooths in `sweeps`, each with a step and a momentum."""

    def __init__(
        self, grid: Grid, coarser: Grid | None, dtype: type, sweeps: Sequence[tuple[float, float]]
    ) -> None:
        self._operator = operator = CellOperator(grid, dtype, exact=False)
        self._applied = operator
        self._layout, self._open, self._sweeps, degree = grid.layout, grid.open, sweeps, grid.degree
        energies, transform = overlapping_modes(degree)
        self._modes: list[Array] = [
            np.array(each, dtype, order="C") for each in (transform, operator.summed(energies))
        ]
        stiffness, mass = (each.diagonal() for each in interval(degree))
        masses = tensor([mass] * len(grid.sides))
        self._diagonals: list[Array] = [
            each.astype(dtype) for each in (operator.summed(stiffness / mass) * masses, masses)
        ]
        # At a Neumann wall, a node weighs as if the box were mirrored there.
        self._cells, self._mirrored = touching_cells(grid, dtype), touching_cells(grid, dtype, True)
        self._weigh()
        self._coarse_size = 0 if coarser is None else coarser.layout.size
        if coarser is not None:
            self._transfer = CellTransfer(grid, coarser, dtype)

    def use_formulas(self, grid: Grid) -> None:
        """From now on, take the residuals from the exact operator and not from the cell means."""
        self._applied = CellOperator(grid, self._operator.dtype)

    def reserve(self, vectors: int) -> None:
        """Take new work arrays for so many vectors."""
        arrays, dtype = 3 + (len(self._sweeps) > 1), self._operator.dtype
        self._work: Array = np.zeros((arrays, vectors, self._layout.size), dtype)
        self._restricted: Block = np.empty((vectors, self._coarse_size), dtype)

    def load(self, potential: Part) -> None:
        """Take this potential."""
        self._operator.load(potential)
        self._weigh()

    def constant(self) -> Block:
        """1 on the unknowns, as an x for `smooth`."""
        return np.sign(self._weights[None], out=self._work[0, :1])

    def relax(self, b: Block) -> Block:
        self._layout.clear(b)
        return self._iterate(b, self._work[0, : len(b)], from_zero=True)

    def smooth(self, b: Block, x: Block) -> Block:
        return self._iterate(b, x, from_zero=False)

    def coarse_residual(self, b: Block, x: Block) -> Block:
        residual, restricted = self._work[1, : len(b)], self._restricted[: len(b)]
        self._applied.residual(b, x, residual)
        self._transfer.restrict(residual, restricted)
        return restricted

    def correct(self, x: Block, correction: Block) -> None:
        self._transfer.prolong(correction, x)

    def _weigh(self) -> None:
        """Share each node among its cells, and trust their solutions less where they differ."""
        operator, both = self._operator, self._operator.zeros(2)
        operator.kernels.diagonals(operator.handle, *map(address, (*self._diagonals, *both)))
        self._layout.assemble(both)
        products, likeness = both[0] * both[1], both[0]
        np.divide(self._cells**2, products, out=likeness, where=products > 0)
        least = self._layout.comm.allreduce(likeness.min(initial=1, where=products > 0), MPI.MIN)
        damping = float(_UNLIKE + (_ALIKE - _UNLIKE) * least) * self._sweeps[0][0]
        self._weights = (
            np.sqrt(damping * likeness * (0.3 + 0.7 * likeness) * self._mirrored) / self._cells
        )
        if self._open is not None:
            self._weights *= self._open

    def _iterate(self, b: Block, x: Block, from_zero: bool) -> Block:
        operator, (_, r, change, *more) = self._operator, self._work[:, : len(b)]
        for k, (step, momentum) in enumerate(self._sweeps):
            if first := from_zero and not k:
                np.multiply(b, self._weights, out=r)
            else:
                self._applied.residual(b, x, r)
                r *= self._weights
            new = more[0] if k else x if first and not more else change
            self._layout.fill(r)
            operator.kernels.solve_cells(
                operator.handle, len(b), *map(address, (*self._modes, r, new))
            )
            self._layout.assemble(new)
            new *= self._weights
            if k:
                change *= momentum
                change += step / self._sweeps[0][0] * new
            if not first:
                x += change
            elif more:
                x[...] = change
        return x
