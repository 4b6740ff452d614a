"""A coefficient on parts of the fine mesh: its UFL on the loose cells, and its values."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.potential import values_at
from fdloc.fem.compilable import with_infinities, without_infinities
from fdloc.fem.domain import Domain
from fdloc.fem.expressions import Integrand
from fdloc.fem.loose_cells import LooseCells, evaluation, fill, loose_cells, rule
from fdloc.fem.parts import Part
from fdloc.fem.reference_cell import determinants
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd


def is_portable(coefficient: Coefficient, domain: Domain) -> bool:
    """Whether parts can evaluate a coefficient. Collective."""
    if not coefficient.formulas:
        return True
    if coefficient.stored:
        return False
    if domain.box is not None:
        return not coefficient.given.tabulated and coefficient.in_ufl.traceable
    return coefficient.portable is not None


class _CarriedFunction:
    """A function on the ε-mesh, with its `image` on the loose cells. Creating one is collective."""

    def __init__(self, function: Any, domain: Domain, loose: LooseCells) -> None:
        space = function.function_space()
        self.image = fd.Function(fd.FunctionSpace(loose.mesh, space.ufl_element()))
        values = domain.coarse_mesh.nodal_values(function)
        self._values = values.reshape(*values.shape[:2], -1)
        self._restrictions = domain.numbering.template.restrictions(space)

    def load(self, part: Part, batch: slice) -> None:
        """Give the image the function's values on some fine cells of a part."""
        parents, children = np.divmod(np.arange(batch.start, batch.stop), part.children)
        matrices = self._restrictions[part.variants[parents], children]
        fill(self.image, matrices @ self._values[part.cells[parents]])


class PartCoefficient:
    """A coefficient for which `is_portable` holds, on any part of a domain.

    Creating one is collective, and takes the `Function`s as they stand. No method sends a message.
    Arrays have a row for each fine cell of a part.

    Attributes
    ----------
    formula
        The sum of the formulas on the loose cells, or None if there are none.
    """

    def __init__(self, coefficient: Coefficient, domain: Domain) -> None:
        self.name = coefficient.name
        self.cells = coefficient.given.cells
        self._constant = coefficient.constant
        self._domain = domain
        self._reference = domain.coarse_mesh.reference
        self._loose = loose_cells(self._reference, domain.element.degree)
        self._carried: dict[Any, _CarriedFunction] = {}
        self._evaluations: dict[int, Callable[[], Array]] = {}
        self.formula = self._on_loose_cells(coefficient) if coefficient.formulas else None

    @property
    def integrand(self) -> Integrand:
        """The UFL on the loose cells, with the measure that it has on the global fine mesh."""
        if self.formula is None:
            is_one = self._constant == 1 and self.name != "potential"
            return Integrand(1 if is_one else self._cell_function, fd.dx)
        dx = fd.dx(degree=self._domain.element.quadrature_degree)
        if self.cells is None:
            return Integrand(self.formula, dx)
        return Integrand(self.formula + self._cell_function, dx)

    def load(self, part: Part, batch: slice, corners: Array) -> None:
        """Let the `integrand` stand for some fine cells of a part, which have these corners."""
        for each in self._carried.values():
            each.load(part, batch)
        if "_cell_function" in vars(self):
            values = self._values_at(corners.mean(axis=1))
            # Forms that hold an infinite number give NaN. No unknown touches such a cell.
            fill(self._cell_function, np.where(values < np.inf, values, 0))

    def cell_values(self, part: Part) -> Array:
        """The summand that is no formula, taken at the middle of each fine cell."""
        if self._constant is not None:
            return np.full(len(part.cells) * part.children, self._constant)
        return self._values_at(part.middles)

    def samples(self, part: Part, degree: int | None = None) -> Array:
        """The values at the points of a rule, by default the problem's.

        Without a formula, a row has one entry.
        """
        if self.formula is None:
            return self.cell_values(part)[:, None]
        if degree is None:
            degree = self._domain.element.quadrature_degree
        if degree not in self._evaluations:
            self._evaluations[degree] = evaluation(self.formula, self._loose.mesh, degree)
        evaluated = self._evaluations[degree]
        values = np.concatenate([evaluated()[:count] for count in loaded(part, [self])])
        values = with_infinities(values)
        if self.cells is not None:
            values += self.cell_values(part)[:, None]
        return values

    def means(self, part: Part, degree: int) -> Array:
        """The mean on each fine cell, by a quadrature that is exact to this degree."""
        values = self.samples(part, degree)
        if self.formula is None:
            return values[:, 0]
        points, weights = rule(self._reference, degree)
        if len(self._reference.factors) == 1:  # whose cells are affine images of the reference cell
            return values @ (weights / weights.sum())
        sizes = np.abs(determinants(self._reference.jacobians(part.fine_corners, points))).T
        return np.average(values, axis=1, weights=weights * sizes)

    @cached_property
    def _cell_function(self) -> Any:
        return fd.Function(fd.FunctionSpace(self._loose.mesh, "DG", 0), name=self.name)

    def _values_at(self, points: Array) -> Array:
        assert self.cells is not None
        return values_at(self.cells, points)

    def _on_loose_cells(self, coefficient: Coefficient) -> Any:
        x = fd.SpatialCoordinate(self._loose.mesh)
        if self._domain.box is not None:
            terms = [coefficient.in_ufl.at(x)]
        else:
            assert coefficient.portable is not None
            terms = list(coefficient.portable.terms)
        summands = []
        for term in terms:
            finite = without_infinities(term, f"the {self.name}")
            images = {fd.SpatialCoordinate(each): x for each in ufl.domain.extract_domains(finite)}
            for function in extract_coefficients(finite):
                if function not in self._carried:
                    self._carried[function] = _CarriedFunction(function, self._domain, self._loose)
                images[function] = self._carried[function].image
            # A bare zero would drop out of a form.
            summands.append(ufl.replace(finite, images) if images else finite + fd.Constant(0))
        return sum(summands[1:], summands[0])


def loaded(part: Part, coefficients: Sequence[PartCoefficient]) -> Iterator[int]:
    """Put a part's fine cells on the loose cells, batch by batch, and give each batch's size."""
    loose = loose_cells(part.template.cell, part.template.degree)
    corners = part.fine_corners
    for batch in loose.batches(len(corners)):
        loose.move(corners[batch])
        for each in coefficients:
            each.load(part, batch, corners[batch])
        yield batch.stop - batch.start
