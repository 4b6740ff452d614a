"""Prove that no state was missed, or else recover it."""

import logging
from dataclasses import replace

import numpy as np

from fdloc.linalg.factor import reserve_factor
from fdloc.linalg.pencil import random_block
from fdloc.localization.counting import local_count
from fdloc.localization.driver import localize
from fdloc.model.fields import GridFields
from fdloc.model.windows import Window
from fdloc.solvers.eigen.extended import solve_extended
from fdloc.solvers.eigen.inertia import global_counter, missing_states
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.solvers.eigen.windows import LowestStates
from fdloc.systems.snapshot import Snapshot

logger = logging.getLogger(__name__)


def reserve_global_count(snapshot: Snapshot) -> None:
    """Refuse a factorization of the whole matrix that cannot fit in memory."""
    model = snapshot.model
    reserve_factor(model.unknowns, model.dim, model.domain.element.couplings, model.comm.size)


def shortfall(snapshot: Snapshot, task: Task, solution: Solution) -> tuple[int, list[Window]]:
    """How many states a solution lacks, and windows that hold them if the count was local."""
    lattice, fields, values = snapshot.lattice, solution.fields, solution.values
    places, stages, peaks = list[Window](), list[str](), None
    if lattice is not None and isinstance(fields, GridFields):
        nodes = np.array([fields.peak(k)[0] for k in range(len(values))], int)
        peaks = snapshot.comm.bcast(nodes.reshape(-1, lattice.box.dim) // lattice.per_cell)

    def counts(shift: float) -> tuple[int, int]:
        if lattice is not None and peaks is not None and "inertia" not in stages:
            known = peaks[values < shift] % lattice.shape
            if found := local_count(lattice, shift, snapshot.comm, known):
                places[:] = found.surplus
                stages.append("local count")
                return found.most, 0
        reserve_global_count(snapshot)
        stages.append("inertia")
        return global_counter(snapshot.system)(shift)

    missing = snapshot.comm.bcast(missing_states(counts, task, values))
    task.record(stages[-1], values, len(values) + missing)
    return missing, places


def certified(snapshot: Snapshot, task: Task, solution: Solution) -> tuple[Solution, str | None]:
    """The solution, mended if need be, and why its count is not proved, if so."""
    lattice, comm, hints = snapshot.lattice, snapshot.comm, list[Window]()
    for attempt in range(4):
        try:
            missing, places = shortfall(snapshot, task, solution := snapshot.common(solution))
        except MemoryError as error:
            return solution, f"the states lie too close for a local count, and {error}"
        if missing == 0:
            return solution, None
        logger.info("the count shows %d missing states; recovering them", missing)
        hints += places
        if lattice and places and attempt < 2:
            occupants = LowestStates(lattice, replace(task, earlier=None), comm, hints)
            if found := localize(lattice, occupants, comm):
                solution = found
                continue
        system, known = snapshot.system, len(solution.values)
        count = task.count if task.below is None else known + abs(missing)
        extra = min(min(abs(missing), count) + 2, system.unknowns - known)
        start = random_block(system, extra, 1000 + attempt)
        if known:
            start = np.vstack([system.vectors(solution.fields), start])
        solution = solve_extended(system, replace(task, count=count, below=None), start.view)
        solution = solution.under(task.below)
        if not solution.converged:
            break
    return solution, "the inertia count does not match the states found"
