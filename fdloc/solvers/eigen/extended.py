"""The global route, for states that do not localize and for discretizations without windows.

LOBPCG starts from the solution on coarser meshes, goes as far as it can in single precision, and
ends in double. Its preconditioner is the shifted multigrid cycle, until the rate of convergence
shows that a sparse factorization would be cheaper. A search for missed states comes last.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fdloc import margins
from fdloc.linalg.counts import Counts
from fdloc.linalg.factor import affordable_after
from fdloc.linalg.lobpcg import Lobpcg, reserve
from fdloc.linalg.pencil import Overflow, random_block, residual_floor
from fdloc.linalg.probe import Undecided, state_below
from fdloc.operators.system import GlobalSystem, SingleSystem, System
from fdloc.problem.problem import require_unknowns
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.eigen.inertia import rounding_obstacle, tally
from fdloc.solvers.eigen.iteration import (
    SMALL,
    Iterate,
    aimed,
    converge,
    converge_in_single,
    noise,
    settle,
    targets,
    widest,
    working_tolerance,
)
from fdloc.solvers.eigen.shifts import ShiftedInverse
from fdloc.solvers.eigen.solution import Solution, Task

_NEAR_THE_FLOOR = 100  # times the rounding of a vector: a residual that rounding may have stalled

Start = Callable[[], Block | None]
"""Gives vectors to start from, if there are any. They may lack some of the states."""


def solve_extended(system: System, task: Task, start: Start = lambda: None) -> Solution:
    """The lowest states over the whole domain."""
    require_unknowns(system.unknowns, task.count)  # a formula's walls show only now
    reserve(system, _width(system, task))
    iterate = None
    none_missed = False
    single = system.single() if system.unknowns > SMALL else None
    if single is not None:
        # The cycle can amplify without bound below its shift, above all over the many levels of 1D.
        with suppress(Overflow), np.errstate(all="ignore"):
            iterate, none_missed = _through_single(single, system, task, start)
    iterate, converged = converge(iterate or _begin(system, task, start()))
    if converged and not none_missed:
        iterate, converged = _complete(iterate)
    return _solution(system, iterate, converged)


def lowest_block(
    system: GlobalSystem, task: Task, start: Block | None, rough: bool
) -> tuple[Lobpcg, bool]:
    """The wanted pairs and their guards, for a caller that searches for missed states itself.

    With them comes whether they have converged. A `rough` block may stay in single precision.
    """
    reserve(system, _width(system, task))
    single = system.single()
    if single is not None:
        with suppress(Overflow), np.errstate(all="ignore"):
            iterate, converged = converge_in_single(_begin(single, task, start), single)
            if rough and converged:
                return iterate.block, True
            start = iterate.block.x.copy()
            iterate.block.release()
    iterate, converged = converge(_begin(system, task, start))
    if not iterate.block.fresh:
        iterate.block.measure()
    return iterate.block, converged


def _width(system: GlobalSystem, task: Task) -> int:
    """The number of wanted states and guards."""
    return min(task.count + math.ceil(0.2 * task.count + 1.5), system.unknowns)


def _begin(system: GlobalSystem, task: Task, start: Block | None) -> Iterate:
    """The first iterate: from the given vectors, else from a coarser mesh, else from noise."""
    width = _width(system, task)
    seeds = itertools.count()
    inverse = ShiftedInverse()
    values = None
    if start is None:
        # Solving the coarse meshes more accurately, or shifting their cycles less often, saves no
        # work.
        coarser = system.coarser()
        if coarser is not None and coarser.unknowns >= max(2000, 20 * width):
            settled = settle(replace(_begin(coarser, task, None), coarse=True))
            start = system.prolong(coarser, settled.block.x)
            values = settled.block.values
            inverse = ShiftedInverse(narrow=settled.inverse.narrow)
            del settled  # before the finer block takes its memory
        else:
            inverse = ShiftedInverse(system.floor, system.preconditioner(system.floor))
            start = noise(system, inverse, width, next(seeds))
        del coarser
    block = Lobpcg(system, start, values)
    while len(block.values) < width:
        block.widen(random_block(system, width - len(block.values), next(seeds)))
    return Iterate(system, task, block, inverse, seeds)


def _through_single(
    single: SingleSystem, system: System, task: Task, start: Start
) -> tuple[Iterate, bool]:
    """An iterate in double precision, from as many steps as single precision can take.

    With it comes whether the search for missed states is done. Single precision vouches for no
    value: the new iterate finds the values and their residuals anew.
    """
    rough, converged = converge_in_single(_begin(single, task, start()), single)
    none_missed = False
    if converged:
        rough, none_missed = _search_in_single(rough, single)
    vectors = rough.block.x.copy()
    rough.block.release()
    # A factorization needs double precision, whose own steps must show that it pays.
    inverse = replace(rough.inverse, direct=False, banded=None)
    iterate = _begin(system, task, vectors)
    iterate = replace(iterate, inverse=inverse, seeds=rough.seeds, steps=rough.steps)
    task.record(iterate.stage, iterate.block.values, len(iterate.block.values))
    return iterate, none_missed


def _search_in_single(iterate: Iterate, single: SingleSystem) -> tuple[Iterate, bool]:
    """Probe up to an energy safely above the wanted states. With True if no other shows."""
    values = iterate.block.values
    count = iterate.task.count
    rounding = float(single.rounding(values[count - 1]))
    if values[count] - values[count - 1] < 10 * rounding:
        return iterate, False
    iterate = aimed(iterate, count - 1)
    try:
        missed = _probe(iterate, values[count - 1] + rounding, np.arange(len(values)) < count)
    except Undecided:
        return iterate, False
    iterate.task.record("probe", values, len(values) + len(missed))
    return iterate, not len(missed)


def _complete(iterate: Iterate) -> tuple[Iterate, bool]:
    """Take in states that a converged block lacks. With False if that fails.

    Coarse meshes underrate narrow wells. Even from noise, the residuals can meet their targets
    before the state of such a well has grown out of it.
    """
    block = iterate.block
    task = iterate.task
    while len(block.values) < iterate.system.unknowns:
        width = len(block.values)
        if iterate.inverse.direct:  # the probe needs a definite preconditioner, and this is surer
            missed = _missed_by_count(iterate)
        else:
            iterate = aimed(iterate, task.count - 1)
            try:
                missed = _missed_by_probe(iterate)
            except Undecided:
                if affordable_after(iterate.system) == math.inf:
                    return iterate, False
                missed = _missed_by_count(iterate)
        task.record("probe", block.values, width + len(missed))
        if not len(missed):
            break
        block.widen(missed)
        if not width < len(block.values) < widest(task):
            return iterate, False
        iterate, converged = converge(iterate)
        if not converged:
            return iterate, False
    return iterate, True


def _missed_by_count(iterate: Iterate) -> Block:
    """Noise for the states that an inertia count shows to be missing."""
    values = iterate.block.values
    counts = Counts(iterate.system)
    rounding = counts.rounding(iterate.block.x, values)
    # No count can part the last wanted state from guards within rounding of it.
    end = iterate.task.count
    while end < len(values) and values[end] - values[end - 1] < 2 * rounding[end]:
        end += 1
    end = iterate.system.comm.bcast(end)
    missing = tally(counts.at_most, iterate.task, values[:end]).missing
    return random_block(iterate.system, min(abs(missing), 10), next(iterate.seeds))


def _missed_by_probe(iterate: Iterate) -> Block:
    """A vector that leads to a state below the last wanted one, if the block lacks such a state."""
    task = iterate.task
    top = iterate.block.values[task.count - 1]
    # A rough guard may hold a part of a missed state, and deflating it would hide that.
    known = iterate.block.residuals <= targets(iterate)[task.count - 1]
    known[: task.count] = True
    slack = margins.PROBE_SLACK * working_tolerance(iterate) * task.scale(top)
    return _probe(iterate, top - slack, known)


def _probe(iterate: Iterate, energy: float, known: Array) -> Block:
    """One function below an energy, beside the pairs that the mask `known` marks, or none."""
    system = iterate.system
    values = iterate.block.values
    lowest = min(iterate.inverse.shift, values[iterate.task.count - 1])
    # Deflation moves the known pairs to an energy well above the block.
    rises = np.where(known, 2 * values[-1] - lowest - values, 0)
    deflated = iterate.block.mass_images(np.flatnonzero(known)[-1] + 1)
    deflated *= np.sqrt(rises)[: len(deflated), None].astype(deflated.dtype)
    seed = next(iterate.seeds)
    # The probe's chance of a miss is derived for a floor that is not above the cycle's shift.
    floor = min(system.floor, iterate.inverse.shift)
    found = state_below(system, iterate.inverse.best, energy, floor, deflated, seed)
    return np.empty((0, system.size)) if found is None else found[None]


def _solution(system: System, iterate: Iterate, converged: bool) -> Solution:
    """The wanted pairs of an iterate in ascending order, with the guards if the task keeps them."""
    task = iterate.task
    block = iterate.block
    if not block.fresh:
        block.measure()
    order = np.argsort(block.values[: task.count], kind="stable")
    in_order = (order == np.arange(len(order))).all()
    x = block.x[: task.count] if in_order else block.x[order]  # a slice takes no memory
    values = block.values[order]
    residuals = block.residuals[order]
    rest = block.x[task.count : _width(system, task)]
    guards = system.fields(rest) if task.resumable and len(rest) else None
    obstacle = None
    if not converged:
        floor = residual_floor(system, x, values)
        if not (residuals < _NEAR_THE_FLOOR * floor).all():
            # Under a large offset, the eigenvalues' own last digit can still be to blame.
            floor = np.finfo(float).eps * np.abs(values)
        obstacle = rounding_obstacle(task, values, floor)
    fields = system.fields(x)
    return Solution(values, residuals, fields, iterate.stage, converged, guards, obstacle=obstacle)
