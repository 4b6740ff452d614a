"""Firedrake's assembled matrices as a `System`, for users' meshes and as a reference."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from fdloc.coefficients.scale import Scale
from fdloc.fem.element import Element
from fdloc.fem.hierarchy import prolongations
from fdloc.fields.conversion import to_fields, to_functions
from fdloc.fields.protocol import Fields
from fdloc.linalg.factor import ldlt, pivots_of
from fdloc.linalg.matrices import scipy_rows, submatrix
from fdloc.linalg.pencil import Pencil, Preconditioner
from fdloc.linalg.sparse import InterleavedBuffer
from fdloc.operators import mass_solves
from fdloc.operators.assembled.levels import Galerkin, MatrixCycle
from fdloc.operators.assembled.one_pattern import on_one_pattern
from fdloc.operators.assembled.petsc_inverse import PetscInverse
from fdloc.operators.assembled.places import CellMedium
from fdloc.operators.assembled.points import QuadraturePoints
from fdloc.operators.point_rule import PointRule
from fdloc.operators.system import Places
from fdloc.problem.forms import Forms
from fdloc.problem.problem import Problem
from fdloc.problem.terms import interaction
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.backend import PETSc, fd
from fdloc.runtime.parallel import total

_DIRECT = {1: 10**8, 2: 10**6, 3: 30_000}  # ε-level unknowns up to which a factorization is cheap
_DIRECT_MASS = {1: 10**7, 2: 500_000, 3: 10_000}  # unknowns up to which M is best factorized
_ASSEMBLY_ROUNDING = 1e-12  # of a row's entries: the most that rounding can make its sum be off


class MatrixSystem(Pencil):
    """A and M on one level of a hierarchy. Its cubic term is lumped, which serves for a start.

    `row_sums` are those of A, if they are known better than by adding up its rounded entries.
    """

    def __init__(
        self,
        stage: Galerkin,
        lumped_mass: Array,
        element: Element,
        scale: Scale,
        row_sums: Array | None = None,
    ) -> None:
        self._stage = stage
        self._element = element
        self._scale = scale
        self.lumped_mass = lumped_mass
        self.dim = element.dim
        self.couplings = element.couplings
        self.comm = stage.comm
        self.size = stage.size
        self.unknowns = stage.matrices[0].size[0]
        self.floor = scale.floor
        self.free = np.ones(self.size, bool)
        stiffness, mass = stage.rows
        if row_sums is None:
            row_sums = stiffness.sum(axis=1)
        self._entries = stiffness.data, np.ascontiguousarray(row_sums, float), mass.data
        self._buffer = InterleavedBuffer(stage.pattern.extent, float)

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        ax, mx = out or np.empty((2, *x.shape))
        for rows, interleaved in self._buffer.interleaved(x):
            self._stage.pattern.pencil(self._entries, interleaved, ax[rows], mx[rows])
        return ax, mx

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        shifts = np.array(values, float)
        for rows, interleaved in self._buffer.interleaved(x):
            self._stage.pattern.pencil(self._entries, interleaved, out[rows], None, shifts[rows])

    def interaction(self, state: Array, x: Block) -> Block:
        return self.lumped_mass * state**2 * x

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        """The cycle with a solve on the ε-level, which needs a shift below its spectrum."""
        PETSc.garbage_cleanup(self._stage.matrices[0].comm)  # the matrices of earlier cycles
        last = self._stage.stages()[-1]
        if last.matrices[0].size[0] > _DIRECT[self.dim]:
            entries = self._shifted(self._below_floor, density)
            solver = PETSc.PC().create(self.comm)
            solver.setOperators(last.with_entries(entries[-1]))
            solver.setType("gamg")
        else:
            entries, solver = self._factorized(shift, density)
        if not isinstance(spare, MatrixCycle):
            # Single precision cannot follow the many nodes along a line, or a direct solve.
            single = self.dim > 1 and last is not self._stage
            spare = MatrixCycle(self._stage, np.float32 if single else np.float64)
        return spare.load(entries, solver)

    def coarser(self) -> Any:
        stage = self._stage.coarser
        if stage is None:
            return None
        masses = self._stage.transferred(self.lumped_mass[None], upwards=False)[0]
        if self._element.degree > 1:
            masses = lumped(stage.rows[1].data[stage.diagonal], self.lumped_mass, self.comm)
        return MatrixSystem(stage, masses, self._element, self._scale)

    def single(self) -> None:
        return None

    def band_preconditioner(self, cycle: Preconditioner, lowest: Array, gap: float) -> None:
        return None

    def prolong(self, coarser: Any, x: Block) -> Block:
        return self._stage.transferred(x, upwards=True)

    def rows(self) -> tuple[Any, Any]:
        return self._stage.rows[0], self._stage.rows[1]

    def _factorized(self, shift: float, density: Array | None) -> tuple[list[Array], Any]:
        """Each level's entries and the ε-level's factorization, at a shift where it is definite.

        That is the given shift or a lower one. Without a density the last factorization is kept.
        """
        last = self._stage.stages()[-1]
        step = 0.02 * min(shift - self._bottom, float(self._scale(shift)))
        shifts = list(_descending(shift - self._scale.least, step, self._bottom))
        known_shift, known_solver = last.solved if density is None else (None, None)
        # Without a density, only a rough Ritz value lies above the spectrum, and not for long.
        if known_shift is not None and known_shift < shift + 2 * step:
            shifts = [shifts[0], known_shift] if known_shift < shift - 2 * step else [known_shift]
        for tried in shifts:
            entries = self._shifted(tried, density)
            if tried == known_shift:
                solver = known_solver
            else:
                solver = _definite(last.with_entries(entries[-1]), self.dim)
            if solver:
                break
        if density is None:
            last.solved = tried, solver
        return entries, solver

    @property
    def _below_floor(self) -> float:
        """A shift below min V, which can be an eigenvalue, by more than min V's own rounding."""
        return self.floor - max(self._scale.least, 1e-12 * abs(self.floor))

    @cached_property
    def _bottom(self) -> float:
        """A shift below the ε-level's spectrum. Beside a singularity, min V is far too low."""
        last = self._stage.stages()[-1]
        lowest = self._below_floor
        step = self._scale.kinetic + self._scale.least
        if lowest < -100 * step:
            for shift in _descending(-step, step, lowest):
                if _definite(
                    last.with_entries(last.rows[0].data - shift * last.rows[1].data), self.dim
                ):
                    return max(2 * shift, lowest)
        return lowest

    def _shifted(self, shift: float, density: Array | None) -> list[Array]:
        """The entries of A − shift·M on each level, with the lumped density on the diagonal."""
        result = []
        weights = None if density is None else self.lumped_mass * density
        for stage in self._stage.stages():
            result.append(stage.rows[0].data - shift * stage.rows[1].data)
            if weights is not None:
                result[-1][stage.diagonal] += weights
                if stage.coarser is not None:
                    weights = stage.transferred(weights[None], upwards=False)[0]
        return result


