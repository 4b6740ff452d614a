"""The sum of a box's formulas: in UFL, and traced into programs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type

from fdloc.coefficients.formulas.evaluation import Formula, nudge
from fdloc.coefficients.formulas.programs import IN_NUMPY, Terms, balanced_sum, run
from fdloc.coefficients.formulas.sampling import stand_in
from fdloc.coefficients.formulas.tracing import Untraceable, traced
from fdloc.coefficients.matrices import summed
from fdloc.fem.compilable import infinite_terminals
from fdloc.fem.element import Element
from fdloc.fem.expressions import scalar_of
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import together

_FAINT = 1e-21  # of a sum of many terms: the cut-off while its coefficient's scale is unknown
_PROBES = 64  # points at which the size of such a sum is taken


def _alike(tables: Sequence[Array], others: Sequence[Array]) -> bool:
    """Whether two ranks' parameters differ only as processors of different kinds round."""
    if [each.shape for each in tables] != [each.shape for each in others]:
        return False
    for table, other in zip(tables, others, strict=True):
        # The numbers in a column have one unit, so that the largest tells what is small.
        sizes = np.abs(table).max(axis=0, initial=0, where=np.isfinite(table))
        if not np.allclose(table, other, rtol=1e-9, atol=1e-12 * sizes):
            return False
    return True


def _size_of_many(groups: Sequence[Terms], box: Box) -> float:
    """The largest finite modulus that the sums of many terms take at a few points in a box."""
    shares = np.random.default_rng(0).random((_PROBES, box.dim))
    x = (box.origin + shares * box.lengths).T
    total = np.zeros(_PROBES)
    with np.errstate(all="ignore"):
        for program, parameters in groups:
            if len(parameters) > 1:
                total += run(program, IN_NUMPY, [*x], [*parameters.T[..., None]]).sum(axis=0)
    return float(np.abs(total).max(initial=0, where=np.isfinite(total)))


class Expressions:
    """The UFL that some formulas on a box return. Creating this calls each once, collectively.

    Attributes
    ----------
    terms
        The UFL that each formula has returned for the x of the small mesh `stand_in`.
    """

    def __init__(self, formulas: Sequence[Any], name: str, box: Box, comm: MPI.Comm) -> None:
        self._formulas = formulas
        self._name = name
        self._box = box
        self._comm = comm
        self._x = ufl.SpatialCoordinate(stand_in(box.dim))
        with together(comm):
            self.terms = [scalar_of(each, self._x, f"the {name}") for each in formulas]
        self._traceable: bool | None = None

    def __str__(self) -> str:
        try:
            return " + ".join(map(str, self.terms))
        except RecursionError:
            return "a formula that is too long to print"

    @property
    def foreign(self) -> bool:
        """Whether the formulas use a mesh other than that of the x which they were given."""
        meshes = (mesh for term in self.terms for mesh in ufl.domain.extract_domains(term))
        return any(mesh is not stand_in(self._box.dim) for mesh in meshes)

    @property
    def is_matrix(self) -> bool:
        """Whether a formula gives a matrix, which only Firedrake's forms can take."""
        return any(term.ufl_shape for term in self.terms)

    @cached_property
    def is_plain_matrix(self) -> bool:
        """Whether the sum is a matrix whose entries need nothing but x and constants."""
        if not self.is_matrix:
            return False
        entries = [term[index] for term in self.terms for index in np.ndindex(term.ufl_shape)]
        try:
            traced(entries, self._x)
        except Untraceable:
            return False
        return True

    @property
    def traceable(self) -> bool:
        """Whether the formulas need nothing but x and constants."""
        if self._traceable is None:
            self._traced()
        return bool(self._traceable)

    def at(self, x: Any) -> Any:
        """The sum of the formulas on the mesh of another x."""
        if not (self.traceable or self.is_plain_matrix):
            role = f"the {self._name}"
            parts = [scalar_of(each, x, role) for each in self._formulas]
            return summed(parts) if self.is_matrix else balanced_sum(*parts)
        total = summed(self.terms) if self.is_matrix else balanced_sum(*self.terms)
        if extract_type(total, ufl.classes.Condition):
            x = x + ufl.as_vector(nudge(self._box).tolist())
        return ufl.replace(total, {self._x: x})

    def now(self, element: Element, negligible: float | None = None) -> "Formula | None":
        """The sum with its constants as they stand, or None if it needs a mesh. Collective.

        One of many alike terms is left out where its modulus is at most `negligible`. The default
        is far below the rounding of the largest values of their sum.
        """
        with together(self._comm) as ranks:
            groups = self._traced()
            tables = [each.parameters for each in groups or ()]
            if not all(np.isfinite(table).all() for table in tables):
                # This raises if a number is NaN, or is infinite where no kernel can take that.
                infinite_terminals(balanced_sum(*self.terms), f"the {self._name}")
            ranks.append(tables)
        if not all(_alike(each, ranks[0]) for each in ranks[1:]):
            raise ValueError(
                "the ranks were given different formulas; draw their numbers from one seed, or "
                "pass comm=MPI.COMM_SELF to let each rank solve its own problem"
            )
        if groups is None:
            return None
        if negligible is None:
            negligible = _FAINT * self._comm.bcast(_size_of_many(groups, self._box))
        return Formula(groups, self._name, self._box, element, negligible)

    def groups(self) -> list[Terms]:
        """The programs of traceable formulas, with the constants as they stand. Not collective."""
        return traced(self.terms, self._x)

    def _traced(self) -> list[Terms] | None:
        try:
            groups = None if self.is_matrix else traced(self.terms, self._x)
        except Untraceable:
            groups = None
        self._traceable = groups is not None
        return groups
