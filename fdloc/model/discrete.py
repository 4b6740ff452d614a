"""A problem on Firedrake's side: its space, its potential in UFL, and its functions' values."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fdloc import margins
from fdloc.model import forms
from fdloc.model.domain import Domain
from fdloc.model.element import lobatto
from fdloc.model.fields import Fields, GridFields, Patch, units
from fdloc.model.hierarchy import box_hierarchy, mesh_hierarchy, node_coordinates
from fdloc.model.mesh_fields import MeshFields
from fdloc.model.potential import PotentialSum, values_at
from fdloc.model.walls import not_a_potential, wall_height
from fdloc.runtime import backend, memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private, together, total


class Survey(NamedTuple):
    """min V, about the mean of its negative part, and a mask of the owned unknowns."""

    floor: float
    depth: float
    inner: Array


class Discrete:
    """A problem's hierarchy and all that lives on its finest mesh. Building it is collective."""

    def __init__(self, domain: Domain, terms: PotentialSum, hierarchy: Any = None) -> None:
        self._tiling, self._terms, self._periodic = domain.tiling, terms, domain.periodic
        self._box = domain.tiling if domain.mesh is None else None
        self._grid, self._comm = self._tiling.refined(domain.refinements), private(domain.comm)
        self._degree, self._rule = domain.element.degree, domain.element.quadrature_degree
        if hierarchy is not None:
            self.hierarchy = hierarchy
        elif self._box is None:
            self.hierarchy = mesh_hierarchy(domain.mesh, domain.refinements)
        else:
            cells = math.prod(self._grid.cells)
            each = (2000 if self._box.dim == 1 else 140) + 60 * self._degree**self._box.dim
            size = each * cells / self._comm.size
            advice = "result.array and the observables work without one"
            memory.require(size, f"a Firedrake mesh with {cells:,} cells", advice)
            self.hierarchy = box_hierarchy(
                self._box, domain.refinements, self._periodic, domain.comm
            )
        self.mesh = self.hierarchy[-1]
        self.space = fd.FunctionSpace(self.mesh, "CG", self._degree)
        self.dx = fd.dx(degree=self._rule) if self._terms.formulas else fd.dx

    @cached_property
    def bcs(self) -> list[Any]:
        """The conditions on the boundary, and on the hard walls of cell values."""
        parts = [] if self._periodic else backend.whole_boundary(self.mesh)
        conditions = [fd.DirichletBC(self.space, 0, part) for part in parts]
        if self._terms.cells is not None:
            values = self._cell_values
            if (walls := self._wall_nodes(values, self._least(values))) is not None:
                nodes = np.flatnonzero(walls.dat.data_ro_with_halos).astype(np.int32)
                conditions.append(backend.fixed_nodes(self.space, nodes))
        return conditions

    @cached_property
    def inner(self) -> Array:
        """A mask of the owned nodes without a Dirichlet condition."""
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
            values, function = self._cell_values, fd.Function(self._cells, name="potential")
            # Forms that hold an infinite number give NaN.
            wall = 2 * wall_height(self._grid.spacing, self._least(values))
            function.dat.data[:] = np.where(values < np.inf, values, wall)
            terms.append(function)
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

    def samples(self) -> Array:
        """V at the quadrature points, in a row for each owned cell."""
        if not self._terms.formulas:
            return self._cell_values[:, None]
        points = backend.quadrature_space(self.mesh, self._rule)
        values = fd.Function(points).interpolate(self.potential).dat.data_ro
        return values.reshape(-1, points.finat_element.space_dimension())

    def survey(self) -> Survey:
        """What V is like at the quadrature points, with its constants as they stand."""
        values = self.samples()
        floor = self._least(lows := values.min(axis=1))
        if not floor > -np.inf:
            middles = self._middles
            with together(self._comm):
                for cell in np.flatnonzero(~(lows > -np.inf))[:1]:
                    raise not_a_potential(middles[cell])
        depth, inner = 0.0, self.inner
        if floor < 0:
            depth = float(total(self._comm, -lows.clip(max=0) @ self._volumes))
            depth /= float(total(self._comm, self._volumes.sum()))
        if self._terms.formulas and (walls := self._wall_nodes(values.max(1), floor)) is not None:
            inner = inner & (walls.dat.data_ro == 0)
        return Survey(floor, depth, inner)

    def two_means(self) -> tuple[Array, Array, Array, Array]:
        """Each owned cell's middle and volume, and V's mean by its rule and by the next finer."""
        cell = fd.TestFunction(self._cells)
        rule, finer = (
            fd.assemble(self.potential * cell * fd.dx(degree=degree)).dat.data_ro / self._volumes
            for degree in (self._rule, self._rule + 2)
        )
        return self._middles, self._volumes, rule, finer

    def diagonal(self, weight: Any = 1) -> Array:
        """∫weight·φᵢ² for each owned node. Unlike ∫φᵢ it is positive for any element."""
        test, trial = self.mass.arguments()
        return fd.assemble(forms.mass(weight * trial, test), diagonal=True).dat.data_ro

    def masses(self, function: Any) -> Array:
        """∫u² over each owned cell."""
        return fd.assemble(function**2 * fd.TestFunction(self._cells) * fd.dx).dat.data_ro

    def expression(self, formula: Any, role: str) -> Any:
        """A callable of x, or UFL on any mesh of the hierarchy, as a scalar on the fine mesh."""
        x = fd.SpatialCoordinate(self.mesh)
        with together(self._comm):
            result = forms.scalar_of(formula, x, role)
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
            total(self._comm, np.bincount(flat, each, np.prod(tiles.cells)))
            for each in (fd.assemble(self.potential * cell * self.dx).dat.data_ro, self._volumes)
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
            function.dat.data[:] = fields.nodal(k)[self._nodes]
        return functions

    def fields(self, functions: Sequence[Any]) -> Fields:
        """The inverse of `functions`. On a box it keeps the values on the boundary too."""
        if self._box is None:
            return MeshFields(tuple(functions), self._grid)
        shape = np.multiply(self._grid.cells, self._degree) + (not self._periodic)
        values = np.zeros((len(functions), *shape))
        for target, function in zip(values, functions, strict=True):
            target[self._nodes] = function.dat.data_ro
        patch = Patch((0,) * self._box.dim, total(self._comm, values))
        return GridFields(
            self._grid, self._periodic, (patch,), units(range(len(functions))), self._degree
        )

    @cached_property
    def _nodes(self) -> tuple[Array, ...]:
        """The number along each axis of each owned node of a box."""
        grid, order = self._grid, self._degree
        cells, within = np.divmod((self.coordinates - grid.origin) / grid.spacing, 1)
        within = np.interp(within, lobatto(order), np.arange(order + 1))
        numbers = np.rint(cells * order + within).astype(np.int64)
        return tuple((numbers % np.multiply(grid.cells, order) if self._periodic else numbers).T)

    @cached_property
    def _cells(self) -> Any:
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def _middles(self) -> Array:
        return node_coordinates(self._cells)

    @cached_property
    def _volumes(self) -> Array:
        return fd.assemble(fd.TestFunction(self._cells) * fd.dx).dat.data_ro

    @cached_property
    def _cell_values(self) -> Array:
        """The potential's cell values, taken at the middle of each owned cell."""
        assert self._terms.cells is not None
        return values_at(self._terms.cells, self._middles)

    def _least(self, values: Array) -> float:
        """The minimum over all ranks, which is NaN if any value is."""
        return float(np.min(self._comm.allgather(values.min(initial=np.inf))))

    def _wall_nodes(self, highs: Array, floor: float) -> Any:
        """A function that is positive on the cells where V is a hard wall, if there are any."""
        wall: Any = wall_height(self._grid.spacing, floor)
        if -self._least(-highs) < wall:
            return None
        if self._box is None:  # small cells need a higher wall
            dim = self._grid.dim
            wall = np.maximum(wall, margins.HARD_WALL * dim * self._volumes ** (-2 / dim))
        marks, nodes = fd.Function(self._cells), fd.Function(self.space)
        marks.dat.data[:] = highs >= wall
        nodes.dat.data[:] = self.diagonal(marks)
        return nodes
