"""Inertia counts on a line, which need no global matrix."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

from fdloc.linalg.counts import ENTRY_ROUNDING, Counts
from fdloc.localization.certificates.rounding import local_rounding
from fdloc.operators.stencil.line import negative_pivots
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.subdomain import Subdomain


class LineCounts:
    """A `Counter` by a recurrence over successive windows of a line.

    Where the recurrence cannot vouch for a count, `factorized` sets up the counter that does.
    """

    def __init__(
        self, line: BoxSubdomain, comm: MPI.Comm, factorized: Callable[[], Counts]
    ) -> None:
        self._line = line
        self._comm = comm
        self._factorized = factorized

    def at_most(self, shift: float) -> int:
        found = negative_pivots(self._line, shift, -ENTRY_ROUNDING, self._comm)
        return self._fallback.at_most(shift) if found is None else found

    def at_least(self, shift: float) -> int:
        found = negative_pivots(self._line, shift, ENTRY_ROUNDING, self._comm)
        return self._fallback.at_least(shift) if found is None else found

    def worst_rounding(self, shift: float) -> float:
        # Far below zero, V itself sets the size of the entries.
        energy = abs(shift) + abs(self._line.medium.floor)
        return float(self._comm.bcast(4 * local_rounding(self._line, energy)))

    @cached_property
    def _fallback(self) -> Counts:
        return self._factorized()


def is_line(subdomain: Subdomain | None) -> bool:
    """Whether `LineCounts` can count on a subdomain's `as_box`."""
    return subdomain is not None and subdomain.is_box and subdomain.dim == 1
