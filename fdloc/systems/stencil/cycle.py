"""The V-cycle's levels on a box."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from fdloc.linalg.multigrid import JACOBI_BOUND, jacobi_weights, v_cycle
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address
from fdloc.systems.stencil.grid import ONE, Grid, Part
from fdloc.systems.stencil.linear import Operator, Transfer
from fdloc.systems.stencil.schwarz import SchwarzLevel

_BATCH = 300_000  # numbers in a cycle at once: more spread the cost of calls, fewer stay in cache
_FEW = 8  # cells along an axis, with which smoothing alone copes
_SOFT_WALL = 4  # over ε²: a hard wall below the ε-level, where a higher one would only get wider
_SHARED = 3_000  # cells, up to which each rank holds a whole level below ε


@lru_cache
def _chebyshev(degree: int, reach: float = 1.5) -> tuple[tuple[float, float], ...]:
    """Step and momentum of each sweep. Degree 1 is the damped Jacobi step.

    They damp the spectrum down to its top over reach·degree², by cosh(2/√reach).
    """
    if degree == 1:
        return ((1.0, 0.0),)
    low = JACOBI_BOUND / (reach * degree**2)
    centre, radius = (JACOBI_BOUND + low) / 2, (JACOBI_BOUND - low) / 2
    sweeps, ratio = [(1 / centre, 0.0)], radius / centre
    for _ in range(degree - 1):
        before, ratio = ratio, 1 / (2 * centre / radius - ratio)
        sweeps.append((2 * ratio / radius, ratio * before))
    return tuple(sweeps)


class StencilLevel:
    """A level of degree 1, which smooths in Jacobi `sweeps` with a step and a momentum each.

    A right-hand side comes with its halo. So the first sweep and the correction can update the halo
    of x without a message.
    """

    def __init__(
        self, grid: Grid, coarser: Grid | None, dtype: type, sweeps: Sequence[tuple[float, float]]
    ) -> None:
        self._operator = operator = Operator(grid, dtype)
        self._layout, self._sweeps = grid.layout, sweeps
        self._weights, self._open = operator.zeros(1), grid.open
        # Down to the ε-level, the coarser grids' functions vanish on the walls by themselves.
        self._leaks = self._open is not None and grid.refinements == 0
        self._weigh()
        self._scaling, self._padded = address(self._weights), grid.layout.fills
        self._stale = False  # whether the halo of x is out of date
        self._coarse_size = 0 if coarser is None else coarser.layout.size
        if coarser is not None:
            self._transfer = Transfer(grid, coarser, dtype)

    def reserve(self, vectors: int) -> None:
        """Take new work arrays for so many vectors."""
        arrays, dtype = min(len(self._sweeps) + 1, 3), self._operator.dtype
        self._work: list[Block] = list(np.zeros((arrays, vectors, self._layout.size), dtype))
        # On a window the calls cost more than the sweeps, so the addresses are kept at hand.
        self._places = [*map(address, self._work)]
        self._restricted: Block = np.empty((vectors, self._coarse_size), dtype)

    def load(self, potential: Part) -> None:
        """Take this potential."""
        self._operator.load(potential)
        self._weigh()

    def constant(self) -> Block:
        """1 on the unknowns, as an x for `smooth`."""
        self._stale = False
        return np.sign(self._weights, out=self._work[0][:1])

    def relax(self, b: Block) -> Block:
        x = self._work[0][: len(b)]
        np.multiply(b, self._weights, x)
        self._stale = False
        return self._iterate(b, x, 1) if len(self._sweeps) > 1 else x

    def smooth(self, b: Block, x: Block) -> Block:
        return self._iterate(b, x, 0)

    def coarse_residual(self, b: Block, x: Block) -> Block:
        residual, restricted = self._work[1][: len(b)], self._restricted[: len(b)]
        if self._padded:
            self._layout.unfill(residual)
            self._fill(x)
        operator = self._operator
        operator.kernels.residual(operator.handle, len(b), address(b), *self._places[:2])
        if self._leaks:
            residual *= self._open
        self._transfer.restrict(residual, restricted)
        return restricted

    def correct(self, x: Block, correction: Block) -> None:
        self._transfer.prolong(correction, x)
        if self._leaks:
            x *= self._open
        self._stale = self._leaks or len(self._layout.shape) == 1

    def _weigh(self) -> None:
        operator, weights = self._operator, self._weights
        absolute = np.full_like(weights, np.inf)  # so that the weights of the padding are zero
        operator.kernels.row_sums(operator.handle, address(absolute), address(weights))
        np.multiply(jacobi_weights(absolute, weights), self._sweeps[0][0], out=weights)
        if self._open is not None:
            weights *= self._open
        self._layout.exchange(weights)

    def _iterate(self, b: Block, x: Block, done: int) -> Block:
        """The sweeps after the first `done`, which started from zero.

        x and the result are in the first work array, and x's past is in the last.
        """
        work, places, first, count = self._work, self._places, self._sweeps[0][0], len(b)
        smooth, fixed = self._operator.kernels.smooth, (self._operator.handle, count, address(b))
        for k, (step, momentum) in enumerate(self._sweeps[done:]):
            if self._padded:
                self._fill(work[0][:count])
            previous, past = (places[-1], momentum) if k else (places[0], 0.0)
            smooth(
                *fixed, places[0], self._scaling, previous, step / first, momentum, past, places[1]
            )
            work.append(work.pop(0))
            places.append(places.pop(0))
            self._stale = True
        return work[0][:count]

    def _fill(self, x: Block) -> None:
        if self._stale:
            self._layout.exchange(x)
        self._layout.wrap(x)


def averaged(values: Array, shape: tuple[int, ...]) -> Array:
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
    if shortest is None or max(cells) <= _FEW:
        return None
    diffusion = grid.means(grid.diffusion)
    values = grid.means(grid.potential, wall=_SOFT_WALL / shortest**2)
    if values.min() * shortest**2 > diffusion.max():
        return None
    # Point smoothers leave errors rough along the long sides of a cell, so those must wait.
    shape = tuple(
        (n + 1) // 2 if n > 2 and side < 1.5 * shortest else n
        for side, n in zip(sides, cells, strict=True)
    )
    spacing = tuple(side * n / m for side, n, m in zip(sides, cells, shape, strict=True))
    # Slabs stay while they keep their cuts, and are worth their messages.
    ranks = grid.comm.size
    shared = shape[0] % ranks == 0 and cells[0] % shape[0] == 0 and shape[0] >= 2 * ranks
    comm = grid.comm if shared and math.prod(shape) > _SHARED else MPI.COMM_SELF
    parts = [Part(averaged(each, shape) if each.ndim else each) for each in (values, diffusion)]
    return Grid(parts[0], spacing, 0, grid.periodic, grid.natural, comm, parts[1])


def _shifted(grid: Grid, shift: float, usual: float) -> Grid:
    """A − shift·M in units of the fine cell and a usual a, where single precision suffices."""
    unit = min(grid.sides)
    spacing = tuple(side / unit for side in grid.spacing)
    potential = (grid.potential + grid.weight.scaled(-shift)).scaled(unit**2 / usual)
    diffusion = grid.diffusion.scaled(1 / usual)
    return replace(grid, potential=potential, diffusion=diffusion, weight=ONE, spacing=spacing)


def _level(
    grid: Grid, coarser: Grid | None, dtype: type, sweeps: Sequence[tuple[float, float]]
) -> StencilLevel | SchwarzLevel:
    return (StencilLevel if grid.degree == 1 else SchwarzLevel)(grid, coarser, dtype, sweeps)


def smoothed_constant(grid: Grid, shift: float, usual: float, sweeps: int, damping: float) -> Block:
    """What the smoother for (A − shift·M)x = 0 leaves of x = 1. `usual` is a usual value of a.

    It damps all but the lowest part of the positive spectrum by a factor, and amplifies the rest.
    """
    steps = _chebyshev(sweeps, (2 / math.acosh(damping)) ** 2)
    level = _level(grid := _shifted(grid, shift, usual), None, np.float32, steps)
    if isinstance(level, SchwarzLevel) and any(part.formulas for part in grid.parts):
        level.use_formulas(grid)
    level.reserve(1)
    return level.smooth(np.zeros((1, grid.layout.size), np.float32), level.constant())


def _hierarchy(grid: Grid, shift: float, usual: float, local: bool) -> tuple[list[Grid], list[int]]:
    """The grids of a cycle, finest first, and the degree of each one's smoother."""
    grids = [_shifted(grid, shift, usual)]
    while grids[-1].coarsens:
        grids.append(grids[-1].coarser())
    if local:
        return grids, [1] * len(grids)
    # Jacobi smooths stretched cells poorly, and more sweeps make up for it. Too many would overflow
    # on the negative part of a shifted operator.
    degrees = [min(math.ceil(max(grids[0].sides) / 1.3), 6)] * len(grids)
    degrees[-1] = max(degrees[-1], 3 if len(grids) > 1 else 2)
    while (grids[-1].degree, grids[-1].refinements) == (1, 0) and (
        coarser := _coarsened(grids[-1])
    ):
        grids.append(coarser)
        degrees.append(2 if max(coarser.cells) > _FEW else 3)
    return grids, degrees


