"""Prove that no state was missed, or else recover it."""

import logging

import numpy as np

from fdloc.linalg.pencil import random_block
from fdloc.solvers.eigen.extended import solve_extended
from fdloc.solvers.eigen.inertia import missing_states
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.systems.system import System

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
        solution = solve_extended(system, task, start.view)
        if not solution.converged:
            break
    return solution, False
