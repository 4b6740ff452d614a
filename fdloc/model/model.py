"""What fdloc's own layers know of a `Problem`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fdloc.model.coefficient import Coefficient
from fdloc.model.domain import Domain
from fdloc.model.element import Element
from fdloc.model.fields import Fields, GridFields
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
        self.hierarchy: Any = None
        """Firedrake's meshes, if another model has built them."""

    def at(self, degree: int, refinements: int) -> "Model":
        """The same potential at another resolution. Its formulas are not called again."""
        element, same = Element(self.dim, degree), refinements == self.domain.refinements
        other = Model(replace(self.domain, element=element, refinements=refinements), self.terms)
        if self.box is not None and self.terms.formulas:
            vars(other)["_expressions"] = self._expressions
        if same and "discrete" in vars(self):
            other.hierarchy = self.discrete.hierarchy
        return other

    def carried(self, fields: Fields) -> Fields | None:
        """Functions of another resolution in this one, unless they live on another mesh."""
        if isinstance(fields, GridFields):
            fine = self.tiling.refined(self.domain.refinements)
            return fields.resampled(fine, self.domain.element.degree)
        shared = fields.space.mesh() is self.discrete.mesh
        return fields.interpolated(self.discrete.space) if shared else None

    @cached_property
    def unknowns(self) -> int:
        """The number of fine nodes off the boundary and off the walls of the cell values."""
        if self.box is None:
            return int(self.comm.allreduce(self.discrete.inner.sum()))
        cells, fine = self._cells, self.box.refined(self.domain.refinements)
        degree = self.domain.element.degree
        if self.terms.cells is not None and (high := cells.max()) >= wall_height(fine.spacing, 0):
            wall = wall_height(fine.spacing, float(cells.min()))
            if high >= wall:
                return open_nodes(cells >= wall, degree << self.domain.refinements, self.periodic)
        return math.prod(n * degree - (not self.periodic) for n in fine.cells)

    @cached_property
    def discrete(self) -> "Discrete":
        """Firedrake's side, with the global fine mesh."""
        from fdloc.model.discrete import Discrete

        terms = self.terms
        if self.box is not None and terms.formulas:
            terms = PotentialSum(terms.cells, (lambda x: self._expressions.at(x),))
        return Discrete(self.domain, terms, self.hierarchy)

    def lattice(self) -> Lattice | None:
        """The whole box, or None if only the global mesh can tell the potential."""
        domain = self.domain
        if self.box is None:
            return None
        if not self.terms.formulas:
            potential = Coefficient(self._cells, self.box, domain.refinements)
        elif (formula := self.formula(domain.element)) is not None:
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
        if self.box is None or (formula := self.formula(Element(self.dim))) is None:
            return self.discrete.cell_means()
        return self._cells + formula.means(self.domain.refinements)

    @cached_property
    def _expressions(self) -> "Expressions":
        from fdloc.model.formulas.formula import Expressions

        return Expressions(self.terms.formulas, self.tiling, self.comm)

    def formula(self, element: Element) -> "Formula | None":
        """A box's formulas with their constants as they stand, or None if they need a mesh."""
        formula = self._expressions.now(element)
        if formula is None and "discrete" not in vars(self) and self._expressions.foreign:
            raise ValueError("the potential uses a mesh other than the problem's domain")
        return formula
