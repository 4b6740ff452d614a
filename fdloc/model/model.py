"""What fdloc's own layers know of a `Problem`."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fdloc.model.coefficient import Coefficient
from fdloc.model.domain import Domain
from fdloc.model.lattice import Lattice
from fdloc.model.potential import PotentialSum, StoredFormula, values_on
from fdloc.model.walls import open_nodes, wall_height
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private

if TYPE_CHECKING:
    from fdloc.model.discrete import Discrete
    from fdloc.model.formulas.formula import Expressions, Formula


class Model:
    """A checked potential on its domain. All that is not a plain attribute is collective."""

    def __init__(self, domain: Domain, terms: PotentialSum) -> None:
        self.domain, self.terms, self.comm = domain, terms, private(domain.comm)
        self.tiling, self.periodic, self.dim = domain.tiling, domain.periodic, domain.tiling.dim
        self.box = domain.tiling if domain.mesh is None else None
        if self.box is not None:
            given, nothing = terms.cells, np.broadcast_to(0.0, self.box.cells)
            self._cells = nothing if given is None else values_on(given, self.box)
        self.cell_values = None if self.box is None or terms.formulas else self._cells
        self._stored = next((f for f in terms.formulas if isinstance(f, StoredFormula)), None)

    @cached_property
    def unknowns(self) -> int:
        """The number of fine nodes off the boundary and off the walls of the cell values."""
        if self.box is None:
            return int(self.comm.allreduce(self.discrete.inner.sum()))
        cells, fine = self._cells, self.box.refined(self.domain.refinements)
        if self.terms.cells is not None and (high := cells.max()) >= wall_height(fine.spacing, 0):
            wall = wall_height(fine.spacing, float(cells.min()))
            if high >= wall:
                return open_nodes(cells >= wall, 1 << self.domain.refinements, self.periodic)
        return math.prod(n - (not self.periodic) for n in fine.cells)

    @cached_property
    def discrete(self) -> "Discrete":
        """Firedrake's side, with the global fine mesh."""
        from fdloc.model.discrete import Discrete

        terms = self.terms
        if self.box is not None and terms.formulas:
            terms = PotentialSum(terms.cells, (lambda x: self._expressions.at(x),))
        return Discrete(self.domain, terms)

    def lattice(self) -> Lattice | None:
        """The whole box, or None if only the global mesh can tell the potential."""
        domain = self.domain
        if self.box is None:
            return None
        if not self.terms.formulas:
            potential = Coefficient(self._cells, self.box, domain.refinements)
        elif (formula := self._formula()) is not None:
            from fdloc.model.formulas.coefficient import FormulaCoefficient

            potential = FormulaCoefficient(self._cells, formula, domain.refinements, self.comm)
        else:
            return None
        wraps, whole = (self.periodic,) * self.dim, tuple(map(range, self.box.cells))
        return Lattice(self.box, domain.refinements, domain.element, potential, wraps, whole)

    @property
    def source(self) -> Mapping[str, Any]:
        """Where the potential came from."""
        origin = self._stored or self.terms.cells
        return {} if origin is None else origin.source

    def formula_text(self) -> str:
        """The potential in UFL's words."""
        if self._stored:
            return self._stored.text
        if self.box is None:
            return str(self.discrete.potential)
        return str(self._expressions) + " + cell values" * (self.terms.cells is not None)

    def cell_means(self) -> Array:
        """V on the cells of `tiling`, for pictures."""
        if self.cell_values is not None:
            return self.cell_values
        if self._stored:
            return self._stored.picture
        if self.box is None or (formula := self._formula()) is None:
            return self.discrete.cell_means()
        return self._cells + formula.means(self.domain.refinements)

    @cached_property
    def _expressions(self) -> "Expressions":
        from fdloc.model.formulas.formula import Expressions

        return Expressions(self.terms.formulas, self.tiling, self.comm)

    def _formula(self) -> "Formula | None":
        formula = self._expressions.now(self.domain.element)
        if formula is None and "discrete" not in vars(self) and self._expressions.foreign:
            raise ValueError("the potential uses a mesh other than the problem's domain")
        return formula
