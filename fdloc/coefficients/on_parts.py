"""A coefficient on parts of the fine mesh: its UFL on the loose cells, and its values."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from fdloc.coefficients import matrices
from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.portable import is_number
from fdloc.coefficients.potential import values_at
from fdloc.coefficients.tables.symbols import symbols
from fdloc.coefficients.tables.table import Table
from fdloc.fem.compilable import without_infinities
from fdloc.fem.domain import Domain
from fdloc.fem.expressions import Integrand
from fdloc.fem.fine_mesh import tile_numbers
from fdloc.fem.infinities import finite, with_infinities
from fdloc.fem.loose_cells import LooseCells, evaluation, fill, loose_cells, rule
from fdloc.fem.parts import Part
from fdloc.fem.reference_cell import ReferenceCell
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import total


def is_portable(coefficient: Coefficient, domain: Domain) -> bool:
    """Whether parts can evaluate a coefficient. Collective."""
    if not coefficient.formulas:
        return True
    if coefficient.stored:
        return False
    if domain.box is not None:
        return coefficient.expressions.traceable or coefficient.in_ufl.is_plain_matrix
    portable = coefficient.portable
    if portable is None:
        return False
    # The functions of another mesh, though it be an equal one, have their values in another order.
    return portable.mesh is domain.mesh or not any(map(_functions_in, portable.terms))


def _functions_in(expression: Any) -> list[Any]:
    return [each for each in extract_coefficients(expression) if isinstance(each, fd.Function)]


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


class _CarriedTable:
    """A table, with its `image` at the points of a rule on the loose cells.

    A table of steps is taken at the middle of each cell, as cell values are.
    """

    def __init__(self, table: Table, loose: LooseCells, cell: ReferenceCell, degree: int) -> None:
        self.table = table
        if table.interpolation == "steps":
            space = fd.FunctionSpace(loose.mesh, "DG", 0)
            points = cell.corners.mean(axis=0, keepdims=True)
        else:
            space = backend.quadrature_space(loose.mesh, degree)
            points = rule(cell, degree)[0]
        self.image = fd.Function(space)
        self._weights = cell.weights(points)

    def load(self, corners: Array) -> None:
        """Give the image the table's values in the cells with these corners."""
        x = [corners[..., axis] @ self._weights.T for axis in range(corners.shape[2])]
        fill(self.image, finite(self.table.at(*x)))


