"""Raise the degree in steps of two, then halve the cells, until the estimated errors meet `tol`.

Odd degrees gain too little for their changes to show an error.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from fdloc import margins
from fdloc.model.element import MAX_DEGREE
from fdloc.model.fields import Fields, GridFields
from fdloc.model.problem import Problem, model_of, resolved
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.solvers.continuum.estimates import Outlook, Rung, changes, estimated, observed_orders
from fdloc.systems.snapshot import Snapshot

logger = logging.getLogger(__name__)

_TIGHTEST = 1e-12  # the tolerance below which rounding would hide the changes
_ASSEMBLED = {1: MAX_DEGREE, 2: 8, 3: 6}  # the highest degree that pays with Firedrake's matrices
_MOST_REFINEMENTS = 20

Doubt = Callable[[float], float]
"""The error that any state below an energy may have."""


class Reached(NamedTuple):
    """A discrete solution.

    Attributes
    ----------
    values, scales
        The wanted values in ascending order, perhaps with some more, and their scales for `tol`.
    level
        The highest wanted energy λ.
    beyond
        A lower bound for what the states that were not followed would give in the continuum.
    newcomers
        Whether there may be states that the last solution lacked.
    """

    values: Array
    scales: Array
    level: float
    fields: Fields
    converged: bool
    beyond: float
    newcomers: bool = False


class Climber(Protocol):
    """What is solved for at one resolution after another. It keeps its last solution."""

    count: int
    cornered: bool
    """Whether only less `Doubt` can raise `Reached.beyond`."""

    def solve(self, snapshot: Snapshot, tol: float, doubt: Doubt) -> Reached:
        """Solve the discrete problem to `tol`. Collective."""


class Ascent(NamedTuple):
    """The last resolution that was solved, the relative errors there, and why they miss `tol`."""

    problem: Problem
    snapshot: Snapshot
    errors: Array
    failure: str | None


def climb(problem: Problem, climber: Climber, tol: float) -> Ascent:
    """Solve until the errors meet `tol`, or are seen to stay above it. Collective."""
    target, count = max(tol, _TIGHTEST), climber.count
    step, rungs, ascent = _first(problem, target, count), list[Rung](), None
    share = margins.ALGEBRAIC_SHARE * target
    while True:
        try:
            problem = resolved(problem, *step)
            snapshot = Snapshot(model_of(problem))
            outlook = _outlooks(snapshot)
            reached = climber.solve(snapshot, share, lambda level: outlook(level).doubt)  # noqa: B023
        except MemoryError as error:
            if ascent is None:
                raise
            return _missed(ascent, tol, str(error))
        values, scales = reached.values, reached.scales
        moved = changes(rungs[-1].values if rungs else values[:0], values, reached.newcomers)
        rungs.append(Rung(outlook(reached.level), values, moved))
        lows = np.sort(values - estimated(rungs, share * scales)).clip(max=reached.beyond)
        ascent = Ascent(problem, snapshot, ((values - lows) / scales)[:count], None)
        worst = float(ascent.errors.max())
        logger.info("%s: estimated error %.1e", _named(problem), worst)
        if not reached.converged:
            return _missed(ascent, tol, "the discrete problem's residuals stalled")
        if worst <= target:
            return ascent if worst <= tol else _missed(ascent, tol, "rounding allows no more")
        if reason := _out_of_reach(ascent, rungs, reached, climber, target):
            return _missed(ascent, tol, reason)
        step = _next(snapshot, rungs[-1].outlook, target * scales[0])


def _named(problem: Problem) -> str:
    return f"degree {problem.degree} with {problem.refinements} refinements"


def _missed(ascent: Ascent, tol: float, reason: str) -> Ascent:
    return ascent._replace(
        failure=f"tol={tol:g} is out of reach in the continuum: the estimated error is "
        f"{ascent.errors.max():.1e} at {_named(ascent.problem)}, and {reason}"
    )


def _first(problem: Problem, tol: float, count: int) -> tuple[int, int]:
    """The coarsest resolution worth solving. A mesh that refining reshapes keeps its shape."""
    model, refinements = model_of(problem), 0
    if model.box is None:
        from fdloc.runtime.backend import follows_geometry

        refinements = problem.refinements * follows_geometry(model.domain.mesh)
    plain = model.box is not None and not any(term.formulas for term in model.terms)
    lean = plain and model.dim < 3 and tol < 1e-5
    problem = resolved(problem, 4 if lean else 2, refinements)
    while 0 < problem.unknowns < 4 * (count + 1) or (not problem.unknowns and problem.degree < 4):
        higher = problem.degree < 4
        problem = resolved(problem, 4, problem.refinements + (not higher))
    return problem.degree, problem.refinements


def _outlooks(snapshot: Snapshot) -> Callable[[float], Outlook]:
    model, found = snapshot.model, list[Outlook]()
    side = max(model.tiling.spacing) / 2**model.domain.refinements

    def outlook(level: float) -> Outlook:
        if not found:  # the levels of one solve are too close to see another roughness
            found.append(Outlook(snapshot.roughness(level), level, model.domain.element, side))
        return replace(found[0], level=level)

    return outlook


def _top_degree(snapshot: Snapshot) -> int:
    return _ASSEMBLED[snapshot.model.dim] if snapshot.lattice is None else MAX_DEGREE


def _next(snapshot: Snapshot, outlook: Outlook, slack: float) -> tuple[int, int]:
    """The next degree and refinements. Only smaller cells place a step better."""
    degree, refinements = outlook.element.degree, snapshot.model.domain.refinements
    if degree >= _top_degree(snapshot) or (degree >= 4 and outlook.misplaced > slack / 2):
        return degree, refinements + 1
    return degree + 2, refinements


def _out_of_reach(
    ascent: Ascent, rungs: list[Rung], reached: Reached, climber: Climber, tol: float
) -> str | None:
    """Why halving the cells for as long as memory lasts would not meet `tol`, if so."""
    outlook, snapshot, slack = rungs[-1].outlook, ascent.snapshot, tol * reached.scales[0]
    if len(rungs) < 3 or _next(snapshot, outlook, slack)[0] > outlook.element.degree:
        return None
    fields, element = reached.fields, outlook.element
    if snapshot.lattice is not None and isinstance(fields, GridFields):
        size = 200 * sum(patch.values[0].size * (len(patch.values) + 1) for patch in fields.patches)
    else:
        size = (200 * len(reached.values) + 150 * element.couplings) * snapshot.model.unknowns
    halvings = int(math.log2(max(memory.capacity() * snapshot.comm.size / size, 1)) / element.dim)
    halvings = min(halvings, _MOST_REFINEMENTS - ascent.problem.refinements)
    finest = replace(outlook, side=outlook.side / 2**halvings)
    # A formula's step may shrink with the cells, and lie on a face of smaller ones.
    if finest.misplaced / 2**halvings > slack or (
        finest.misplaced > slack and rungs[-2].outlook.roughness.cut < 1.5 * outlook.roughness.cut
        and ascent.problem.refinements >= 3
    ):  # fmt: skip
        return "the potential jumps inside cells; let its jumps lie on their faces"
    if finest.blind - finest.misplaced > slack:
        return "the states' decay into the highest walls is too steep to resolve; write +inf"
    if climber.cornered and finest.doubt > slack:
        return "too many states lie too close together to rank them"
    worst, noise = int(ascent.errors.argmax()), margins.ALGEBRAIC_SHARE * tol * reached.scales
    order = float(observed_orders(rungs, noise)[worst])
    before = observed_orders(rungs[:-1], np.zeros(len(rungs[-2].values))).tolist()
    steady = worst < len(before) and 0.6 < order / before[worst] < 1.2 and outlook.blind <= slack
    if halvings <= 0 or (steady and ascent.errors[worst] > tol * 2 ** (order * halvings)):
        return "it falls too slowly for the memory, as it does at a re-entrant corner or one of a"
    return None
