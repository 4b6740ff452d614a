"""A problem on Firedrake's side: its space, its potential in UFL, and its functions' values."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from fdloc.model import forms
from fdloc.model.domain import Domain
from fdloc.model.fields import Fields, GridFields, Patch
from fdloc.model.hierarchy import box_hierarchy, mesh_hierarchy, node_coordinates
from fdloc.model.mesh_fields import MeshFields
from fdloc.model.potential import Potential, PotentialSum
from fdloc.runtime import backend, memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private, together, total


class Discrete:
    """A problem's hierarchy and all that lives on its finest mesh. Building it is collective."""

    def __init__(self, domain: Domain, terms: PotentialSum) -> None:
        self._tiling, self._terms, self._periodic = domain.tiling, terms, domain.periodic
        self._box = domain.tiling if domain.mesh is None else None
        self._grid, self._comm = self._tiling.refined(domain.refinements), private(domain.comm)
        self._degree = domain.element.quadrature_degree
        if self._box is None:
            self.hierarchy = mesh_hierarchy(domain.mesh, domain.refinements)
        else:
            cells = math.prod(self._grid.cells)
            size = (2000 if self._box.dim == 1 else 200) * cells / self._comm.size
            advice = "result.array and the observables work without one"
            memory.require(size, f"a Firedrake mesh with {cells:,} cells", advice)
            self.hierarchy = box_hierarchy(
                self._box, domain.refinements, self._periodic, domain.comm
            )
        self.mesh = self.hierarchy[-1]
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        parts = [] if self._periodic else backend.whole_boundary(self.mesh)
        self.bcs = [fd.DirichletBC(self.space, 0, part) for part in parts]
        self.dx = fd.dx(degree=self._degree) if self._terms.formulas else fd.dx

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

    @cached_property
    def stiffness(self) -> Any:
        """The bilinear form a(u, v)."""
        test, trial = self.mass.arguments()
        return forms.schroedinger(trial, test, self.potential, self.dx)

    @cached_property
    def mass(self) -> Any:
        """The bilinear form (u, v)."""
        return forms.mass(fd.TrialFunction(self.space), fd.TestFunction(self.space))

    def floor(self) -> float:
        """The least value of V at the quadrature points: a lower bound for the eigenvalues."""
        points = backend.quadrature_space(self.mesh, self._degree)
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

    def interpolated(self, formula: Any) -> Fields:
        """A function on the space, or an expression, at the nodes."""
        expression = self.expression(formula, "a function")
        return self.fields([fd.Function(self.space).interpolate(expression)])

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
