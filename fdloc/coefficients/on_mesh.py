"""A coefficient on Firedrake's fine mesh: its UFL expression and its values."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from fdloc.coefficients import matrices
from fdloc.coefficients.potential import PotentialSum, values_at
from fdloc.coefficients.ranges import Range
from fdloc.coefficients.tables.symbols import symbols, tabulated
from fdloc.coefficients.walls import bad_formula
from fdloc.fem.compilable import infinite_terminals, without_infinities
from fdloc.fem.domain import Domain
from fdloc.fem.expressions import Integrand
from fdloc.fem.freezing import inputs
from fdloc.fem.infinities import with_infinities
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import together, total


class MeshCoefficient:
    """Cell values plus formulas on a domain's fine mesh. Every method is collective.

    Arrays have a row for each cell that this rank owns. `wall_height` is for a potential: from its
    least value, it gives the value from which the potential is a hard wall. The diffusion may
    be a matrix, whose values are then its least eigenvalues, and whose means are those of all.
    """

    def __init__(
        self,
        name: str,
        given: PotentialSum,
        domain: Domain,
        wall_height: Callable[[float], float] | None = None,
    ) -> None:
        self.name = name
        self.given = given
        self._domain = domain
        self._mesh = domain.fine_mesh
        self._wall_height = wall_height
        self._role = f"the {name}"
        self._expression: Any = None
        self._has_stand_ins = False  # whether infinite inputs were replaced by finite copies
        self._images: dict[Any, Any] = {}  # on the fine mesh, of functions on coarser ones
        self._versions: dict[Any, Any] = {}  # of the inputs, when the images were filled

    @cached_property
    def returned(self) -> list[Any]:
        """What the formulas give for the x of the fine mesh. Each is called only once."""
        return [self._mesh.called(each, self._role) for each in self.given.formulas]

    @cached_property
    def _tables(self) -> dict[Any, Any]:
        """The function for each table's symbol. Samples are taken at the quadrature points."""
        functions = {}
        for symbol in symbols(self.returned):
            space = self._mesh.cell_space
            if symbol.table.interpolation != "steps":
                degree = self._domain.element.quadrature_degree
                space = backend.quadrature_space(self._mesh.mesh, degree)
            functions[symbol] = tabulated(symbol.table, space)
        return functions

    def with_samples(self, space: Any = None) -> Any:
        """The coefficient with its samples taken at the nodes of a space, or left as symbols."""
        substitutes = {
            function: symbol if space is None else tabulated(symbol.table, space)
            for symbol, function in self._tables.items()
            if symbol.table.interpolation != "steps"
        }
        return ufl.replace(self.expression, substitutes) if substitutes else self.expression

    @property
    def is_matrix(self) -> bool:
        """Whether a formula gives a matrix."""
        return any(map(matrices.is_matrix, self.returned))

    @property
    def expression(self) -> Any:
        """The coefficient in UFL. With samples, it holds at the element's Gauss points only."""
        if self._expression is None:
            summands = self._formulas_on_fine_mesh()
            if self.given.cells is not None:
                summands.append(self._cell_function())
            self._expression = matrices.summed(summands)
        return self._expression

    @property
    def integrand(self) -> Integrand:
        """The expression with its measure. A formula takes the element's Gauss rule."""
        if self.given.formulas:
            return Integrand(self.expression, fd.dx(degree=self._domain.element.quadrature_degree))
        if self._is_one and self._wall_height is None:
            return Integrand(1, fd.dx)
        return Integrand(self.expression, fd.dx)

    def follow_inputs(self, thorough: bool) -> bool:
        """Catch up with the `Constant`s and `Function`s. True if that replaced the expression.

        A form follows its inputs by itself, unless they are infinite or lie on a coarser mesh.
        Unless it is `thorough`, this sends no message while Firedrake has counted no write to them.
        """
        if self._expression is None or not self._versions:
            return False
        written = any(_version(each) != seen for each, seen in self._versions.items())
        if not (thorough or written):
            return False
        infinite = any(infinite_terminals(each, self._role) for each in self.returned)
        if infinite or self._has_stand_ins:
            self._expression = None
            return True
        self._fill_images()
        return False

    def cell_values(self) -> Array:
        """The part that is constant on each ε-cell, taken at the middle of each fine cell."""
        assert self.given.cells is not None
        return values_at(self.given.cells, self._mesh.middles)

    def samples(self) -> Array:
        """The values at each cell's quadrature points. Without a formula, a row has one entry."""
        return self.samples_of(matrices.least_eigenvalue)

    def largest_samples(self) -> Array:
        """The `samples`, but for a matrix its largest eigenvalues."""
        return self.samples_of(matrices.largest_eigenvalue)

    def samples_of(self, scalar: Callable[[Any], Any]) -> Array:
        """The `samples`, but for a matrix those of a function from `matrices`."""
        if not self.given.formulas:
            return self.cell_values()[:, None]
        points = backend.quadrature_space(self._mesh.mesh, self._domain.element.quadrature_degree)
        values = fd.Function(points).interpolate(scalar(self.expression)).dat.data_ro
        return with_infinities(values).reshape(-1, points.finat_element.space_dimension())

    def means(self, degree: int) -> Array:
        """The mean on each cell, by a quadrature that is exact to this degree."""
        expression = self.expression
        if self._tables:
            expression = self.with_samples(backend.quadrature_space(self._mesh.mesh, degree))
        mean = matrices.mean_eigenvalue(expression)
        integrals = self._mesh.cell_integrals(mean, fd.dx(degree=degree))
        return with_infinities(integrals / self._mesh.volumes)

    def tile_means(self) -> Array:
        """The mean over the cells whose middles lie in each tile of the domain, or else NaN."""
        shape = self._domain.tiling.cells

        def tile_sums(values: Array) -> Array:
            own = np.bincount(self._mesh.tile_numbers, values, math.prod(shape))
            return total(self._mesh.comm, own)

        value, dx = self.integrand
        integrals = tile_sums(self._mesh.cell_integrals(matrices.mean_eigenvalue(value), dx))
        volumes = tile_sums(self._mesh.volumes)
        means = integrals / np.where(volumes > 0, volumes, np.nan)
        return with_infinities(means).reshape(shape)

    def positive_range(self) -> Range:
        """The range of a coefficient that must be positive and finite, which is checked."""
        if self._is_one:
            return Range(1.0, 1.0, 1.0)
        values = self.samples()
        largest = self.largest_samples() if self.is_matrix else values
        self.require(((values > 0) & (largest < np.inf)).all(axis=1))
        middle = (np.log(values[:, 0]) + np.log(largest[:, 0])) / 2
        logarithms, count = total(self._mesh.comm, [middle.sum(), len(values)])
        usual = math.exp(logarithms / count)
        return Range(self._mesh.least(values), usual, -self._mesh.least(-largest))

    def require(self, good: Any) -> None:
        """Raise on all ranks, naming a place, unless the values on all cells are `good`."""
        middles = self._mesh.middles
        with together(self._mesh.comm):
            if not good.all():
                raise bad_formula(self.name, middles[good.argmin()], self.is_matrix)

    @property
    def _is_one(self) -> bool:
        cells = self.given.cells
        return cells is not None and not self.given.formulas and bool((cells.values == 1).all())

    def _cell_function(self) -> Any:
        values = self.cell_values()
        if self._wall_height is not None:  # forms that hold an infinite number give NaN
            wall = 2 * self._wall_height(self._mesh.least(values))
            values = np.where(values < np.inf, values, wall)
        function = fd.Function(self._mesh.cell_space, name=self.name)
        function.dat.data[:] = values
        return function

    def _formulas_on_fine_mesh(self) -> list[Any]:
        """The formulas in UFL. This also notes what `follow_inputs` needs to know of them."""
        self._has_stand_ins = False
        self._images = {}
        formulas = []
        for returned in self.returned:
            expression = ufl.replace(returned, self._tables) if self._tables else returned
            finite = without_infinities(expression, self._role)
            if finite is not expression:
                self._has_stand_ins = True
            if matrices.is_matrix(finite) and not ufl.domain.extract_domains(finite):
                # The compiler would fold bare numbers, and might divide by zero on the way.
                formulas.append(finite + fd.Constant(np.zeros(finite.ufl_shape)))
            else:
                formulas.append(self._mesh.transferred(finite, self._images))
        self._fill_images()
        return formulas

    def _fill_images(self) -> None:
        self._mesh.fill(self._images)
        self._versions = {each: _version(each) for each in inputs(self.returned)}


def _version(given: Any) -> Any:
    """Something that changes when a `Constant` or a `Function` is assigned to."""
    return given.values().tobytes() if isinstance(given, fd.Constant) else given.dat.dat_version
