"""The steps of the global iteration: LOBPCG on the wanted states and a few guards above them.

The guards' distance from the wanted states bounds the errors. Each step takes an `Iterate` and
returns the next one. The two share one block of vectors, as a copy would double the memory.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fdloc import margins
from fdloc.linalg.factor import affordable_after
from fdloc.linalg.lobpcg import Lobpcg, residual_target
from fdloc.linalg.pencil import random_block
from fdloc.operators.system import GlobalSystem, SingleSystem
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.eigen.shifts import ShiftedInverse, following, shows_narrow_band
from fdloc.solvers.eigen.solution import Task

SMALL = 20_000
"""The number of unknowns up to which a step is so cheap that saving on it does not pay."""

_MAX_STEPS = 2000
_REVIEW = 15  # steps between two looks at the rate of convergence
_STALLS = 20  # looks in a row that show no progress, after which the iteration gives up
_DIRECT_STALLS = 3  # such looks, if the preconditioner is a factorization
_SETTLED = 0.03  # a coarse Ritz value has settled if a step moves it by this share of its gap
_SETTLING_STEPS = 60
_FLOOR = 10  # times the rounding of a vector: the most that a wide block's rounding adds up to


@dataclass(frozen=True, eq=False)
class Iterate:
    """A block of Ritz pairs on its way to a task's states.

    Attributes
    ----------
    seeds
        Gives a new seed for each draw of noise.
    steps
        The number of steps taken on this mesh.
    coarse
        Whether the mesh is a coarser one, which only supplies a start.
    """

    system: GlobalSystem
    task: Task
    block: Lobpcg
    inverse: ShiftedInverse
    seeds: Iterator[int]
    steps: int = 0
    coarse: bool = False

    @property
    def stage(self) -> str:
        """The name of the iterate's steps in a result's history."""
        if self.coarse:
            return "coarse"
        return "direct" if self.inverse.direct else "global"


def widest(task: Task) -> int:
    """The number of pairs beyond which a block is not widened."""
    return 2 * task.count + 100


def aimed(iterate: Iterate, first: int) -> Iterate:
    """The iterate with a preconditioner that suits pair `first` and those above it."""
    system = iterate.system
    scale = iterate.task.scale
    inverse = following(iterate.inverse, system, iterate.block, scale, first, iterate.steps)
    return replace(iterate, inverse=inverse)


def step(iterate: Iterate, unconverged: Array, active: Array) -> Iterate:
    """One step on the pairs that the mask `active` marks, aimed at the lowest unconverged one."""
    iterate = aimed(iterate, int(unconverged.argmax()))
    iterate.block.step(iterate.inverse.best, active)
    values = iterate.block.values
    iterate.task.record(iterate.stage, values, len(values))
    steps = iterate.steps + 1
    inverse = iterate.inverse
    if not inverse.narrow and shows_narrow_band(values, iterate.system.floor, steps):
        inverse = replace(inverse, narrow=True)
    return replace(iterate, inverse=inverse, steps=steps)


def settle(iterate: Iterate) -> Iterate:
    """Iterate until the Ritz values are good enough to start a finer mesh from."""
    block = iterate.block
    count = iterate.task.count
    watched = count + (len(block.values) - count + 1) // 2
    # A narrow band looks settled long before it is, and a small mesh is the place to find out.
    share = _SETTLED / 30 if iterate.system.unknowns < SMALL else _SETTLED
    moving = np.ones(len(block.values), bool)
    for _ in range(_SETTLING_STEPS):
        before = block.values
        iterate = step(iterate, moving, moving)
        fall = before - block.values
        gap = block.values[-1] - np.minimum(block.values, block.values[count - 1])
        if (fall < share * gap)[:watched].all():
            break
        moving = fall >= 0.1 * share * gap
    block.refresh(keep_directions=False)  # which is dearer on the finer mesh
    return iterate


def converge(iterate: Iterate) -> tuple[Iterate, bool]:
    """Iterate until every residual meets its target. With False if that is out of reach."""
    block = iterate.block
    progress = _Progress()
    while iterate.steps < _MAX_STEPS:
        excess = block.residuals / targets(iterate)
        if excess.max() <= 1:
            if block.orthogonal:
                return iterate, True
            block.refresh(keep_directions=False)
            continue
        if iterate.steps % _REVIEW == 0:
            iterate, progress = _review(iterate, progress, excess.max())
            if progress.stalls > (_DIRECT_STALLS if iterate.inverse.direct else _STALLS):
                break
            excess = block.residuals / targets(iterate)
        # Pairs that are nearly there stay active, or the others' steps would undo them.
        iterate = step(iterate, excess > 1, excess > 0.5)
    return iterate, False


def converge_in_single(iterate: Iterate, system: SingleSystem) -> tuple[Iterate, bool]:
    """Iterate as far as the single-precision `system` allows. With False at the first stall."""
    block = iterate.block
    progress = _Progress()
    spent: list[int] = []  # pairs that have stopped gaining near their rounding error

    def excesses() -> Array:
        least = np.full(len(block.values), 1.5)
        least[[k for k in spent if k < len(least)]] = 2 * _FLOOR
        least *= system.rounding(block.values)
        return block.residuals / np.maximum(0.97 * targets(iterate), least)

    while iterate.steps < _MAX_STEPS:
        excess = excesses()
        if excess.max() <= 1:
            return iterate, True
        if iterate.steps % _REVIEW == 0:
            iterate, progress = _review(iterate, progress, excess.max())
            if progress.stalls or iterate.inverse.direct:
                break
            excess = excesses()
        active = excess > 0.5
        before = block.residuals.copy()
        iterate = step(iterate, excess > 1, active)
        if len(block.residuals) == len(before):
            low = block.residuals < _FLOOR * system.rounding(block.values)
            spent += np.flatnonzero(active & low & (block.residuals > 0.7 * before)).tolist()
    return iterate, False


def working_tolerance(iterate: Iterate) -> float:
    """The task's tolerance, or a tighter one if that cannot tell the states from noise."""
    task = iterate.task
    highest = iterate.block.values[-1]
    resolving = margins.LOOSEST_ERROR * min((highest - task.floor) / task.scale(highest), 1)
    return min(task.tol, max(float(resolving), 1e-10))


