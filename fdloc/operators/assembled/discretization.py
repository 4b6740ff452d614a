"""Firedrake's assembly as a `Discretization`. It takes any term on any domain."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.on_mesh import MeshCoefficient
from fdloc.coefficients.roughness import Roughness
from fdloc.coefficients.scale import Scale
from fdloc.coefficients.walls import wall_height
from fdloc.fem.element import MAX_DEGREE
from fdloc.fem.fine_mesh import FineMesh
from fdloc.fields.conversion import to_functions
from fdloc.fields.misfits import Interpolant
from fdloc.fields.protocol import Fields
from fdloc.operators.assembled.floor import depth_below
from fdloc.operators.assembled.interpolation import mesh_interpolant
from fdloc.operators.assembled.roughness import mesh_roughness
from fdloc.operators.assembled.suspects import MeshSuspects
from fdloc.operators.assembled.system import AssembledSystem, reserve_matrices
from fdloc.operators.discretization import PotentialMeans, scale_of
from fdloc.operators.subdivision.suspects import Suspects
from fdloc.operators.subdomain import Subdomain
from fdloc.operators.system import System
from fdloc.problem.forms import Forms
from fdloc.problem.problem import Problem, require_unknowns
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total

T = TypeVar("T")

_HIGHEST_DEGREE = {1: MAX_DEGREE, 2: 8, 3: 6}  # that pays with Firedrake's matrices, by dimension


def _refuse_further_masses(problem: Problem) -> None:
    """The floor of the spectrum and the observables take M to be the mass matrix of ρ alone."""
    for term in problem.terms:
        if term.side == "mass" and term.coefficient is not problem.terms.weight:
            raise ValueError(
                f"{term.name} adds a term to the mass matrix, which must come from weight alone; "
                f"leave {term.name} out, or add it to weight"
            )


class AssembledDiscretization:
    """A problem on the finest mesh of its hierarchy. A `scale` replaces the one found here."""

    def __init__(self, problem: Problem, scale: Scale | None = None) -> None:
        _refuse_further_masses(problem)
        self.problem = problem
        self.domain = problem.domain
        self.comm = problem.domain.comm
        self.diffusion = self._forms.diffusion_range()
        self.weight = self._forms.coefficients["weight"].positive_range()

        floor = self._mesh.least(self._lower_bounds)
        require_unknowns(floor < np.inf)
        mean_depth = 0.0
        if floor < 0:
            volumes = self._mesh.volumes
            depths = -self._lower_bounds.clip(max=0)
            mean_depth = float(total(self.comm, depths @ volumes) / total(self.comm, volumes.sum()))
        kinetic = self.diffusion.over(self.weight)
        self.scale = scale or scale_of(self.domain, kinetic, floor, floor, mean_depth)
        if problem.terms.user is not None:
            depth = depth_below(floor, self.scale.least, self.domain, self._forms, self._unknown)
            floor -= depth
            mean_depth = max(mean_depth, min(depth, -floor))
            self.scale = scale_of(self.domain, kinetic, floor, floor, mean_depth)

    @property
    def subdomain(self) -> Subdomain | None:
        return None

    @cached_property
    def system(self) -> System:
        return AssembledSystem(self.problem, self._unknown, self.scale)

    @cached_property
    def _unknown(self) -> Array:
        """A mask of this rank's nodes that get a row in the matrices, which must fit in memory."""
        reserve_matrices(self.problem)
        unknown = self._forms.unconstrained
        if self._potential.given.formulas:  # whose hard walls move with the constants
            walls = self._forms.wall_nodes(self._potential.samples())
            if walls is not None:
                unknown = unknown & (walls.dat.data_ro == 0)
        require_unknowns(self.comm.allreduce(unknown.any()))
        return unknown

    def assembled_system(self) -> System:
        return self.system

    def roughness(self, energy: float) -> Roughness:
        return mesh_roughness(self.problem, energy, self.diffusion, self.weight)

    def softest_wall(self, limit: float) -> float:
        sides = self.domain.grid.spacing
        if wall_height(sides, 0.0, self.diffusion.most) >= limit:
            return math.inf
        values = self._potential.samples()
        highs = values.max(axis=1)
        given = self._potential.given
        if given.cells is not None and given.formulas:
            # The forms hold a finite number in the place of an infinite cell value.
            highs = highs[self._potential.cell_values() < math.inf]
        wall = wall_height(sides, self._mesh.least(values), self.diffusion.most)
        return self._mesh.least(highs[highs >= wall])

    def cell_minima(self) -> Array:
        minima = np.full(self.domain.tiling.cells, np.inf)
        np.minimum.at(minima.reshape(-1), self._mesh.tile_numbers, self._lower_bounds)
        self.comm.Allreduce(MPI.IN_PLACE, minima, MPI.MIN)
        return minima

    def common(self, found: T) -> T:
        return found

    def no_fields(self) -> Fields:
        return self.system.fields(np.zeros((1, self.system.size))).first(0)

    def interpolant(self, function: Callable[[Any], Any], name: str) -> Interpolant:
        return mesh_interpolant(self.domain, function, name)

    def kinetic_top(self) -> float:
        dim = self.domain.dim
        least_mass = self._mesh.least(self.system.lumped_mass)
        spacing = (least_mass / self.weight.usual) ** (1 / dim)
        kinetic = self.diffusion.over(self.weight).most
        # The highest Q1 wave has the energy 12a/(ρh²) along each axis.
        return float(12 * dim * self.domain.element.degree * kinetic / spacing**2)

    def potential_means(self, fields: Fields) -> Iterator[PotentialMeans]:
        """For each state, all cells that this rank owns."""
        mesh = self._mesh
        degree = self.domain.element.quadrature_degree
        rule = self._potential.means(degree)
        finer = self._potential.means(degree + 2)
        for function in to_functions(self.domain, fields):
            yield PotentialMeans(mesh.middles, mesh.volumes, rule, finer, mesh.masses(function))

    @property
    def highest_degree(self) -> int:
        return _HIGHEST_DEGREE[self.domain.dim]

    def bytes_to_solve(self, fields: Fields) -> float:
        return (200 * len(fields) + 150 * self.domain.element.couplings) * self.problem.unknowns

    def suspects(self, negligible: Mapping[str, float], coarser: Suspects | None) -> Suspects:
        return MeshSuspects(self.problem)

    @cached_property
    def _forms(self) -> Forms:
        """The forms on the global mesh, which the first use builds."""
        forms = self.problem.forms
        forms.follow_inputs()
        return forms

    @property
    def _mesh(self) -> FineMesh:
        return self._forms.fine_mesh

    @property
    def _potential(self) -> MeshCoefficient:
        return self._forms.coefficients["potential"]

    @cached_property
    def _lower_bounds(self) -> Array:
        """On each cell of this rank, the least ΣW/ρ for the lower bounds W of the terms of A."""
        bound: Array = np.zeros((len(self._mesh.volumes), 1))
        for term in self.problem.terms:
            if term.side != "stiffness":
                continue
            coefficient = self._forms.coefficients[term.name]
            values = coefficient.samples()
            if term.positive:
                coefficient.require(((values > 0) & (values < np.inf)).all(axis=1))
            coefficient.require(values.min(axis=1) > -np.inf)
            bound = bound + term.lower_bound(values)
        return (bound / self._forms.coefficients["weight"].samples()).min(axis=1)
