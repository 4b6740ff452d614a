"""The integrals ∫√(ρ₁ρ₂)·uv between two lists of functions."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdloc.coefficients.coefficient import Coefficient
from fdloc.fem.domain import Domain
from fdloc.fields.conversion import to_functions
from fdloc.fields.grid import GridFields, Patch, units
from fdloc.fields.parts import PartFields, as_parts, shares_cells
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature import quadrature_on
from fdloc.fields.quadrature.on_grid import GridQuadrature
from fdloc.fields.quadrature.on_mesh import MeshQuadrature
from fdloc.fields.quadrature.slab import Slab
from fdloc.geometry.windows import Directory, overlaps
from fdloc.runtime.arrays import Array


class Side(NamedTuple):
    """Some functions, with their domain and their weight ρ."""

    domain: Domain
    fields: Fields
    weight: Coefficient


def comparable(first: Domain, second: Domain) -> bool:
    """Whether two domains are one box with its ε-cells, or meshes with the same fine cells."""
    if first.box is None and second.box is None:
        if first.refinements == second.refinements and shares_cells(first, second):
            return True
        return first.hierarchy[-1] is second.hierarchy[-1]
    return first.box == second.box


def products(left: Side, right: Side) -> Array:
    """The integrals on comparable domains, in a row for each function on the left. Collective."""
    if not len(left.fields) or not len(right.fields):
        return np.zeros((len(left.fields), len(right.fields)))
    degree = max(left.fields.degree, right.fields.degree)
    finer = max(left.domain, right.domain, key=lambda domain: domain.refinements)
    finer = finer.at(degree, finer.refinements)
    meshes = [side.domain.hierarchy[-1] for side in (left, right) if side.domain.has_hierarchy]
    shared_mesh = len(meshes) == 2 and meshes[0] is meshes[1]
    on_parts = any(isinstance(side.fields, PartFields) for side in (left, right))
    if finer.box is None and (on_parts or not shared_mesh):
        return _on_parts(finer, left, right)
    formulas = [side.weight for side in (left, right) if side.weight.formulas]
    if not shared_mesh and not all(each.expressions.traceable for each in formulas):
        raise ValueError(
            "overlaps between two problems need each weight's formula in x and constants alone; "
            "with a Function, assemble problem.mass on the results' functions"
        )
    quadrature = quadrature_on(finer, left.weight, right.weight)
    if isinstance(quadrature, MeshQuadrature):
        both = (
            quadrature.slabs_of(to_functions(side.domain, side.fields), 2 * degree)
            for side in (left, right)
        )
        return quadrature.total(_summed(*both))
    assert isinstance(quadrature, GridQuadrature)
    resampled = (side.fields.on_grid().resampled(finer.grid, degree) for side in (left, right))
    return quadrature.total(_by_patches(quadrature, *resampled))


def _on_parts(domain: Domain, left: Side, right: Side) -> Array:
    """The integrals on the ε-cells that both sides reach, in a domain that holds both."""
    quadrature = MeshQuadrature(domain, (left.weight, right.weight))
    first, second = (as_parts(side.domain, side.fields).carried(domain) for side in (left, right))
    cells = np.intersect1d(first.support().cells, second.support().cells)
    exactness = 2 * domain.element.degree
    both = (quadrature.slabs_in(cells, fields, exactness) for fields in (first, second))
    return quadrature.total(_summed(*both))


def _summed(left: Iterable[Slab], right: Iterable[Slab]) -> Array:
    """The integrals over matching slabs, whose two factors are the weights."""
    result = np.zeros(())
    for first, second in zip(left, right, strict=True):
        weights = first.weights * np.sqrt(first.factors[0]) * np.sqrt(first.factors[1])
        rows = np.array([(weights * first.values(k)).ravel() for k in range(first.count)])
        columns = np.array([second.values(k).ravel() for k in range(second.count)])
        result = result + rows @ columns.T
    return result


def _by_patches(quadrature: GridQuadrature, left: GridFields, right: GridFields) -> Array:
    """The integrals on one grid, from those between the patches that meet."""
    degree = left.degree
    left = left.compact()
    right = right.compact()
    right_windows = [right.cells_under(patch, degree) for patch in right.patches]
    directory = Directory(right_windows, left.grid.cells)
    left_mixing = _mixing(left)
    right_mixing = _mixing(right)
    result = np.zeros((len(left), len(right)))
    for patch, (rows, left_weights) in zip(left.patches, left_mixing, strict=True):
        window = left.cells_under(patch, degree)
        for number in directory.meeting(window):
            columns, right_weights = right_mixing[number]
            other = right_windows[number]
            # Each side numbers the shared cells in its own way, as only one may be periodic.
            for here, there in overlaps(window, other, left.grid.cells):
                own = tuple(cells[part] for cells, part in zip(window, here, strict=True))
                theirs = tuple(cells[part] for cells, part in zip(other, there, strict=True))
                block = _summed(
                    quadrature.slabs_in(own, _alone(left, patch), 2 * degree),
                    quadrature.slabs_in(theirs, _alone(right, right.patches[number]), 2 * degree),
                )
                result[np.ix_(rows, columns)] += left_weights @ block @ right_weights.T
    return result


def _alone(fields: GridFields, patch: Patch) -> GridFields:
    """The functions of one patch."""
    return replace(fields, patches=(patch,), mixes=units(range(len(patch.values))))


def _mixing(fields: GridFields) -> list[tuple[Array, Array]]:
    """For each patch, the numbers of the functions that draw on it, and their weights as rows."""
    terms: dict[Patch, dict[int, Array]] = {patch: {} for patch in fields.patches}
    for k in range(len(fields)):
        for patch, weights in fields.terms(k):
            terms[patch][k] = weights
    return [(np.array([*own]), np.array([*own.values()])) for own in terms.values()]
