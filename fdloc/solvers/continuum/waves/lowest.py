"""The lowest eigenstates in plane waves, by the global iteration that elements use too."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.coefficients.scale import Scale
from fdloc.linalg.history import Step
from fdloc.linalg.pencil import Overflow
from fdloc.linalg.probe import Undecided, state_below
from fdloc.operators.waves.system import WaveSystem
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.continuum.waves.forecast import Declined
from fdloc.solvers.continuum.waves.refinement import Modes
from fdloc.solvers.eigen.extended import lowest_block
from fdloc.solvers.eigen.solution import Task

_ALGEBRAIC_SHARE = 1 / 4  # of the tolerance: the error that a grid's own solution may have
_FIRST_COUNT = 8  # the most states to begin with below an energy, as Weyl's law can be far too high


class Pairs(NamedTuple):
    """The task that was solved, its eigenvalues, and the norms of their residuals."""

    task: Task
    values: Array
    residuals: Array


@dataclass
class LowestWaves:
    """The `WaveSolver` for `count` states. With `below`, the count grows until one lies above."""

    count: int
    below: float | None
    history: list[Step] = field(default_factory=list)
    delta = 0.0

    def __post_init__(self) -> None:
        if self.below is not None:
            self.count = min(self.count, _FIRST_COUNT)

    def solve(
        self, system: WaveSystem, start: Block | None, scale: Scale, tol: float, last: bool
    ) -> Modes[Pairs]:
        while True:
            if 2 * self.count + 2 > system.unknowns:
                raise Declined("the states are too many for the grid")
            task = Task(self.count, _ALGEBRAIC_SHARE * tol, scale, self.history)
            block, converged = lowest_block(system, task, start, rough=not last)
            if last and not converged:
                raise Declined("the residuals stalled")
            order = np.argsort(block.values, kind="stable")
            start = np.asarray(block.x[order], float)
            values = block.values[order]
            if self.below is None:
                break
            under = int(np.count_nonzero(values[: self.count] < self.below))
            if under < self.count:
                self.count = under + 1
                break
            self.count += self.count // 3 + 2
        wanted = values[: self.count]
        gaps = margins.TRUSTED_GAP * (values[-1] - wanted)
        pairs = Pairs(task, wanted, block.residuals[order][: self.count])
        return Modes(pairs, start, values, wanted, gaps, task.tol * scale(wanted))

    def missed(
        self, system: WaveSystem, finer: WaveSystem, modes: Modes[Pairs], slack: float
    ) -> Block | None:
        values = modes.measured
        top = float(values[-1])
        modes.record.task.record("probe", values, len(modes.values))
        # Deflation moves the known states to an energy well above the block.
        raised = top + max(2 * (modes.values[-1] - top), 0.1 * (top - finer.floor), 4 * slack)
        deflated = finer.prolong(system, modes.x[: len(values)])
        deflated *= np.sqrt(raised - values)[:, None]
        single = finer.single()
        if single is not None:
            rounding = float(single.rounding(values[-1]))
            has_room = modes.values[len(values)] - top > 10 * rounding + slack
            if has_room and self._is_clear(single, top + rounding, deflated.astype(single.dtype)):
                return None
        found = self._probe(finer, top - slack, deflated)
        return None if found is None else np.vstack([modes.x, system.prolong(finer, found[None])])

    def _is_clear(self, single: WaveSystem, energy: float, deflated: Block) -> bool:
        """Whether a probe in single precision rules out a further state below an energy."""
        try:
            with np.errstate(all="ignore"):
                return self._probe(single, energy, deflated) is None
        except (Overflow, Undecided):
            return False

    def _probe(self, system: WaveSystem, energy: float, deflated: Block) -> Array | None:
        floor = min(system.floor, energy - system.height)
        seed = len(self.history)
        return state_below(system, system.preconditioner(energy), energy, floor, deflated, seed)