def _descending(first: float, step: float, last: float) -> Iterator[float]:
    """Shifts that fall ever faster, down to the last."""
    shift = first
    while shift > last:
        yield shift
        shift = first - step
        step *= 4.5
    yield last


def _definite(matrix: Any, dim: int) -> Any:
    """A PC that solves with a matrix, or None if that has negative eigenvalues."""
    solver = ldlt(matrix, dim)
    return solver if pivots_of(solver)[0] == 0 else None


def reserve_matrices(problem: Problem) -> None:
    """Refuse matrices that cannot fit in memory."""
    element = problem.domain.element
    size = 120 * element.couplings * problem.unknowns / problem.domain.comm.size
    memory.require(size, f"assembling {problem.unknowns:,} unknowns with Firedrake")
    require_stack(element, problem.domain.space.finat_element.space_dimension())


def require_stack(element: Element, nodes: int) -> None:
    """Refuse an element with so many nodes that assembling a cell would crash."""
    stack = memory.stack()
    if 8 * nodes**2 > 0.7 * stack:
        raise MemoryError(
            f"Firedrake keeps a cell's matrix on the stack, whose {stack / 1e6:.0f} MB are too few "
            f"for degree={element.degree}; lower the degree, or raise `ulimit -s`"
        )


def lumped(diagonal: Array, integrals: Array, comm: MPI.Comm) -> Array:
    """The diagonal of M, scaled to the sum of ∫φᵢ. Those can vanish for a higher degree."""
    volume, trace = total(comm, [integrals.sum(), diagonal.sum()])
    return diagonal * max(volume / trace, 1.0)


def trusted_row_sums(rows: Any, row_sums: Array) -> Array:
    """Row sums from the form a(1, v), as far as they differ from a matrix' own only by rounding.

    On curved cells the two forms may get different quadratures, and then the matrix decides.
    """
    rounded = rows.sum(axis=1)
    bound = _ASSEMBLY_ROUNDING * abs(rows).sum(axis=1)
    return row_sums.clip(rounded - bound, rounded + bound)


