"""A coarse-space correction to the preconditioner, for the states of a narrow band.

Such states are the lowest state φ times slowly varying amplitudes θ, and no coarse grid holds these
products. For v = φθ, the form of A − σM is ∫φ²(a|∇θ|² + (λ₁ − σ)ρθ²). That is a form of the usual
kind for θ, with the diffusion φ²a and the potential (λ₁ − σ)φ²ρ, so a coarse grid's cycle serves.
"""

import numpy as np
from mpi4py import MPI

from fdloc.geometry.windows import cut
from fdloc.linalg.pencil import Preconditioner
from fdloc.operators.stencil.cycle import StencilCycle, averaged
from fdloc.operators.stencil.grid import Grid, GridCoefficient
from fdloc.operators.stencil.linear import Transfer
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array, Block

_COARSENINGS = 2  # from the ε-cells to the cells of the amplitudes
_FAINTEST = 1e-4  # the least φ² on a cell, over the largest: it bounds the coarse grid's contrast


def _amplitude_grid(fine: Grid, subdomain: BoxSubdomain, squares: Array, gap: float) -> Grid:
    """The coarse grid with the form for θ, from the mean of φ² on each ε-cell."""
    medium = subdomain.medium
    diffusion = medium.stretch * squares * cut(medium.diffusion.typical, subdomain.window)
    weight = squares * cut(medium.weight.typical, subdomain.window)
    for _ in range(_COARSENINGS):
        shape = tuple((n + 1) // 2 if n > 2 else n for n in diffusion.shape)
        diffusion = averaged(diffusion, shape)
        weight = averaged(weight, shape)
    axes = zip(fine.spacing, fine.shape, diffusion.shape, strict=True)
    return Grid(
        potential=GridCoefficient(gap * weight),
        diffusion=GridCoefficient(diffusion),
        spacing=tuple(side * cells / coarse_cells for side, cells, coarse_cells in axes),
        periodic=fine.periodic,
        # φ already meets the boundary conditions, so θ is free at every wall.
        natural=tuple((not wraps, not wraps) for wraps in fine.periodic),
        comm=MPI.COMM_SELF,
    )


def with_band(
    fine_grid: Grid,
    cycle: Preconditioner,
    subdomain: BoxSubdomain,
    lowest: Array,
    squares: Array,
    gap: float,
) -> Preconditioner:
    """Add the coarse-space correction to the cycle on a subdomain's Q1 grid.

    `lowest` holds the nodal values of φ, and `squares` the mean of φ² on each ε-cell. `gap` is
    λ₁ − σ for the cycle's shift σ.
    """
    peak = squares.max()
    state = lowest / float(peak) ** 0.5
    grid = _amplitude_grid(fine_grid, subdomain, np.maximum(squares / peak, _FAINTEST), gap)
    coarse_cycle = StencilCycle(grid, 0.0, float(grid.diffusion.values.max()), local=False)
    transfer = Transfer(fine_grid, grid, lowest.dtype.type)

    def precondition(b: Block, out: Block | None = None) -> Block:
        fine = b * state
        coarse = np.empty((len(b), grid.layout.size), b.dtype)
        transfer.restrict(fine, coarse)
        grid.layout.clear(coarse)
        amplitudes = coarse_cycle(coarse, out=coarse)
        fine[...] = 0
        transfer.prolong(amplitudes, fine)
        fine *= state
        out = cycle(b, out)
        out += fine
        return out

    return precondition
