"""A problem's forms on parts of its fine mesh, which Firedrake assembles on the loose cells."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fdloc.coefficients.on_parts import PartCoefficient, is_portable, loaded
from fdloc.coefficients.vertex_order import depends_on_vertex_order
from fdloc.coefficients.walls import bad_formula
from fdloc.fem.domain import Domain
from fdloc.fem.loose_cells import assembly, fill, loose_cells
from fdloc.fem.parts import Part
from fdloc.problem.part_walls import PartWalls
from fdloc.problem.terms import Terms
from fdloc.problem.terms.interaction import interaction_form
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd

_LEAST_WEIGHT = 1e-9  # of a cell's volume: far less than any quadrature point stands for


def obstacle(domain: Domain, terms: Terms) -> str | None:
    """Why a problem needs the global fine mesh, or None if parts will do. Collective."""
    if terms.further:
        return f"the problem has {terms.further[0]}"
    if domain.obstacle is not None:
        return domain.obstacle
    for each in terms.coefficients:
        if not is_portable(each, domain):
            return f"the {each.name} needs more than x, constants and functions on the ε-mesh"
        if depends_on_vertex_order(each, domain):
            return f"the quadrature on tetrahedra does not resolve the {each.name}"
    return None


def unknowns_without_mesh(domain: Domain, terms: Terms) -> int | None:
    """`PartForms.unknowns`, or None if only the global fine mesh can tell. Collective."""
    if domain.obstacle is not None:
        return None
    if terms.potential.given.cells is None:
        return domain.numbering.unknowns
    if not all(is_portable(each, domain) for each in terms.coefficients):
        return None
    return PartForms(domain, terms).unknowns()


class PartMatrices(NamedTuple):
    """A and M as integrals over a part, for all its nodes. The two have one pattern.

    Attributes
    ----------
    row_sums
        Those of A, from the form a(1, v), in which the kinetic entries need not cancel.
    fixed
        Which nodes lie on the Dirichlet part of the boundary, or on a hard wall of the part.
    """

    stiffness: sparse.csr_array
    mass: sparse.csr_array
    row_sums: Array
    fixed: Array


class CellTensors(NamedTuple):
    """What each fine cell of a part adds to `PartMatrices`. `fixed` marks the nodes of walls."""

    stiffness: Array
    mass: Array
    row_sums: Array
    fixed: Array


def summed(part: Part, tensors: CellTensors) -> PartMatrices:
    """The matrices of a part, from the tensors of its fine cells."""
    fixed = part.dirichlet.copy()
    if tensors.fixed.any():
        fixed[part.fine_cells[tensors.fixed]] = True
    stiffness, mass = _matrices(part, [tensors.stiffness, tensors.mass])
    return PartMatrices(stiffness, mass, _vector(part, tensors.row_sums), fixed)


class PartForms:
    """The terms of a problem that has no `obstacle`, on any part.

    Creating this is collective, and takes the `Function`s as they stand. No method sends a message.
    A function on a part is an array of its values at all nodes.
    """

    def __init__(self, domain: Domain, terms: Terms) -> None:
        self._domain = domain
        self._terms = terms
        self._numbering = domain.numbering
        self._loose = loose_cells(domain.coarse_mesh.reference, domain.element.degree)
        self._space = fd.FunctionSpace(self._loose.mesh, "CG", domain.element.degree)
        self.coefficients = {
            each.name: PartCoefficient(each, domain) for each in terms.coefficients
        }
        self.walls = PartWalls(
            domain, self.coefficients["potential"], self.coefficients["diffusion"], terms.anisotropy
        )

    def matrices(self, part: Part) -> PartMatrices:
        """Assemble A and M. Raises on this rank if a formula has a value that is not allowed."""
        for term in self._terms:
            if term.coefficient.formulas:
                samples = self.samples(term.name, part)
                _require_allowed(self.coefficients[term.name], term.positive, samples, part)
        return summed(part, self.cell_tensors(part))

    def cell_tensors(self, part: Part) -> CellTensors:
        """The terms on each fine cell, for coefficients whose values are known to be allowed."""
        fixed = self.walls.of_cell_values(part)
        stiffness, mass, third = self._tensors(part, self._pencil, [*self.coefficients.values()])
        if not self._terms.potential.formulas:
            return CellTensors(stiffness, mass, third, fixed[part.fine_cells])
        # A wall at one quadrature point shows in V's matrix, which spares most parts the samples.
        faintest_wall = _LEAST_WEIGHT * self.walls.lowest_height * part.volumes
        if not (np.abs(np.trace(third, axis1=1, axis2=2)) < faintest_wall).all():
            fixed |= self.walls.of_samples(part, self.samples("potential", part))
        return CellTensors(stiffness + third, mass, third.sum(axis=2), fixed[part.fine_cells])

    def interaction(self, part: Part, state: Array) -> sparse.csr_array:
        """The matrix of ∫state²uv."""
        return _matrices(part, self._tensors(part, [self._interaction], functions=[state]))[0]

    def cubic(self, part: Part, state: Array, x: Array) -> Array:
        """The vector of ∫state²xv."""
        return _vector(part, *self._tensors(part, [self._cubic], functions=[state, x]))

    def masses(self, part: Part, u: Array) -> Array:
        """∫u² over each fine cell."""
        return self._tensors(part, [self._masses], functions=[u])[0][:, 0]

    def samples(self, name: str, part: Part) -> Array:
        """`PartCoefficient.samples` of the coefficient with this name."""
        return self.coefficients[name].samples(part)

    def means(self, name: str, part: Part, degree: int) -> Array:
        """`PartCoefficient.means` of the coefficient with this name."""
        return self.coefficients[name].means(part, degree)

    def ranges(self, name: str, cells: Array | None = None) -> tuple[Array, Array]:
        """The least and the largest sample of a coefficient on some ε-cells, by default on all."""
        coefficient = self.coefficients[name]
        lows = []
        highs = []
        for piece in self._numbering.pieces(cells):
            values = coefficient.samples(piece)
            lows.append(values.reshape(len(piece.cells), -1).min(axis=1))
            if coefficient.is_matrix:
                values = coefficient.largest_samples(piece)
            highs.append(values.reshape(len(piece.cells), -1).max(axis=1))
        return np.concatenate(lows), np.concatenate(highs)

    def unknowns(self) -> int:
        """The number of nodes off the Dirichlet boundary and off the walls of the cell values."""
        cells = self.coefficients["potential"].cells
        if cells is None or cells.values.max() < self.walls.lowest_height:
            return self._numbering.unknowns
        closed = np.zeros(self._numbering.size, bool)
        for piece in self._numbering.pieces():
            closed[piece.keys[piece.dirichlet | self.walls.of_cell_values(piece)]] = True
        return int(np.count_nonzero(~closed))

    def _form(self, side: str, u: Any, v: Any) -> Any:
        forms = [
            term.form(u, v, *self.coefficients[term.name].integrand)
            for term in self._terms
            if term.side == side
        ]
        return sum(forms[1:], forms[0])

    @cached_property
    def _pencil(self) -> list[Callable[[], Array]]:
        """The assemblies of A, M and a(1, v), or else of A without V, of M, and of V alone."""
        u = fd.TrialFunction(self._space)
        v = fd.TestFunction(self._space)
        if self._terms.potential.formulas:  # whose own row sums spare an evaluation
            by_name = {
                term.name: term.form(u, v, *self.coefficients[term.name].integrand)
                for term in self._terms
            }
            return [assembly(by_name[name]) for name in ("diffusion", "weight", "potential")]
        # UFL knows that a function which is constant on each cell has no gradient.
        one = fd.Function(fd.FunctionSpace(self._loose.mesh, "DG", 0))
        one.dat.data[:] = 1
        stiffness = self._form("stiffness", u, v)
        forms = stiffness, self._form("mass", u, v), fd.replace(stiffness, {u: one})
        return [assembly(each) for each in forms]

    @cached_property
    def _functions(self) -> tuple[Any, Any]:
        return fd.Function(self._space), fd.Function(self._space)

    @cached_property
    def _interaction(self) -> Callable[[], Array]:
        u = fd.TrialFunction(self._space)
        return assembly(interaction_form(self._functions[0], u, fd.TestFunction(self._space)))

    @cached_property
    def _cubic(self) -> Callable[[], Array]:
        return assembly(interaction_form(*self._functions, fd.TestFunction(self._space)))

    @cached_property
    def _masses(self) -> Callable[[], Array]:
        on_cells = fd.TestFunction(fd.FunctionSpace(self._loose.mesh, "DG", 0))
        return assembly(self._functions[0] ** 2 * on_cells * fd.dx)

    def _tensors(
        self,
        part: Part,
        assemblies: Sequence[Callable[[], Array]],
        coefficients: Sequence[PartCoefficient] = (),
        functions: Sequence[Array] = (),
    ) -> list[Array]:
        """For each assembly, the tensors of all fine cells. `functions` go into `_functions`."""
        nodes = part.fine_cells

        def batches() -> Iterator[list[Array]]:
            first = 0
            for count in loaded(part, coefficients):
                for k, values in enumerate(functions):
                    fill(self._functions[k], values[nodes[first : first + count]])
                yield [assembled()[:count] for assembled in assemblies]
                first += count

        return [np.concatenate(each) for each in zip(*batches(), strict=True)]


def _require_allowed(
    coefficient: PartCoefficient, positive: bool, samples: Array, part: Part
) -> None:
    allowed = (samples > 0) & (samples < np.inf) if positive else samples > -np.inf
    if not allowed.all():
        middle = part.middles[allowed.all(axis=1).argmin()]
        raise bad_formula(coefficient.name, middle, coefficient.is_matrix)


def _vector(part: Part, tensors: Array) -> Array:
    return np.bincount(part.fine_cells.ravel(), tensors.ravel(), part.size)


def _matrices(part: Part, tensors: Sequence[Array]) -> list[sparse.csr_array]:
    """Sum up the matrices of the fine cells. Entries that happen to be zero stay in the pattern."""
    nodes = part.fine_cells.astype(np.int32)
    width = nodes.shape[1]
    places = nodes.repeat(width, axis=1).ravel(), np.tile(nodes, width).ravel()
    # Two matrices go as the real and the imaginary part of one, to sort their pattern only once.
    entries = tensors[0] if len(tensors) == 1 else tensors[0] + 1j * tensors[1]
    shape = part.size, part.size
    both = sparse.coo_array((entries.ravel(), places), shape).tocsr()
    parts = both.data.real, both.data.imag
    return [
        sparse.csr_array((each.copy(), both.indices, both.indptr), shape)
        for each in parts[: len(tensors)]
    ]
