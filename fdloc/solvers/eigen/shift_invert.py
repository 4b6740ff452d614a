"""Shift-and-invert, for the lowest states and for those nearest to an energy.

A Krylov space can miss a copy of a repeated eigenvalue, and converges slowly to a narrow band far
from its shift. So the search goes in rounds. Each round finds further eigenvectors, with the known
ones deflated. Inertia counts then show whether any is missing, and the shift moves if that helps.

The values are Rayleigh quotients of the system's own products, which do not share the rounding of
the factorized matrix.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdloc.linalg.counts import Counts
from fdloc.linalg.factor import Factor
from fdloc.linalg.krylov import Effort, Run, krylov_schur
from fdloc.linalg.pencil import gram, random_block, residual_norms
from fdloc.linalg.ritz import ritz_quotients
from fdloc.operators.system import System
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.eigen.inertia import farthest, rounding_obstacle
from fdloc.solvers.eigen.ranks import Pairs, Verdict, judge, nearest
from fdloc.solvers.eigen.solution import Solution, Task

_FULL_ACCURACY = 1e-13  # of the Krylov runs that follow a failed proof
_FRESH_STARTS = 2  # failed proofs after which rough pairs are still dropped and sought anew
_SPARE_ROUNDS = 20  # beyond one for each wanted state, which may all be copies of one eigenvalue
_IDLE_ROUNDS = 6  # without a new eigenvector, after which the search gives up
_MOST_EXTRA = 300  # pairs beyond three times the wanted number, after which it gives up too


def too_small(system: System, vectors: int) -> bool:
    """Whether a system has no room for a Krylov space that yields so many eigenvectors."""
    return system.unknowns <= 3 * vectors + 40


def reserve_search(system: System, count: int, what: str) -> None:
    """Refuse a search whose vectors cannot fit in memory."""
    size = 8 * system.unknowns * (8 * count + 50) / system.comm.size
    memory.require(size, what, "ask for fewer")


def solve_densely(system: System, task: Task, energy: float) -> Solution:
    """The states nearest to an energy, from a basis of the whole space."""
    x = _ritz_pairs(system, random_block(system, system.unknowns))[0]
    x, values, residuals = _ritz_pairs(system, x)  # the first basis was far from orthogonal
    wanted = nearest(values, energy, task.count)
    task.record("slepc", values[wanted], len(values))
    whole = len(values) == system.unknowns
    fields = system.fields(x[wanted])
    return Solution(values[wanted], residuals[wanted], fields, "slepc", whole, rank=wanted.start)


def search(
    system: System,
    counts: Counts,
    task: Task,
    energy: float,
    factor: Factor,
    effort: Effort,
    verdict: Callable[[Counts, Task, float, Pairs], Verdict] = judge,
) -> Solution:
    """The states nearest to an energy, with proved ranks. The energy −∞ gives the lowest.

    The first round uses `factor` and releases it. A caller who has counted already may pass a
    `verdict` that spares some of the counts of `judge`.
    """
    pairs = Pairs(np.empty((0, system.size)), *np.empty((3, 0)))
    shift = factor.shift
    lacking = task.count
    failed_proofs = 0
    idle_rounds = 0
    for seed in range(task.count + _SPARE_ROUNDS):
        run = krylov_schur(system, counts.rows[1], factor, lacking, pairs.x, effort, seed)
        factor.release()  # before a count takes as much memory
        pairs = _joined(system, counts, pairs, run.vectors)
        stalled = len(run.vectors) < lacking
        surplus = 0
        if len(pairs.values) >= task.count:
            wanted = nearest(pairs.values, energy, task.count)
            task.record("slepc", pairs.values[wanted], len(pairs.values))
            rank, surplus = verdict(counts, task, energy, pairs)
            if surplus == 0:
                return _solution(system, pairs, wanted, rank)
            failed_proofs += 1
            effort = effort._replace(accuracy=_FULL_ACCURACY)
            shift = _beside(energy, pairs, wanted, shift)

        idle_rounds = 0 if len(run.vectors) else idle_rounds + 1
        if idle_rounds == _IDLE_ROUNDS or len(pairs.values) > 3 * task.count + _MOST_EXTRA:
            break
        # The known pairs at most double, as a rough pair can make a count far too high.
        goal = max(len(pairs.values) + min(abs(surplus), len(pairs.values)), task.count) + 2
        if too_small(system, goal):
            return solve_densely(system, task, energy)
        reserve_search(system, goal, f"telling {goal:,} close states apart")
        if surplus and failed_proofs <= _FRESH_STARTS:
            pairs = pairs.chosen(_sharp(task, pairs))
        lacking = goal - len(pairs.values)

        closer = _closer(system, counts, factor, run, pairs.values) if stalled else None
        factor = closer or Factor(system, shift, counts.rows)
        if energy == -math.inf:
            factor = _below_the_unknown(system, counts, task, factor, pairs.values)
        shift = factor.shift
    return _given_up(system, counts, task, energy, pairs)


def _ritz_pairs(system: System, x: Block) -> tuple[Block, Array, Array]:
    """Ritz vectors, ascending values and residual norms. Dependent vectors give fewer pairs."""
    stiffness, mass = (gram(system, x, each) for each in system.apply(x))
    values, columns = on_first_rank(
        system.comm, lambda: ritz_quotients(stiffness, mass, np.float64)
    )
    order = np.argsort(values, kind="stable")
    x = columns.T[order] @ x
    residuals = np.zeros_like(x)
    system.residuals(x, values[order], residuals)
    return x, values[order], residual_norms(system, residuals)


def _joined(system: System, counts: Counts, pairs: Pairs, vectors: Block) -> Pairs:
    """The Ritz pairs of the space that some pairs and further vectors span."""
    if not len(vectors):
        return pairs
    x, values, residuals = _ritz_pairs(system, np.vstack([pairs.x, vectors]))
    residuals, rounding = system.comm.bcast((residuals, counts.rounding(x, values)))
    return Pairs(x, values, residuals, rounding)


def _sharp(task: Task, pairs: Pairs) -> Array:
    """A mask of the pairs that are accurate enough for a tie, or as accurate as rounding allows."""
    enough = 0.01 * task.allowed_error(pairs.values)
    return pairs.residuals <= np.maximum(enough, 2 * pairs.rounding)


def _beside(energy: float, pairs: Pairs, wanted: slice, last_shift: float) -> float:
    """A shift next to the energy, and clear of the known values, which would swamp the others.

    The last shift stays for the lowest states, and where the wanted values equal the energy.
    """
    reach = np.abs(pairs.values[wanted] - energy).max()
    if energy == -math.inf or reach < 1000 * pairs.rounding[wanted].max():
        return last_shift
    return farthest(energy + reach * np.linspace(-0.03, 0.03, 8), pairs.values)


def _closer(system: System, counts: Counts, last: Factor, run: Run, known: Array) -> Factor | None:
    """A factor just short of where a run has stalled, if that passes no unknown state."""
    if not len(run.pending):
        return None
    offsets = run.pending - last.shift
    side = np.sign(offsets[np.abs(offsets).argmin()])
    first, *others = np.sort(side * offsets[side * offsets > 0]).tolist() or [0.0]
    step = max(min(others, default=first) - first, 1e-4 * first)
    while step < first:
        factor = Factor(system, float(last.shift + side * (first - step)), counts.rows)
        if _unknown_below(factor, known) == _unknown_below(last, known) and not factor.at:
            return factor
        factor.release()
        step *= 5
    return None


def _below_the_unknown(
    system: System, counts: Counts, task: Task, factor: Factor, known: Array
) -> Factor:
    """This factor, or one at a lower shift if unknown states lie below it.

    The search for the lowest states thus ends well even if its first shift was no lower bound.
    """
    step = max(np.abs(known - factor.shift).max(initial=0), task.scale.least)
    while _unknown_below(factor, known) > 0:
        factor.release()
        factor = Factor(system, float(factor.shift - step), counts.rows)
        step *= 8
    return factor


def _unknown_below(factor: Factor, known: Array) -> int:
    """How many eigenvalues below a factor's shift are not among the known values."""
    return factor.below - int(np.count_nonzero(known < factor.shift))


def _solution(system: System, pairs: Pairs, wanted: slice, rank: int) -> Solution:
    fields = system.fields(pairs.x[wanted])
    return Solution(pairs.values[wanted], pairs.residuals[wanted], fields, "slepc", True, rank=rank)


def _given_up(system: System, counts: Counts, task: Task, energy: float, pairs: Pairs) -> Solution:
    """The best pairs of a search that has failed, filled up with noise, and what hindered it."""
    obstacle = "shift-and-invert did not find all the states that the inertia counts show"
    if len(pairs.values) < task.count:
        pairs = _joined(system, counts, pairs, random_block(system, task.count))
        wanted = nearest(pairs.values, energy, task.count)
    else:
        wanted = nearest(pairs.values, energy, task.count)
        obstacle = rounding_obstacle(task, pairs.values[wanted], pairs.rounding[wanted]) or obstacle
    return replace(_solution(system, pairs, wanted, 0), converged=False, obstacle=obstacle)
