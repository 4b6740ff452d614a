"""The global route, for states that do not localize and for problems without a lattice.

LOBPCG starts from the solution on coarser meshes. Its preconditioner is the shifted multigrid
cycle, until the rate of convergence shows that a sparse factorization would be cheaper.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Block
from ..lobpcg import Lobpcg, reserve, residual_target
from ..system import Preconditioner, System, random_block
from .solution import Solution, Task

_MAX_STEPS = 1500
_REVIEW = 15  # steps between two looks at the rate of convergence
_COARSE_TOL = 1e-3


def solve_extended(system: System, task: Task, start: Block | None = None) -> Solution:
    """The lowest states over the whole domain. A `start` may lack some of them."""
    iteration = Iteration(system, task, start)
    converged = iteration.run() and (iteration.unbiased or iteration.complete())
    block, wanted = iteration.block, slice(task.count)
    order = np.argsort(block.values[wanted], kind="stable")
    fields = system.fields(block.x[order])
    route = "direct" if iteration.direct else "global"
    return Solution(block.values[order], block.residuals[order], fields, route, converged)


def smooth_noise(system: System, precondition: Preconditioner, vectors: int, seed: int) -> Block:
    """Random functions that favour low energies, and hold some of every state."""
    x = random_block(system, vectors, seed)
    return x if 8 * vectors > system.unknowns else precondition(x, out=x)


class Iteration:
    """LOBPCG on the wanted states and a few more, whose distance bounds the errors."""

    def __init__(
        self, system: System, task: Task, start: Block | None = None, stage: str = "global"
    ) -> None:
        self._system, self._task, self._stage = system, task, stage
        self._seed, self._steps, self.direct = 0, 0, False
        width = min(task.count + max(2, math.ceil(0.2 * task.count + 1.5)), system.unknowns)
        reserve(system, width)
        if start is None:
            start = self._nested_start(width)
        self.unbiased = start is None
        """Whether the block began as noise, so that it cannot have overlooked a state."""
        if start is None:
            self._shift = system.floor
            self._precondition = system.preconditioner(self._shift)
            start = self._noise(width)
        else:
            self._shift = -math.inf
        self.block = Lobpcg(system, start)
        while len(self.block.values) < width:
            self._update_shift(np.ones(len(self.block.values), bool))
            self._widen(random_block(system, width - len(self.block.values), self._next_seed()))

    def run(self) -> bool:
        """Iterate until every residual meets its target. False if that is out of reach."""
        reviewed, stalls, fresh = math.inf, 0, True
        while self._steps < _MAX_STEPS:
            excess = self.block.residuals / self._targets()
            if excess.max() <= 1:
                if fresh:
                    return True
                self.block.refresh()
                fresh = True
                continue
            if self._steps % _REVIEW == 0:
                progress, reviewed = math.log(reviewed / excess.max()), excess.max()
                remaining = _REVIEW * math.log(reviewed) / progress if progress > 0 else math.inf
                if remaining > 3 * _REVIEW and self._steps >= 2 * _REVIEW:
                    stalls += remaining > _MAX_STEPS
                    if stalls > 12:
                        return False
                    self._accelerate(remaining)
                    excess = self.block.residuals / self._targets()
            self._update_shift(excess > 1)
            # Pairs that are nearly there stay active, or the others' steps would undo them.
            self.block.step(self._precondition, excess > 0.5)
            self._steps, fresh = self._steps + 1, False
            self._task.record(self._stage, self.block.values, len(self.block.values))
        return False

    def complete(self) -> bool:
        """Take in the states that the start overlooked, such as narrow wells that coarse meshes
        underrate. A random function descends beside the block until it settles above it.
        """
        system, task = self._system, self._task
        while len(self.block.values) < system.unknowns:
            if self._shift == -math.inf:
                self._update_shift(np.arange(len(self.block.values)) == task.count - 1)
            top = self.block.values[task.count - 1]
            probe = Lobpcg(system, self._noise(1), (self.block.x, system.apply(self.block.x)[1]))
            slack = 0.5 * task.tol * task.scale(top)
            for _ in range(_MAX_STEPS):
                if probe.values[0] < top - slack:
                    break
                if probe.residuals[0] <= max(0.2 * (probe.values[0] - top), slack):
                    task.record("probe", self.block.values, len(self.block.values) + 1)
                    return True
                probe.step(self._precondition, np.ones(1, bool))
            else:
                return False
            self._widen(probe.x)
            if not self.run():
                return False
        return True

    def _nested_start(self, width: int) -> Block | None:
        coarser = self._system.coarser()
        if coarser is None or coarser.unknowns < max(2000, 20 * width):
            return None
        loose = replace(self._task, tol=_COARSE_TOL)
        iteration = Iteration(coarser, loose, stage="coarse")
        iteration.rough()
        return self._system.prolong(coarser, iteration.block.x)

    def rough(self) -> None:
        """Iterate until the Ritz values move by little against the block's spread."""
        for _ in range(60):
            before = self.block.values
            everything = np.ones(len(before), bool)
            self._update_shift(everything)
            self.block.step(self._precondition, everything)
            values = self.block.values
            self._task.record(self._stage, values, len(values))
            if (before - values).max() < ROUGH * (values[-1] - values[self._task.count - 1]):
                break

    def _targets(self) -> Array:
        task, values = self._task, self.block.values
        top, scale = values[task.count - 1], task.scale(values)
        whole = len(values) == self._system.unknowns
        ceiling = values[-1] + scale[-1] if whole else top + 0.7 * (values[-1] - top)
        targets = residual_target(task.tol, scale, np.minimum(ceiling - values, scale))
        # The others only have to show that they are not on their way down to the wanted ones.
        others = np.maximum(0.3 * (values - top), targets[task.count - 1])
        return np.where(np.arange(len(values)) < task.count, targets, others)

    def _update_shift(self, unconverged: Array) -> None:
        """Keep the shift a little below the lowest unconverged state."""
        values, first = self.block.values, unconverged.argmax()
        distance = max(SHIFT * (values[-1] - values[first]), 1e-12 * self._task.scale(values[first]))
        if not self.direct:
            distance = max(distance, min(self.block.residuals[first], 0.02 * (values[first] - self._system.floor)))
        shift = max(values[first] - distance, self._system.floor)
        reach = values[-1] - shift
        if self.direct:
            if values[first] - self._shift > 8 * reach or self._shift > values[first]:
                self._factorize(shift)
        elif shift - self._shift > 0.5 * reach or self._shift - shift > 0.2 * reach:
            self._shift, self._precondition = shift, self._system.preconditioner(shift)

    def _accelerate(self, remaining: float) -> None:
        """Widen a block that ends inside a cluster, or else turn to a factorization."""
        from ..factor import affordable_after

        values, count, system = self.block.values, self._task.count, self._system
        if not self.direct and max(remaining, self._steps) > affordable_after(system):
            self.direct, self._shift, self._stage = True, -math.inf, "direct"
        elif self.direct or values[-1] - values[count - 1] < 0.05 * (values[-1] - values[0]):
            extra = min(len(values) - count + 2, system.unknowns - len(values))
            if extra > 0 and len(values) < 2 * count + 100:
                self._widen(self._noise(extra))

    def _factorize(self, shift: float) -> None:
        """Factorize at `shift`, or lower if the inertia shows states that the block lacks."""
        from ..factor import Factor

        values = self.block.values
        above = values[values > shift].min()
        while True:
            factor = Factor(self._system, shift)
            if factor.below <= np.sum(values < shift):
                self._shift, self._precondition = shift, factor
                return
            shift = max(shift - 3 * (above - shift), self._system.floor - (above - shift))

    def _widen(self, vectors: Block) -> None:
        reserve(self._system, len(self.block.values) + len(vectors))
        start = np.vstack([self.block.x, vectors])
        del self.block
        self.block = Lobpcg(self._system, start)

    def _noise(self, vectors: int) -> Block:
        if self.direct:  # a factorization would leave nothing but the states next to its shift
            return random_block(self._system, vectors, self._next_seed())
        return smooth_noise(self._system, self._precondition, vectors, self._next_seed())

    def _next_seed(self) -> int:
        self._seed += 1
        return self._seed


ROUGH, SHIFT = 0.03, 0.3