class StencilCycle:
    """One V-cycle for A − shift·M, applied to a block. `diffusion` is a usual a.

    With `local` it is the paper's cycle. Otherwise it works in single precision, smooths harder on
    the ε-level, and goes on below it with the averaged potential. Both are symmetric and positive
    definite for every shift, since they only ever smooth.
    """

    def __init__(self, grid: Grid, shift: float, diffusion: float, local: bool) -> None:
        self._local, self._dtype = local, np.float64 if local else np.float32
        self._usual, self._scale = diffusion, min(grid.sides) ** (2 - len(grid.shape)) / diffusion
        self._batch = min(
            max(_BATCH // (math.prod(grid.cells) * grid.degree ** len(grid.shape)), 1), 8
        )
        self._layout, self._levels = grid.layout, list[StencilLevel | SchwarzLevel]()
        self.load(grid, shift)

    def load(self, grid: Grid, shift: float) -> None:
        """Become the cycle for other values on the same grid, in the same memory if possible."""
        grids, degrees = _hierarchy(grid, shift, self._usual, self._local)
        if len(grids) == len(self._levels):
            for level, each in zip(self._levels, grids, strict=True):
                level.load(each.potential)
            return
        self._right: Block = np.empty((0, self._layout.size), self._dtype)
        self._levels = [
            _level(fine, coarse, self._dtype, _chebyshev(degree))
            for fine, coarse, degree in zip(grids, [*grids[1:], None], degrees, strict=True)
        ]

    def __call__(self, b: Block, out: Block | None = None) -> Block:
        """The cycle applied to each row of b, which single precision must be able to hold."""
        out = np.empty_like(b) if out is None else out
        if (vectors := min(len(b), self._batch)) > len(self._right):
            self._right = np.empty((vectors, self._layout.size), self._dtype)
            for level in self._levels:
                level.reserve(vectors)
        for first in range(0, len(b), self._batch):
            rows = slice(first, first + self._batch)
            right = self._right[: len(b[rows])]
            right[...] = b[rows]
            self._layout.exchange(right)
            np.multiply(v_cycle(self._levels, right), out.dtype.type(self._scale), out=out[rows])
        self._layout.unfill(out)
        return out
