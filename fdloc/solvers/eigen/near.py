"""The states nearest to an energy inside the spectrum, with their ranks."""

import math
from collections.abc import Callable
from dataclasses import replace

from fdloc.linalg.counts import ENTRY_ROUNDING, Counts
from fdloc.linalg.factor import Factor
from fdloc.linalg.krylov import Effort
from fdloc.localization.certificates.line import is_line
from fdloc.operators.discretization import Discretization
from fdloc.operators.system import System
from fdloc.problem.problem import require_unknowns
from fdloc.solvers.eigen.certify import reserve_global_count
from fdloc.solvers.eigen.many import swept_near
from fdloc.solvers.eigen.ranks import height
from fdloc.solvers.eigen.shift_invert import reserve_search, search, solve_densely, too_small
from fdloc.solvers.eigen.slicing import within_the_spectrum
from fdloc.solvers.eigen.solution import Solution, Task

_RESTARTS = 60
_MANY = 30  # states, from which a sweep is quicker than a Krylov space on the whole domain


def nearest_states(
    discretization: Discretization,
    task: Task,
    energy: float,
    lowest: Callable[[Discretization, Task], Solution],
    assembled: bool = False,
    ranked: bool = True,
) -> Solution:
    """The states nearest to an energy. Below the spectrum, `lowest` finds them.

    With `assembled`, the matrices are Firedrake's even on a box, for an independent check. Unless
    the states must be `ranked`, a sweep serves a domain that is too large for a count.
    """
    if energy <= task.floor:
        return lowest(discretization, task)
    try:
        reserve_global_count(discretization)
    except MemoryError:
        uncounted = replace(task, certify=False)
        can_rank = is_line(discretization.subdomain)  # whose counts need no matrix
        refused = assembled or (ranked and not can_rank)
        found = None if refused else swept_near(discretization, uncounted, energy)
        if found is None:
            raise
        return found
    if not assembled and (task.count >= _MANY or task.routing.windows):
        found = swept_near(discretization, replace(task, certify=True), energy)
        if found is not None:
            return found
    system = discretization.assembled_system() if assembled else discretization.system
    require_unknowns(system.unknowns, task.count)
    reserve_search(system, task.count, f"finding {task.count:,} states near {energy:g}")
    if too_small(system, task.count):
        return replace(solve_densely(system, task, energy), counted=True)
    counts = Counts(system)
    energy = within_the_spectrum(system, counts, energy, task.floor)
    factor = Factor(system, energy + _offset(system, task, energy), counts.rows)
    if factor.below == 0:
        factor.release()
        return lowest(discretization, task)
    accuracy = min(0.01 * math.sqrt(task.tol), 1e-6)  # a value's error is about its square
    effort = Effort(accuracy, _RESTARTS, smallest_basis=30, basis_per_vector=2.4)
    solution = search(system, counts, task, energy, factor, effort)
    if solution.converged:
        task.record("inertia", solution.values, task.count)
    return replace(solution, counted=solution.converged)


def _offset(system: System, task: Task, energy: float) -> float:
    """A step from the energy to the shift, as an eigenvalue on the shift would swamp the others.

    The step is well below the usual spacing of the eigenvalues, and no round number.
    """
    share = 1.37 * min(1e-6, 0.1 / system.unknowns)
    return max(share * height(task, energy), 16 * ENTRY_ROUNDING * abs(energy))
