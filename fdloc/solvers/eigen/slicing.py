"""All states in a range of energies, by slicing the spectrum of the whole domain.

Inertia counts cut the range into slices with a known number of states, and SLEPc's
shift-and-invert finds those from the middle of each.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fdloc.linalg.counts import Counts
from fdloc.linalg.factor import Factor
from fdloc.linalg.krylov import Effort
from fdloc.operators.system import System
from fdloc.solvers.eigen.ranks import Pairs, Verdict, height, judge, nearest, needed_gaps
from fdloc.solvers.eigen.shift_invert import reserve_search, search, solve_densely, too_small
from fdloc.solvers.eigen.solution import Solution, Task

_STATES = {1: 40, 2: 80, 3: 250}  # in a slice: the dearer a factorization, the more
_CLEARANCE = 1e-6  # of the height: states of different slices lie so far apart, to be orthogonal
_CUTS = (0.4863, 0.5711, 0.3917, 0.6529)  # shares of a slice, at which to try a cut
_OFF_CENTRE = 0.50137  # where in a slice the shift lies, as round numbers may be eigenvalues
_RESTARTS = 60
_BISECTIONS = 16


@dataclass(frozen=True)
class End:
    """An energy, and the number of eigenvalues below it."""

    energy: float
    count: int


def slices(
    system: System, counts: Counts, task: Task, low: End, high: End
) -> Iterator[tuple[End, End]]:
    """Ascending slices that hold the states between two ends. No cut splits a cluster."""
    if high.count <= low.count:
        return
    if high.count - low.count > _STATES[system.dim] and not too_small(system, _STATES[system.dim]):
        clearance = _CLEARANCE * height(task, high.energy)
        width = high.energy - low.energy
        for share in _CUTS if width > 10 * clearance else ():
            energy = low.energy + share * width
            count = counts.at_least(energy - clearance)
            if count == counts.at_most(energy + clearance):
                yield from slices(system, counts, task, low, End(energy, count))
                yield from slices(system, counts, task, End(energy, count), high)
                return
    yield low, high


def solve_slice(system: System, counts: Counts, task: Task, low: End, high: End) -> Solution:
    """The states between two ends, with their ranks."""
    task = replace(task, count=high.count - low.count, history=[])
    middle = low.energy / 2 + high.energy / 2
    reserve_search(system, task.count, f"finding {task.count:,} states near {middle:g}")
    if too_small(system, task.count):
        everything = solve_densely(system, replace(task, count=system.unknowns), middle)
        return everything.part(low.count, high.count)
    factor = Factor(system, low.energy + _OFF_CENTRE * (high.energy - low.energy), counts.rows)
    accuracy = min(0.01 * math.sqrt(task.tol), 1e-8)  # the slices' states must be orthogonal too
    effort = Effort(accuracy, _RESTARTS, smallest_basis=30, basis_per_vector=2.4)
    verdict = partial(_judged, low, high)
    return search(system, counts, task, middle, factor, effort, verdict)


def _judged(
    low: End, high: End, counts: Counts, task: Task, energy: float, pairs: Pairs
) -> Verdict:
    """Judge by the counts at a slice's ends where its pairs keep clear of them, else count anew."""
    wanted = nearest(pairs.values, energy, task.count)
    depths = np.minimum(pairs.values - low.energy, high.energy - pairs.values)
    if (depths > np.maximum(pairs.blur, needed_gaps(task, pairs)))[wanted].all():
        return Verdict(low.count, 0)
    return judge(counts, task, energy, pairs)


def within_the_spectrum(system: System, counts: Counts, energy: float, floor: float) -> float:
    """The energy, or if that lies above the spectrum, an energy just above the spectrum's end."""

    def above_all(shift: float) -> bool:
        return Factor(system, shift, counts.rows).below == system.unknowns

    stiffness, mass = counts.diagonals()
    # A Rayleigh quotient lies inside the spectrum.
    low = max(system.comm.allgather(float((stiffness / mass).max(initial=-np.inf))))
    high = min(energy, floor + 1000 * (low - floor))
    if energy <= low or not above_all(high):
        return energy
    for _ in range(_BISECTIONS):
        middle = floor + math.sqrt(low - floor) * math.sqrt(high - floor)
        if above_all(middle):
            high = middle
        else:
            low = middle
    return high