def targets(iterate: Iterate) -> Array:
    """The residual norm at which each pair of the block counts as converged."""
    task = iterate.task
    values = iterate.block.values
    scale = task.scale(values)
    top = values[task.count - 1]
    if len(values) == iterate.system.unknowns:
        next_unknown = values[-1] + scale[-1]
    else:
        next_unknown = top + margins.TRUSTED_GAP * (values[-1] - top)
    widest_gap = scale
    if iterate.steps >= _REVIEW:
        # Rounding can keep the residual of a zero eigenvalue far above its scale, but not its gap.
        widest_gap = np.where(scale <= task.scale.least, scale[-1], scale)
    gaps = np.minimum(next_unknown - values, widest_gap)
    wanted = residual_target(working_tolerance(iterate), scale, gaps)[: task.count]
    # A guard only has to show that it is not on its way down to the wanted states.
    guards = np.maximum(margins.GUARD_RESIDUAL * (values[task.count :] - top), wanted[-1])
    return np.concatenate([wanted, guards])


def noise(system: GlobalSystem, inverse: ShiftedInverse, vectors: int, seed: int) -> Block:
    """Random functions, smoothed unless that could make them dependent."""
    x = random_block(system, vectors, seed)
    if inverse.plain is None or inverse.direct or 8 * vectors > system.unknowns:
        return x
    return inverse.plain(x, out=x)


@dataclass(frozen=True)
class _Progress:
    """The least excess of the residuals over their targets so far, and the stalls in a row."""

    best: float = math.inf
    stalls: int = 0


def _review(iterate: Iterate, last: _Progress, excess: float) -> tuple[Iterate, _Progress]:
    """Look at the rate of convergence, and if it is slow, try a remedy."""
    gain = math.log(last.best / excess)
    best = min(last.best, excess)
    remaining = _REVIEW * math.log(best) / gain if gain > 0 else math.inf
    if remaining > 3 * _REVIEW and iterate.steps >= 2 * _REVIEW:
        remedied = _remedied(iterate, remaining)
        if remedied is not None:
            return remedied, _Progress(best)
    return iterate, _Progress(best, last.stalls + 1 if gain < 0.2 else 0)


def _remedied(iterate: Iterate, remaining: float) -> Iterate | None:
    """Turn to a factorization, or widen a block that ends inside a cluster. None if neither helps.

    `remaining` is the number of steps that the present rate would still take.
    """
    system = iterate.system
    inverse = iterate.inverse
    if not inverse.direct and max(remaining, iterate.steps) > affordable_after(system):
        return replace(iterate, inverse=ShiftedInverse(direct=True, narrow=inverse.narrow))
    values = iterate.block.values
    count = iterate.task.count
    in_cluster = values[-1] - values[count - 1] < 0.05 * (values[-1] - values[0])
    extra = min(len(values) - count + 2, system.unknowns - len(values))
    if not in_cluster or extra <= 0 or len(values) >= widest(iterate.task):
        return None
    iterate.block.widen(noise(system, inverse, extra, next(iterate.seeds)))
    return iterate