def _stiffness(forms: Forms, inner: Array) -> tuple[Any, Array]:
    """The matrix A on the inner nodes, and its row sums without cancellation.

    The kinetic entries of a row are of size 1/h² and should add up to zero. Their rounding acts as
    a potential of size ε/h². The form a(1, v) gives the sums without them, since UFL knows that a
    function that is constant on each cell has no gradient.
    """
    whole = fd.assemble(forms.stiffness, mat_type="aij").petscmat
    one = fd.Function(forms.fine_mesh.cell_space).assign(1)
    on_one = ufl.replace(forms.stiffness, {forms.stiffness.arguments()[1]: one})
    over_all_nodes = fd.assemble(on_one).dat.data_ro[inner]
    row_sums = over_all_nodes - scipy_rows(submatrix(whole, inner, ~inner)).sum(axis=1)
    matrix = submatrix(whole, inner, inner)
    rows = scipy_rows(matrix)
    row_sums = trusted_row_sums(rows, row_sums)
    diagonal = matrix.getDiagonal()
    diagonal.array[:] += row_sums - rows.sum(axis=1)
    matrix.setDiagonal(diagonal)
    return matrix, row_sums


class AssembledSystem(MatrixSystem):
    """A and M on the `inner` nodes of the problem's Firedrake space, distributed as its mesh is."""

    def __init__(self, problem: Problem, inner: Array, scale: Scale) -> None:
        self._problem = problem
        self._domain = problem.domain
        self._forms = forms = problem.forms
        space = self._domain.space
        self._inner = inner
        stiffness, row_sums = _stiffness(forms, inner)
        mass = submatrix(fd.assemble(forms.mass, mat_type="aij").petscmat, inner, inner)
        comm = self._domain.comm
        matrices = on_one_pattern(stiffness, mass, comm)
        stage = Galerkin(matrices, lambda: prolongations(space, inner), comm)
        lumped_mass = self.integrals()
        element = problem.domain.element
        if element.degree > 1:
            lumped_mass = lumped(stage.rows[1].data[stage.diagonal], lumped_mass, comm)
        super().__init__(stage, lumped_mass, element, scale, row_sums)

    def integrals(self) -> Array:
        form = self._forms.form("mass", 1, fd.TestFunction(self._domain.space))
        return fd.assemble(form).dat.data_ro[self._inner]

    def local_inverse(self, shift: float) -> PetscInverse:
        form = self._forms.stiffness
        if shift:
            form = form - fd.Constant(shift) * self._forms.mass
        test, trial = form.arguments()
        return PetscInverse(
            form, lambda state: interaction.interaction_form(state, trial, test), self._inner
        )

    def coordinates(self) -> Array:
        return self._domain.fine_mesh.coordinates[self._inner]

    def interaction(self, state: Array, x: Block) -> Block:
        weight, factor, form = self._cubic
        weight.dat.data[self._inner] = state
        result = np.empty_like(x)
        for row, image in zip(x, result, strict=True):
            factor.dat.data[self._inner] = row
            image[:] = fd.assemble(form).dat.data_ro[self._inner]
        return result

    def fields(self, x: Block) -> Fields:
        return to_fields(self._domain, [self._function(row) for row in x])

    def vectors(self, fields: Fields) -> Block:
        functions = to_functions(self._domain, fields)
        return np.array([each.dat.data_ro[self._inner] for each in functions])

    def mass_solver(self, softness: float) -> Preconditioner:
        if self.comm.size == 1 and self.unknowns <= _DIRECT_MASS[self.dim]:
            return mass_solves.factorized(self, softness)
        return mass_solves.by_jacobi(self, softness)

    def places(self, u: Block, delta: float) -> Places:
        return self._cell_medium.places(self._function(u[0]), self._function(u[1]), delta)

    def point_rule(self) -> PointRule:
        return QuadraturePoints(self._domain, self._inner)

    def _function(self, vector: Array) -> Any:
        """The Firedrake function with these coefficients."""
        function = fd.Function(self._domain.space)
        function.dat.data[self._inner] = vector
        return function

    @cached_property
    def _cell_medium(self) -> CellMedium:
        return CellMedium(self._problem)

    @cached_property
    def _cubic(self) -> tuple[Any, Any, Any]:
        space = self._domain.space
        weight = fd.Function(space)
        factor = fd.Function(space)
        return weight, factor, interaction.interaction_form(weight, factor, fd.TestFunction(space))