class PartCoefficient:
    """A coefficient for which `is_portable` holds, on any part of a domain.

    Creating one is collective, and takes the `Function`s as they stand. No method sends a message.
    Arrays have a row for each fine cell of a part. The diffusion may be a matrix, whose values are
    then its least eigenvalues, and whose means are those of all.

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
        # For the degree of each rule in use, the tables at its points, by their symbols.
        self._tables: dict[int, dict[Any, _CarriedTable]] = {}
        self._evaluations: dict[tuple[int, Any], Callable[[], Array]] = {}
        self._degree = domain.element.quadrature_degree
        self.formula = self._on_loose_cells(coefficient) if coefficient.formulas else None

    @property
    def integrand(self) -> Integrand:
        """The UFL on the loose cells, with the measure that it has on the global fine mesh."""
        if self.formula is None:
            is_one = self._constant == 1 and self.name != "potential"
            return Integrand(1 if is_one else self._cell_function, fd.dx)
        return Integrand(self._expression(self._degree), fd.dx(degree=self._degree))

    @property
    def is_matrix(self) -> bool:
        """Whether a formula gives a matrix."""
        return matrices.is_matrix(self.formula)

    def load(self, part: Part, batch: slice, corners: Array, degree: int | None = None) -> None:
        """Let the UFL stand for some fine cells of a part, which have these corners.

        Tables are taken at the points of the rule with a `degree`, by default the problem's.
        """
        for function in self._carried.values():
            function.load(part, batch)
        for table in self._tables.get(degree or self._degree, {}).values():
            table.load(corners)
        if "_cell_function" in vars(self):
            values = self._values_at(corners.mean(axis=1))
            # Forms that hold an infinite number give NaN. No unknown touches such a cell.
            fill(self._cell_function, np.where(values < np.inf, values, 0))

    def cell_values(self, part: Part) -> Array:
        """The summand that is no formula, taken at the middle of each fine cell."""
        if self._constant is not None:
            return np.full(len(part.cells) * part.children, self._constant)
        return self._values_at(part.middles)

    def samples(
        self,
        part: Part,
        degree: int | None = None,
        scalar: Callable[[Any], Any] = matrices.least_eigenvalue,
    ) -> Array:
        """The values at the points of a rule, by default the problem's.

        Without a formula, a row has one entry. `scalar` is a function from `matrices`.
        """
        if self.formula is None:
            return self.cell_values(part)[:, None]
        degree = degree or self._degree
        key = degree, scalar if self.is_matrix else None
        if key not in self._evaluations:
            expression = scalar(self._expression(degree))
            self._evaluations[key] = evaluation(expression, self._loose.mesh, degree)
        rows = [np.zeros((0, len(rule(self._reference, degree)[1])))]
        rows += [self._evaluations[key]()[:count] for count in loaded(part, [self], degree)]
        values = with_infinities(np.concatenate(rows))
        if self.cells is not None and self.cells.values.max() == np.inf:
            values[self.cell_values(part) == np.inf] = np.inf
        return values

    def largest_samples(self, part: Part) -> Array:
        """The `samples`, but for a matrix its largest eigenvalues."""
        return self.samples(part, scalar=matrices.largest_eigenvalue)

    def means(self, part: Part, degree: int) -> Array:
        """The mean on each fine cell, by a quadrature that is exact to this degree."""
        values = self.samples(part, degree, matrices.mean_eigenvalue)
        if self.formula is None:
            return values[:, 0]
        points, weights = rule(self._reference, degree)
        sizes = self._reference.stretches(part.fine_corners, points).T
        return np.average(values, axis=1, weights=weights * sizes)

    def tile_means(self) -> Array:
        """The mean over the fine cells whose middles lie in each tile, or else NaN. Collective."""
        domain = self._domain
        tiles = domain.tiling
        sums = np.zeros((2, math.prod(tiles.cells)))
        own = np.array_split(np.arange(len(domain.coarse_mesh)), domain.comm.size)[domain.comm.rank]
        for piece in domain.numbering.pieces(own):
            numbers = tile_numbers(tiles, piece.middles)
            volumes = piece.volumes
            np.add.at(sums[0], numbers, volumes * self.means(piece, self._degree))
            np.add.at(sums[1], numbers, volumes)
        integrals, volumes = total(domain.comm, sums)
        return (integrals / np.where(volumes > 0, volumes, np.nan)).reshape(tiles.cells)

    def _expression(self, degree: int) -> Any:
        """The formulas plus the cell values, which hold at the points of the rule with a degree."""
        if degree not in self._tables:
            self._tables[degree] = {
                symbol: _CarriedTable(symbol.table, self._loose, self._reference, degree)
                for symbol in symbols([self.formula])
            }
        images = {symbol: table.image for symbol, table in self._tables[degree].items()}
        formula = ufl.replace(self.formula, images) if images else self.formula
        return formula if self.cells is None else matrices.summed([formula, self._cell_function])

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
            images = {}
        else:
            assert coefficient.portable is not None
            terms = list(coefficient.portable.terms)
            images = {fd.SpatialCoordinate(coefficient.portable.mesh): x}
        summands = []
        for term in terms:
            summand = without_infinities(term, f"the {self.name}")
            numbers = filter(is_number, _functions_in(summand))
            summand = ufl.replace(summand, {each: fd.Constant(float(each)) for each in numbers})
            for function in _functions_in(summand):
                if function not in self._carried:
                    self._carried[function] = _CarriedFunction(function, self._domain, self._loose)
                images[function] = self._carried[function].image
            summand = ufl.replace(summand, images)
            if not extract_type(summand, ufl.SpatialCoordinate) and not _functions_in(summand):
                # A bare zero would drop out of a form, and the compiler would fold other numbers.
                summand = summand + fd.Constant(np.zeros(summand.ufl_shape))
            summands.append(summand)
        return matrices.summed(summands)


def loaded(
    part: Part, coefficients: Sequence[PartCoefficient], degree: int | None = None
) -> Iterator[int]:
    """Put a part's fine cells on the loose cells, batch by batch, and give each batch's size."""
    loose = loose_cells(part.template.cell, part.template.degree)
    corners = part.fine_corners
    for batch in loose.batches(len(corners)):
        loose.move(corners[batch])
        for each in coefficients:
            each.load(part, batch, corners[batch], degree)
        yield batch.stop - batch.start
