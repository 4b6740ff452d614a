"""The global route, for states that do not localize and for problems without a lattice.

LOBPCG starts from the solution on coarser meshes. Its preconditioner is the shifted multigrid
cycle, until the rate of convergence shows that a sparse factorization would be cheaper.
"""

import math
from itertools import count as naturals

import numpy as np

from ..arrays import Array, Block
from ..factor import Factor, affordable_after
from ..lobpcg import Lobpcg, reserve, residual_target
from ..probe import Undecided, state_below
from ..system import Preconditioner, System, dots, random_block
from .inertia import missing_states
from .solution import Solution, Task

_MAX_STEPS = 2000
_REVIEW = 15  # steps between two looks at the rate of convergence
_SETTLED = 0.03  # a coarse Ritz value has settled if a step moves it by this share of its gap


def solve_extended(system: System, task: Task, start: Block | None = None) -> Solution:
    """The lowest states over the whole domain. A `start` may lack some of them."""
    iteration = _Iteration(system, task, start, "global")
    converged = iteration.converge() and (iteration.unbiased or iteration.complete())
    block = iteration.block
    if not block.fresh:
        block.measure()
    order = np.argsort(block.values[: task.count], kind="stable")
    fields = system.fields(block.x[order])
    return Solution(block.values[order], block.residuals[order], fields, iteration.stage, converged)


