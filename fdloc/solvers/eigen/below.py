"""All states under an energy: how many to expect, and the search where windows do not serve."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from fdloc.linalg.lobpcg import block_bytes
from fdloc.localization.weyl import SAMPLE_UNKNOWNS, estimated_count
from fdloc.operators.discretization import Discretization
from fdloc.operators.subdomain import Subdomain
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.solvers.eigen.certify import whole_counts
from fdloc.solvers.eigen.solution import Earlier, Solution, Task

_WINDOW = 30  # ε-cells along the side of a window, for the least memory that a state takes
_BYTES_PER_NODE = 24  # of a window's state: x, Mx and the residual


class Census:
    """The number of states below an energy, as far as it is cheap to know. Collective.

    On a large domain with windows it is an estimate from a few of them, and otherwise it is exact.
    """

    def __init__(self, discretization: Discretization, energy: float) -> None:
        self.discretization = discretization
        self.energy = energy
        self._sampled: Subdomain | None = None
        subdomain = discretization.subdomain
        if subdomain is not None and energy > discretization.scale.floor:
            is_large = subdomain.unknowns > 2 * SAMPLE_UNKNOWNS[subdomain.dim]
            self._sampled = subdomain if is_large else None

    @property
    def exact(self) -> bool:
        """Whether `count` is the number of states, and not an estimate."""
        return self._sampled is None

    @cached_property
    def count(self) -> int:
        """The number of states, or an estimate that errs on the low side."""
        discretization = self.discretization
        if self._sampled is not None:
            return estimated_count(self._sampled, self.energy, discretization.comm)
        if self.energy <= discretization.scale.floor:
            return 0
        return discretization.common(whole_counts(discretization).at_most(self.energy))

    def for_windows(self) -> int:
        """The number of states for windows to expect, or 0 if windows will not serve.

        Raises `MemoryError` if the states could not fit even on the smallest windows.
        """
        if self._sampled is None:
            return 0
        cells = math.prod(min(len(own), _WINDOW) for own in self._sampled.window)
        self.require(_BYTES_PER_NODE * cells * self._sampled.unknowns_per_cell)
        return max(self.count, 1)

    def require(self, bytes_per_state: float) -> None:
        """Raise `MemoryError` if the states cannot fit in memory at this size."""
        article = "the" if self.exact else "about"
        what = f"finding {article} {self.count:,} states below {self.energy:g}"
        advice = "lower the energy, or ask for states near it or for their count"
        memory.require(bytes_per_state * self.count, what, advice)


def all_below(
    census: Census, task: Task, solve: Callable[[Discretization, Task], Solution]
) -> Solution:
    """Ask a solver of the lowest states for more and more, until one lies above the energy."""
    discretization = census.discretization
    own_unknowns = discretization.problem.unknowns / discretization.comm.size
    census.require(block_bytes(own_unknowns, census.count) / max(census.count, 1))
    if census.exact and not census.count:
        nothing = np.empty(0)
        return Solution(nothing, nothing, discretization.no_fields(), "global", True)
    unknowns = discretization.system.unknowns
    count = census.count if census.exact else math.ceil(1.1 * census.count) + 2
    earlier = None
    while True:
        own = replace(task, count=min(count, unknowns), below=None, earlier=earlier, resumable=True)
        found = discretization.common(solve(discretization, own))
        has_all = census.exact or found.values[-1] >= census.energy or count >= unknowns
        if has_all or not found.converged:
            return found.under(census.energy)
        count = _next_count(found.values, census.energy)
        earlier = Earlier(found, None)


def _next_count(values: Array, energy: float) -> int:
    """How many states to ask for, now that all of these eigenvalues lie below the energy."""
    count = len(values)
    more = 2.0 * count
    # The upper half of the values shows their density, unless they are a cluster.
    spread = values[-1] - values[count // 2]
    if spread > 0:
        density = (count - 1 - count // 2) / spread
        more = min(1.3 * density * (energy - values[-1]), more)
    return count + math.ceil(max(more, 0.2 * count)) + 2
