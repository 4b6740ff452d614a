"""Prove by Sylvester's law of inertia that no state was missed, or else recover it."""

import logging

import numpy as np

from ..arrays import Array
from ..factor import Factor
from ..system import System, random_block
from .extended import solve_extended
from .solution import Solution, Task

logger = logging.getLogger(__name__)


def certified(system: System, task: Task, solution: Solution) -> tuple[Solution, bool]:
    """The solution, mended if need be, and whether its count is proved."""
    for attempt in range(4):
        missing = missing_states(system, task, solution.values)
        task.record("inertia", solution.values, task.count + missing)
        if missing == 0:
            return solution, True
        logger.info("the inertia count shows %d missing states; recovering them", missing)
        extra = min(abs(missing), task.count) + 2
        noise = random_block(system, min(extra, system.unknowns - task.count), 1000 + attempt)
        start = np.vstack([system.vectors(solution.fields), noise])
        solution = solve_extended(system, task, start)
        if not solution.converged:
            break
    return solution, False


def missing_states(system: System, task: Task, values: Array) -> int:
    """How many more eigenvalues than Ritz values lie below a shift next to the last Ritz value."""
    slack = max(task.tol, 1e-12) * float(task.scale(values[-1]))
    if (
        Factor(system, values[-1] + max(0.01 * slack, 1e-9 * float(task.scale(values[-1])))).below
        == task.count
    ):
        return 0
    # Either a state is missing or a cluster straddles the count. Count again just below the
    # cluster: whatever lies between there and the last Ritz value equals it within the tolerance.
    shifts = values[-1] - slack * np.linspace(0.5, 1, 16)
    shift = shifts[np.abs(shifts[:, None] - values).min(axis=1).argmax()]
    return Factor(system, shift).below - int(np.count_nonzero(values < shift))
