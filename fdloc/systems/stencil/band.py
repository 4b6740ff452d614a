"""A further level of the preconditioner, for the states of a narrow band.

They are the lowest state φ times slow envelopes θ, which no coarse grid holds alone. For v = φθ,
the form of A − σM is ∫φ²(a|∇θ|² + (λ₁ − σ)ρθ²), and a cycle on a coarse grid solves with that.
"""

import numpy as np
from mpi4py import MPI

from fdloc.linalg.pencil import Preconditioner
from fdloc.model.windows import cut
from fdloc.runtime.arrays import Array, Block
from fdloc.systems.stencil.cycle import StencilCycle, averaged
from fdloc.systems.stencil.grid import Grid, Part
from fdloc.systems.stencil.linear import Transfer
from fdloc.systems.stencil.system import StencilSystem

_HALVINGS = 2  # from the ε-cells to those of the envelopes
_FAINTEST = 1e-4  # of the largest φ² on a cell


def with_band(
    system: StencilSystem, cycle: Preconditioner, lowest: Array, gap: float
) -> Preconditioner:
    """A Q1 cycle plus that level, for a shift that lies `gap` below the lowest state."""
    fine, lattice, squares = system.grid, system.lattice, system.cell_means(lowest * lowest)
    state = lowest / float(squares.max()) ** 0.5
    squares = np.maximum(squares / squares.max(), _FAINTEST)
    a, rho = (
        squares * cut(each.typical, lattice.window) for each in lattice.medium.coefficients[1:]
    )
    for _ in range(_HALVINGS):
        shape = tuple((n + 1) // 2 if n > 2 else n for n in a.shape)
        a, rho = averaged(a, shape), averaged(rho, shape)
    spacing = tuple(h * n / m for h, n, m in zip(fine.spacing, fine.shape, a.shape, strict=True))
    natural = tuple((not wraps, not wraps) for wraps in fine.periodic)  # as φ has the conditions
    grid = Grid(Part(gap * rho), spacing, 0, fine.periodic, natural, MPI.COMM_SELF, Part(a))
    solve, transfer = (
        StencilCycle(grid, 0.0, float(a.max()), local=False),
        Transfer(fine, grid, system.dtype),
    )

    def precondition(b: Block, out: Block | None = None) -> Block:
        weighted, coarse = b * state, np.empty((len(b), grid.layout.size), b.dtype)
        transfer.restrict(weighted, coarse)
        grid.layout.clear(coarse)
        weighted[...] = 0
        transfer.prolong(solve(coarse, coarse), weighted)
        out = cycle(b, out)
        out += np.multiply(weighted, state, out=weighted)
        return out

    return precondition
