"""What fdloc's own layers know of a `Problem`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from fdloc.model.domain import Domain
from fdloc.model.element import Element
from fdloc.model.fields import Fields, GridFields
from fdloc.model.lattice import Lattice
from fdloc.model.medium import Medium
from fdloc.model.terms import Term
from fdloc.model.walls import open_nodes, wall_height
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private

if TYPE_CHECKING:
    from fdloc.model.discrete import Discrete


class Model:
    """The checked coefficients on their domain. All that is not a plain attribute is collective."""

    def __init__(self, domain: Domain, terms: Sequence[Term]) -> None:
        self.domain, self.terms, self.comm = domain, terms, private(domain.comm)
        self.potential, self.diffusion, self.weight = terms
        self.tiling, self.wraps, self.dim = domain.tiling, domain.boundary.wraps, domain.tiling.dim
        self.box = domain.tiling if domain.mesh is None else None
        plain = self.box is not None and not self.potential.formulas
        self.cell_values = self.potential.cells if plain else None
        self.hierarchy: Any = None
        """Firedrake's meshes, if another model has built them."""

    def at(self, degree: int, refinements: int) -> "Model":
        """The same problem at another resolution. Its formulas are not called again."""
        element, same = Element(self.dim, degree), refinements == self.domain.refinements
        other = Model(replace(self.domain, element=element, refinements=refinements), self.terms)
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
        """The number of fine nodes off the Dirichlet boundary and the walls of the cell values."""
        if self.box is None:
            return int(self.comm.allreduce(self.discrete.inner.sum()))
        cells, fine = self.potential.cells, self.box.refined(self.domain.refinements)
        degree, kinds = self.domain.element.degree, self.domain.boundary.kinds
        a = self.diffusion
        most = math.inf if a.formulas else a.constant or float(a.cells.max())
        walls = partial(wall_height, fine.spacing, diffusion=most)
        if self.potential.given.cells is not None and (high := cells.max()) >= walls(0):
            wall = walls(float(cells.min()))
            if high >= wall:
                return open_nodes(cells >= wall, degree << self.domain.refinements, kinds)
        ends = {"dirichlet": -1, "periodic": 0, "neumann": 1}
        return math.prod(n * degree + ends[kind] for n, kind in zip(fine.cells, kinds, strict=True))

    @cached_property
    def discrete(self) -> "Discrete":
        """Firedrake's side, with the global fine mesh."""
        from fdloc.model.discrete import Discrete

        return Discrete(self.domain, [term.for_the_mesh for term in self.terms], self.hierarchy)

    def lattice(self) -> Lattice | None:
        """The whole box, or None if only the global mesh can tell the coefficients."""
        domain = self.domain
        if self.box is None:
            return None
        diffusion, weight = (term.coefficient(domain) for term in self.terms[1:])
        sides = self.box.refined(domain.refinements).spacing
        if diffusion and weight:
            walls = partial(wall_height, sides, diffusion=diffusion.range.most)
            if potential := self.potential.coefficient(domain, walls):
                medium = Medium(potential, diffusion, weight, self.box)
                whole = tuple(map(range, self.box.cells))
                return Lattice(
                    self.box, domain.refinements, domain.element, medium, domain.boundary, whole
                )
        for term in self.terms:
            if term.formulas and "discrete" not in vars(self) and term.expressions.foreign:
                raise ValueError(f"the {term.name} uses a mesh other than the problem's domain")
        return None

    def formula_text(self, term: Term) -> str | None:
        """A coefficient in UFL's words, unless it is just cell values on a box."""
        if term.stored:
            return term.stored.text
        if self.box is None:
            return str(self.discrete.coefficient(term.name))
        if not term.formulas:
            return None
        return str(term.expressions) + " + cell values" * (term.given.cells is not None)

    def cell_means(self, term: Term | None = None) -> Array:
        """A coefficient, by default V, on the cells of `tiling`, for pictures."""
        term = term or self.potential
        if self.box is not None and not term.formulas:
            return term.cells
        if term.stored:
            return term.stored.picture
        if self.box is None or (formula := term.formula(Element(self.dim))) is None:
            return self.discrete.cell_means(term.name)
        return term.cells + formula.means(self.domain.refinements)