class _Iteration:
    """LOBPCG on the wanted states and a few guards above them, whose distance bounds the errors."""

    def __init__(self, system: System, task: Task, start: Block | None, stage: str) -> None:
        self._system, self._task, self.stage = system, task, stage
        self._seeds, self._steps, self._shift = naturals(), 0, -math.inf
        self._precondition: Preconditioner
        width = min(task.count + math.ceil(0.2 * task.count + 1.5), system.unknowns)
        reserve(system, width)
        self._widest = 2 * task.count + 100
        values = None
        if start is None:
            start, values = self._nested_start(width)
        self.unbiased = start is None
        """Whether the block began as noise, so that it cannot have overlooked a state."""
        if start is None:
            self._shift, self._precondition = system.floor, system.preconditioner(system.floor)
            start = self._noise(width)
        self.block = Lobpcg(system, start, values)
        while (lacking := width - len(self.block.values)) > 0:
            self._widen(random_block(system, lacking, next(self._seeds)))

    def converge(self) -> bool:
        """Iterate until every residual meets its target. False if that is out of reach."""
        best, stalls, orthogonal = math.inf, 0, False
        while self._steps < _MAX_STEPS:
            excess = self.block.residuals / self._targets()
            if excess.max() <= 1:
                if orthogonal:
                    return True
                self.block.refresh(keep_directions=False)
                orthogonal = True
                continue
            if self._steps % _REVIEW == 0:
                progress, best = math.log(best / excess.max()), min(best, excess.max())
                remaining = _REVIEW * math.log(best) / progress if progress > 0 else math.inf
                stalls = stalls + 1 if progress < 0.2 else 0
                if stalls > (3 if self.stage == "direct" else 20):
                    return False
                if remaining > 3 * _REVIEW and self._steps >= 2 * _REVIEW:
                    stalls *= not self._accelerate(remaining)
                    excess = self.block.residuals / self._targets()
            # Pairs that are nearly there stay active, or the others' steps would undo them.
            self._step(excess > 1, excess > 0.5)
            orthogonal = False
        return False

    def complete(self) -> bool:
        """Take in states that the start lacked, as in narrow wells that coarse meshes underrate."""
        while len(values := self.block.values) < self._system.unknowns:
            try:
                missed = self._missed()
            except Undecided:
                return False
            self._task.record("probe", values, len(values) + len(missed))
            if not len(missed):
                break
            self._widen(missed)
            if not len(values) < len(self.block.values) < self._widest or not self.converge():
                return False
        return True

    def _missed(self) -> Block:
        """Vectors that lead to lower states than the block has, if there are any."""
        system, task, values = self._system, self._task, self.block.values
        if self.stage == "direct":  # the probe needs a definite preconditioner, and this is surer
            return self._noise(min(abs(missing_states(system, task, values[: task.count])), 10))
        top = values[task.count - 1]
        self._update_shift(task.count - 1)
        # A rough guard may hold a part of a missed state, and lifting it would hide that.
        exact = self.block.residuals <= self._targets()[task.count - 1]
        exact[: task.count] = True
        lifted = system.apply(self.block.x[exact])[1]
        lifted *= np.sqrt(2 * values[-1] - min(self._shift, top) - values[exact, None])
        energy = top - 0.5 * task.tol * task.scale(top)
        missed = state_below(system, self._precondition, energy, lifted, next(self._seeds))
        return np.empty((0, system.size)) if missed is None else missed[None]

    def _nested_start(self, width: int) -> tuple[Block | None, Array | None]:
        """The Ritz pairs of the next coarser mesh, once they have settled."""
        coarser = self._system.coarser()
        if coarser is None or coarser.unknowns < max(2000, 20 * width):
            return None, None
        iteration = _Iteration(coarser, self._task, None, "coarse")
        moving = np.ones(width, bool)
        for _ in range(60):
            before = iteration.block.values
            iteration._step(moving, moving)
            values = iteration.block.values
            gap = np.maximum(values[-1] - values, values[-1] - values[self._task.count - 1])
            if (before - values < _SETTLED * gap)[
                : self._task.count + (width - self._task.count + 1) // 2
            ].all():
                break
            moving = before - values >= 0.1 * _SETTLED * gap
        return self._system.prolong(coarser, iteration.block.x), values

    def _step(self, unconverged: Array, active: Array) -> None:
        self._update_shift(int(unconverged.argmax()))
        self.block.step(self._precondition, active)
        self._steps += 1
        self._task.record(self.stage, self.block.values, len(self.block.values))

    def _targets(self) -> Array:
        task, values = self._task, self.block.values
        top, scale = values[task.count - 1], task.scale(values)
        whole = len(values) == self._system.unknowns
        ceiling = values[-1] + scale[-1] if whole else top + 0.7 * (values[-1] - top)
        targets = residual_target(task.tol, scale, np.minimum(ceiling - values, scale))
        # A guard only has to show that it is not on its way down to the wanted states.
        guards = np.maximum(0.3 * (values - top), targets[task.count - 1])
        return np.where(np.arange(len(values)) < task.count, targets, guards)

    def _update_shift(self, first: int) -> None:
        """Keep the shift a little below the state `first`, the lowest that is still worked on."""
        system, values = self._system, self.block.values
        height = values[first] - system.floor
        distance = max(0.3 * (values[-1] - values[first]), 1e-12 * self._task.scale(values[first]))
        if self.stage != "direct":  # while the residual is large, the Ritz value may yet fall
            distance = max(distance, min(self.block.residuals[first], 0.02 * height))
        shift = max(values[first] - distance, system.floor - self._task.scale.least)
        reach = values[-1] - shift
        if self.stage == "direct":
            if not values[first] - 8 * reach < self._shift < values[first]:
                self._factorize(shift, float(distance))
        elif not shift - 0.5 * reach < self._shift < shift + 0.2 * reach:
            self._shift, self._precondition = (
                shift,
                system.preconditioner(shift, self._filling(shift)),
            )

    def _filling(self, shift: float) -> Array | None:
        """A potential that fills the wells of states below the shift, which a cycle inflates."""
        filling = None
        for value, x in zip(self.block.values, self.block.x, strict=True):
            if value < shift:
                density = x[None] ** 2
                # To first order this lifts the state as far above the shift as it lay below.
                density *= (
                    2
                    * (shift - value)
                    / dots(self._system, density, density * self._system.lumped_mass)
                )
                filling = density[0] if filling is None else np.maximum(filling, density[0])
        return filling

    def _accelerate(self, remaining: float) -> bool:
        """Turn to a factorization, or widen a block that ends inside a cluster. True if it did."""
        values, count, system = self.block.values, self._task.count, self._system
        if self.stage != "direct" and max(remaining, self._steps) > affordable_after(system):
            self.stage, self._shift = "direct", -math.inf
            return True
        if values[-1] - values[count - 1] < 0.05 * (values[-1] - values[0]):
            extra = min(len(values) - count + 2, system.unknowns - len(values))
            if extra > 0 and len(values) < self._widest:
                self._widen(self._noise(extra))
                return True
        return False

    def _factorize(self, shift: float, step: float) -> None:
        """Factorize at `shift`, or lower if the inertia shows states that the block lacks."""
        while (factor := Factor(self._system, shift)).below > np.sum(self.block.values < shift):
            shift, step = shift - 4 * step, 8 * step
        self._shift, self._precondition = shift, factor

    def _widen(self, vectors: Block) -> None:
        reserve(self._system, len(self.block.values) + len(vectors))
        start = np.vstack([self.block.x, vectors])
        del self.block
        self.block = Lobpcg(self._system, start)

    def _noise(self, vectors: int) -> Block:
        """Random functions, smoothed unless that could make them dependent."""
        x = random_block(self._system, vectors, next(self._seeds))
        rough = self.stage == "direct" or 8 * vectors > self._system.unknowns
        return x if rough else self._precondition(x, out=x)
