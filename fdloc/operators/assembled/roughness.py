"""The `Roughness` of a problem that only Firedrake's global mesh can tell."""

from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.matrices import mixed_entries
from fdloc.coefficients.potential import values_at
from fdloc.coefficients.ranges import Range
from fdloc.coefficients.roughness import Roughness, combined, magnitudes, reached
from fdloc.fem.hierarchy import node_coordinates
from fdloc.fem.infinities import with_infinities
from fdloc.problem.problem import Problem
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd

_INSET = 1e-8  # of a cell: a step this close to a face lies on it


def mesh_roughness(problem: Problem, energy: float, a: Range, rho: Range) -> Roughness:
    """What states below an energy feel. Any two cells count as neighbours. Collective."""
    terms = problem.terms
    highest = reached(energy, a, rho, problem.domain.tiling)
    potential = _of_coefficient(problem, terms.potential, highest)
    diffusion = _of_coefficient(problem, terms.diffusion, np.inf)
    weight = _of_coefficient(problem, terms.weight, np.inf)
    varies = len(diffusion.jumps) > 0 or diffusion.spread > 0
    diffusion = diffusion._replace(corners=problem.dim > 1 and varies)
    factors = terms.anisotropy
    bare = a._replace(least=a.least / min(factors), most=a.most / max(factors))
    return combined(potential, diffusion, weight, bare, rho, energy).with_anisotropy(factors)


def _of_coefficient(problem: Problem, coefficient: Coefficient, highest: float) -> Roughness:
    """The roughness of one coefficient, in the cells where it falls below `highest`."""
    comm = problem.domain.comm
    on_mesh = problem.forms.coefficients[coefficient.name]
    values = on_mesh.samples_of(mixed_entries)
    lows = values.min(axis=1)
    highs = values.max(axis=1)
    near = lows < highest
    floor = comm.allreduce(float(lows.min(initial=np.inf)), MPI.MIN)
    # The order must be equal on all ranks.
    conditions = sorted(extract_type(on_mesh.expression, ufl.classes.Condition), key=str)
    # A smooth formula cannot get from a near cell to a far one without showing in the spread.
    may_jump = bool(conditions or extract_coefficients(on_mesh.expression))
    steps = (lows if may_jump else lows[near]) - floor
    jumps = np.unique(np.concatenate(comm.allgather(magnitudes(steps))))
    spread = comm.allreduce(float((highs[near] - lows[near]).max(initial=0)), MPI.MAX)
    cut = comm.allreduce(float(_cuts(problem, coefficient, conditions).max(initial=0)), MPI.MAX)
    return Roughness(
        floor, jumps, spread, cut, corners=problem.dim > 1, erratic=bool(coefficient.formulas)
    )


def _cuts(problem: Problem, coefficient: Coefficient, conditions: list[Any]) -> Array:
    """The step inside each owned cell, as its corners and the middles between them show it."""
    mesh = problem.domain.fine_mesh.mesh
    space = backend.broken(fd.FunctionSpace(mesh, "CG", 2))
    nodes = space.finat_element.space_dimension()
    cuts = np.zeros(space.dof_dset.size // nodes)
    if conditions:
        x = fd.SpatialCoordinate(mesh)
        middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)

        def range_inside(expression: Any) -> Array:
            moved = ufl.replace(expression, {x: x + _INSET * (middles - x)})
            values = with_infinities(fd.Function(space).interpolate(moved).dat.data_ro)
            return _ranges(values.reshape(-1, nodes))

        switches = sum(range_inside(ufl.conditional(each, 1.0, 0.0)) for each in conditions)
        expression = problem.forms.coefficients[coefficient.name].with_samples(space)
        cuts += np.where(switches, range_inside(mixed_entries(expression)), 0)
    if coefficient.given.cells is not None:
        points = node_coordinates(space).reshape(-1, nodes, problem.dim)
        points = points + _INSET * (points.mean(axis=1, keepdims=True) - points)
        # Cell values are taken at a cell's middle alone, and not at all of its Gauss points.
        values = values_at(coefficient.given.cells, points).reshape(-1, nodes)
        cuts += _ranges(values) * problem.domain.element.points
        for product in coefficient.given.tabulated:
            if product.table.interpolation == "steps":
                steps = _ranges(product.table.at(*np.moveaxis(points, -1, 0)))
                role = "the factor of a potential"
                factor = mixed_entries(problem.domain.fine_mesh.expression(product.factor, role))
                sizes = np.abs(fd.Function(space).interpolate(factor).dat.data_ro)
                cuts += steps * sizes.reshape(-1, nodes).max(axis=1) * problem.domain.element.points
    return cuts


def _ranges(values: Array) -> Array:
    """The range of each row, which is zero if all are +inf and infinite if any is NaN."""
    low = values.min(axis=1)
    high = values.max(axis=1)
    return np.fmin(np.subtract(high, low, out=np.zeros_like(low), where=high != low), np.inf)
