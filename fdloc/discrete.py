"""A problem on Firedrake's side: its space, its potential in UFL, and its functions' values."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from . import backend, memory
from .arrays import Array
from .backend import fd
from .fields import Fields, GridFields, Patch
from .hierarchy import box_hierarchy, mesh_hierarchy, node_coordinates
from .mesh_fields import MeshFields
from .parallel import together, total
from .potential import Potential

if TYPE_CHECKING:
    from .problem import Problem

# Gauss rules with 5 or 4 points along each axis, far more exact than Q1 for a smooth formula
_DEGREE = {1: 9, 2: 9, 3: 7}


class Discrete:
    """A problem's hierarchy and all that lives on its finest mesh. Building it is collective."""

    def __init__(self, problem: "Problem") -> None:
        self._box, self._tiling, self._terms = problem.box, problem._tiling, problem._terms
        self._grid = self._tiling.refined(problem.refinements)
        self._periodic, self._comm = problem.boundary == "periodic", problem.comm
        if problem.box is None:
            self.hierarchy = mesh_hierarchy(problem._mesh, problem.refinements)
        else:
            what = f"a Firedrake mesh with {problem.unknowns:,} unknowns"
            advice = "result.array and the observables work without one"
            memory.require(
                (2000 if problem.dim == 1 else 200) * problem.unknowns / self._comm.size,
                what,
                advice,
            )
            self.hierarchy = box_hierarchy(
                problem.box, problem.refinements, self._periodic, self._comm
            )
        self.mesh = self.hierarchy[-1]
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        parts = [] if self._periodic else backend.whole_boundary(self.mesh)
        self.bcs = [fd.DirichletBC(self.space, 0, part) for part in parts]
        self.dx = fd.dx(degree=_DEGREE[problem.dim]) if self._terms.formulas else fd.dx

    @cached_property
    def inner(self) -> Array:
        """A mask of the owned nodes that are unknowns."""
        marks = fd.Function(self.space).assign(1)
        for condition in self.bcs:
            condition.apply(marks)
        return marks.dat.data_ro > 0

    @cached_property
    def coordinates(self) -> Array:
        """The position of each owned node."""
        return node_coordinates(self.space)

    @cached_property
    def potential(self) -> Any:
        """V as a UFL expression on the fine mesh."""
        terms = [self.expression(formula, "the potential") for formula in self._terms.formulas]
        if self._terms.cells is not None:
            terms.append(self._sampled(self._terms.cells))
        return sum(terms[1:], terms[0])

    def floor(self) -> float:
        """The least value of V at the quadrature points: a lower bound for the eigenvalues."""
        points = backend.quadrature_space(self.mesh, _DEGREE[self._tiling.dim])
        values = fd.Function(points).interpolate(self.potential).dat.data_ro
        if self._comm.allreduce(not np.isfinite(values).all()):
            raise ValueError(
                "the potential must be finite, but its formula gives NaN or an infinite value"
            )
        return float(self._comm.allreduce(values.min(initial=np.inf), MPI.MIN))

    def expression(self, formula: Any, role: str) -> Any:
        """A callable of x, or UFL on any mesh of the hierarchy, as a scalar on the fine mesh."""
        x = fd.SpatialCoordinate(self.mesh)
        with together(self._comm):
            try:
                given = formula if hasattr(formula, "ufl_shape") else formula(x)
            except (TypeError, ValueError) as error:
                error.add_note("x is symbolic: write ufl.exp or ufl.conditional, not NumPy or `if`")
                raise
            try:
                result = ufl.as_ufl(given)
            except (TypeError, ValueError):
                raise TypeError(f"{role} must give a UFL expression, got {given!r}") from None
        if getattr(result, "ufl_shape", None) != ():
            raise ValueError(f"{role} must be a scalar expression, got {str(result)[:60]}")
        moved = {}
        for mesh in ufl.domain.extract_domains(result):
            if not any(mesh is each for each in self.hierarchy):
                raise ValueError(f"{role} uses a mesh other than the problem's domain")
            moved[fd.SpatialCoordinate(mesh)] = x
        with backend.claiming(self.hierarchy[0], self.hierarchy):
            for function in extract_coefficients(result):
                if (space := function.function_space()).mesh() is not self.mesh:
                    moved[function] = fd.Function(space.reconstruct(mesh=self.mesh))
                    fd.prolong(function, moved[function])
        # A bare number has no mesh, and zero would drop out of a form.
        return ufl.replace(result, moved) if moved else result + fd.Constant(0)

    def cell_means(self) -> Array:
        """The mean of V over the cells whose middles lie in each tile, or NaN if there are none."""
        cell, tiles = fd.TestFunction(self._cells), self._tiling
        numbers = ((self._middles - tiles.origin) / tiles.spacing).astype(int)
        flat = np.ravel_multi_index(tuple(numbers.T), tiles.cells, mode="clip")
        integrals, volumes = (
            total(
                self._comm, np.bincount(flat, fd.assemble(form).dat.data_ro, np.prod(tiles.cells))
            )
            for form in (self.potential * cell * self.dx, cell * fd.dx)
        )
        return (integrals / np.where(volumes > 0, volumes, np.nan)).reshape(tiles.cells)

    def functions(self, fields: Fields) -> tuple[Any, ...]:
        """Fields as Firedrake functions."""
        if isinstance(fields, MeshFields):
            return fields.functions
        functions = tuple(
            fd.Function(self.space, name=f"state_{k + 1}") for k in range(len(fields))
        )
        for k, function in enumerate(functions):
            function.dat.data[:] = fields.array(k)[self._nodes]
        return functions

    def fields(self, functions: Sequence[Any]) -> Fields:
        """The inverse of `functions`. On a box it keeps the values on the boundary too."""
        if self._box is None:
            return MeshFields(tuple(functions), self._grid)
        values = np.zeros((len(functions), *np.add(self._grid.cells, not self._periodic)))
        for target, function in zip(values, functions, strict=True):
            target[self._nodes] = function.dat.data_ro
        patch = Patch((0,) * self._box.dim, total(self._comm, values))
        return GridFields(self._grid, self._periodic, (patch,), np.eye(len(functions)))

    @cached_property
    def _nodes(self) -> tuple[Array, ...]:
        """The number along each axis of each owned node of a box."""
        grid = self._grid
        numbers = np.rint((self.coordinates - grid.origin) / grid.spacing).astype(np.int64)
        return tuple((numbers % grid.cells if self._periodic else numbers).T)

    @cached_property
    def _cells(self) -> Any:
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def _middles(self) -> Array:
        return node_coordinates(self._cells)

    def _sampled(self, potential: Potential) -> Any:
        """Cell values, taken at the middle of each fine cell."""
        box, function = potential.box, fd.Function(self._cells, name="potential")
        numbers = (
            ((self._middles - box.origin) / box.spacing)
            .astype(int)
            .clip(0, np.subtract(box.cells, 1))
        )
        function.dat.data[:] = potential.values[tuple(numbers.T)]
        return function
