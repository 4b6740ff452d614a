"""The V-cycle's levels on a box."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Block
from ..compiled import address
from ..multigrid import JACOBI_BOUND, jacobi_weights, v_cycle
from .grid import Grid, Operator, Transfer

_BATCH = 1_100_000  # numbers that go through a cycle together, which spreads Python's cost


@lru_cache
def _chebyshev(degree: int) -> tuple[tuple[float, float], ...]:
    """Step and momentum of each sweep. Degree 1 is the damped Jacobi step."""
    if degree == 1:
        return ((1.0, 0.0),)
    low = JACOBI_BOUND / (1.5 * degree**2)
    centre, radius = (JACOBI_BOUND + low) / 2, (JACOBI_BOUND - low) / 2
    sweeps, ratio = [(1 / centre, 0.0)], radius / centre
    for _ in range(degree - 1):
        before, ratio = ratio, 1 / (2 * centre / radius - ratio)
        sweeps.append((2 * ratio / radius, ratio * before))
    return tuple(sweeps)


class StencilLevel:
    """A level that smooths with `degree` Chebyshev-accelerated Jacobi sweeps.

    It owns its work arrays: what a method returns lasts until the next cycle.
    """

    def __init__(
        self, grid: Grid, coarser: Grid | None, dtype: type, degree: int, vectors: int
    ) -> None:
        self._operator = operator = Operator(grid, 0.0, dtype)
        self._layout, self._sweeps = grid.layout, _chebyshev(degree)
        absolute, sums = operator.zeros(2)
        absolute += 1
        operator.kernels.row_sums(operator.handle, address(absolute), address(sums))
        self._weights = jacobi_weights(absolute, sums)
        self._first_weights = self._sweeps[0][0] * self._weights
        self._work = [operator.zeros(vectors) for _ in range(min(degree + 1, 3))]
        if coarser is not None:
            self._transfer = Transfer(grid, coarser, dtype)
            self._restricted: Block = np.empty((vectors, coarser.layout.size), dtype)

    def relax(self, b: Block) -> Block:
        x = np.multiply(b, self._first_weights, out=self._work[0][: len(b)])
        if len(self._sweeps) > 1:
            self._work[-1][: len(b)] = 0
        return self._iterate(b, x, self._sweeps[1:])

    def smooth(self, b: Block, x: Block) -> Block:
        return self._iterate(b, x, self._sweeps)

    def coarse_residual(self, b: Block, x: Block) -> Block:
        operator, residual = self._operator, self._work[1][: len(b)]
        self._layout.fill(x)
        self._layout.unfill(residual)
        operator.kernels.residual(
            operator.handle, len(b), address(b), address(x), address(residual)
        )
        self._transfer.restrict(residual, self._restricted[: len(b)])
        return self._restricted[: len(b)]

    def correct(self, x: Block, correction: Block) -> None:
        self._transfer.prolong(correction, x)

    def _iterate(self, b: Block, x: Block, sweeps: tuple[tuple[float, float], ...]) -> Block:
        """Sweep from x. It and the result are in the first work array, x's past in the last."""
        operator, work = self._operator, self._work
        right, weights = address(b), address(self._weights)
        for step, momentum in sweeps:
            self._layout.fill(x)
            start, previous = address(x), address(work[-1] if momentum else x)
            work.append(work.pop(0))
            x = work[0][: len(b)]
            operator.kernels.smooth(
                operator.handle, len(b), right, start, weights, previous, step, momentum, address(x)
            )
        return x


def _averaged(values: Array, shape: tuple[int, ...]) -> Array:
    """Cell averages on a grid with fewer cells, which need not be nested."""
    for axis, (n, m) in enumerate(zip(values.shape, shape, strict=True)):
        values = values.swapaxes(0, axis)
        if n == 2 * m:
            values = (values[::2] + values[1::2]) / 2
        elif n != m:
            # A coarse cell is less than two fine ones wide, so it meets at most three.
            edges = np.arange(m + 1) * n / m
            fine = edges[:-1].astype(int) + np.arange(3)[:, None]
            shares = (np.minimum(fine + 1, edges[1:]) - np.maximum(fine, edges[:-1])).clip(0)
            values = np.einsum("km,km...->m...", shares * m / n, values[fine.clip(max=n - 1)])
        values = values.swapaxes(0, axis)
    return values


def _coarsened(grid: Grid) -> Grid | None:
    """The next grid below the ε-level, or None if smoothing alone copes with this one."""
    cells, sides = grid.cells, grid.sides
    shortest = min((side for side, n in zip(sides, cells, strict=True) if n > 2), default=None)
    if shortest is None or grid.values.min() * shortest**2 > 1:
        return None
    # Point smoothers leave errors rough along the long sides of a cell, so those must wait.
    shape = tuple(
        (n + 1) // 2 if n > 2 and side < 1.5 * shortest else n
        for side, n in zip(sides, cells, strict=True)
    )
    spacing = tuple(side * n / m for side, n, m in zip(sides, cells, shape, strict=True))
    return Grid(_averaged(grid.values, shape), spacing, 0, grid.periodic, MPI.COMM_SELF)


class StencilCycle:
    """One V-cycle for A − shift·M, applied to a block.

    With `local` it is the paper's cycle. Otherwise it works in single precision, smooths harder on
    the ε-level, and goes on below it with the averaged potential. Both are symmetric and positive
    definite for every shift, since they only ever smooth.
    """

    def __init__(self, grid: Grid, shift: float, local: bool) -> None:
        # In units of the fine cell, single precision suffices whatever the user's units are.
        unit = min(grid.sides)
        self._scale = unit ** (2 - grid.values.ndim)
        spacing = tuple(side / unit for side in grid.spacing)
        grid = replace(grid, values=(grid.values - shift) * unit**2, spacing=spacing)
        grids = [replace(grid, refinements=r) for r in range(grid.refinements, -1, -1)]
        grids = [each for each in grids if min(each.layout.shape) > 2]
        degrees = [1] * len(grids)
        if not local:
            # Jacobi smooths stretched cells poorly, and more sweeps make up for it. Too
            # many would overflow on the negative part of a shifted operator.
            degrees = [min(math.ceil(max(grid.sides) / 1.3), 6)] * len(grids)
            degrees[-1] = max(degrees[-1], 3 if len(grids) > 1 else 2)
            while grids[-1].refinements == 0 and (coarser := _coarsened(grids[-1])):
                grids.append(coarser)
                degrees.append(2)
        dtype = np.float64 if local else np.float32
        self._layout = grids[0].layout
        self._batch = min(max(_BATCH // math.prod(grid.cells), 1), 8)
        self._levels = [
            StencilLevel(fine, coarse, dtype, degree, self._batch)
            for fine, coarse, degree in zip(grids, [*grids[1:], None], degrees, strict=True)
        ]
        self._right = np.empty((self._batch, self._layout.size), dtype)

    def __call__(self, b: Block, out: Block | None = None) -> Block:
        """The cycle applied to each row of b, which single precision must be able to hold."""
        out = np.empty_like(b) if out is None else out
        for first in range(0, len(b), self._batch):
            rows = slice(first, min(first + self._batch, len(b)))
            right = self._right[: rows.stop - first]
            right[...] = b[rows]
            np.multiply(v_cycle(self._levels, right), np.float64(self._scale), out=out[rows])
        self._layout.unfill(out)
        return out
