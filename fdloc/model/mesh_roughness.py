"""The `Roughness` of a problem that only Firedrake's global mesh can tell."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdloc.model.hierarchy import node_coordinates
from fdloc.model.model import Model
from fdloc.model.potential import values_at
from fdloc.model.roughness import Roughness, combined, magnitudes, reached
from fdloc.model.scale import Range
from fdloc.model.terms import Term
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd

_INSET = 1e-8  # of a cell: a step this close to a face lies on it


def mesh_roughness(model: Model, level: float, a: Range, rho: Range) -> Roughness:
    """What states below an energy feel. Any two cells count as neighbours. Collective."""
    potential = _of_term(model, model.potential, reached(level, a, rho, model.tiling))
    diffusion, weight = (_of_term(model, term, np.inf) for term in model.terms[1:])
    diffusion = diffusion._replace(corners=model.dim > 1 and a.least < a.most)
    return combined(potential, diffusion, weight, a, rho, level)


def _of_term(model: Model, term: Term, highest: float) -> Roughness:
    discrete, comm = model.discrete, model.comm
    potential, values = discrete.coefficient(term.name), discrete.samples(term.name)
    lows, highs = values.min(axis=1), values.max(axis=1)
    floor, near = min(comm.allgather(float(lows.min(initial=np.inf)))), lows < highest
    conditions = sorted(extract_type(potential, ufl.classes.Condition), key=str)
    steps = (lows if conditions or extract_coefficients(potential) else lows[near]) - floor
    own = (highs[near] - lows[near]).max(initial=0), _cuts(model, term, conditions).max(initial=0)
    spread, cut = np.max(comm.allgather(own), axis=0).tolist()
    jumps = np.unique(np.concatenate(comm.allgather(magnitudes(steps))))
    return Roughness(floor, jumps, spread, cut, model.dim > 1, bool(term.formulas))


def _cuts(model: Model, term: Term, conditions: list[Any]) -> Array:
    """The step inside each owned cell, as its corners and the middles between them show it."""
    mesh = model.discrete.mesh
    space, x = backend.broken(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)
    count = space.finat_element.space_dimension()
    middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)

    def spans(values: Array) -> Array:
        low, high = values.reshape(-1, count).min(axis=1), values.reshape(-1, count).max(axis=1)
        return np.fmin(np.subtract(high, low, out=np.zeros_like(low), where=high != low), np.inf)

    def inside(expression: Any) -> Array:
        moved = ufl.replace(expression, {x: x + _INSET * (middles - x)})
        return spans(fd.Function(space).interpolate(moved).dat.data_ro)

    cuts = np.zeros(space.dof_dset.size // count)
    if conditions:
        switches = sum(inside(ufl.conditional(each, 1.0, 0.0)) for each in conditions)
        cuts += np.where(switches, inside(model.discrete.coefficient(term.name)), 0)
    if (cells := term.given.cells) is not None:
        points = node_coordinates(space).reshape(-1, count, model.dim)
        points = points + _INSET * (points.mean(axis=1, keepdims=True) - points)
        # These are taken at a cell's middle alone, and not at all of its Gauss points.
        cuts += spans(values_at(cells, points)) * model.domain.element.points
    return cuts
