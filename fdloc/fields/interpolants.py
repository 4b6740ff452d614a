"""A user's array, or a function of an earlier result, on the nodes of a domain."""

from typing import Any

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.fem.element import basis, in_cells
from fdloc.fields import misfits
from fdloc.fields.conversion import carried
from fdloc.fields.grid import GridFields, Patch, units
from fdloc.fields.mesh import FieldsOnMesh, MeshFields
from fdloc.fields.misfits import Interpolant
from fdloc.fields.parts import PartFields, shares_cells
from fdloc.fields.protocol import Fields
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import agreed, together


class OtherDomain(Exception):
    """Some functions live on a box or a mesh from which they cannot be carried over."""


def of_array(domain: Domain, given: Any, name: str) -> Fields:
    """The real and the imaginary part of values on the grid of `Problem.array`. Collective.

    `name` is the argument's name, for errors.
    """
    degree = domain.element.degree
    with together(domain.comm):
        values = np.asarray(given)
        if values.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be a result, an array of numbers, or a formula or a pair of them, "
                f"got {type(given).__name__}"
            )
        if domain.box is None:
            raise TypeError(f"on a mesh, {name} must be a result, a function or a formula")
        shape = tuple(n * degree + 1 for n in domain.grid.cells)
        if values.shape != shape:
            raise ValueError(
                f"{name} must have the shape {shape} of Problem.array, got {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but has NaN or an infinite value")
    both = np.array([values.real, values.imag], float)
    if domain.comm.size > 1 and agreed(domain.comm, both, float(np.abs(both).max())) is None:
        raise ValueError(f"the ranks were given different arrays as {name}")
    if degree > 2:  # whose nodes are not equispaced
        matrix = np.linalg.inv(basis(degree, np.linspace(0, 1, degree + 1)))
        both = np.array([in_cells(each, matrix, closed=True) for each in both])
    return _on_nodes(domain, both, domain.grid, degree)


def of_function(domain: Domain, fields: Fields, source: Domain) -> Interpolant:
    """The interpolant of the one function in `fields`, which lives on `source`. Collective.

    A box must have the same ε-cells as the source, and a mesh the same fine cells. Otherwise
    `OtherDomain` is raised.
    """
    if isinstance(fields, GridFields) and domain.box == source.box:
        if fields.wraps != domain.wraps:  # whose patches would be read in another way
            fields = _on_nodes(domain, fields.nodal(0)[None], fields.grid, fields.degree)
        resampled = fields.resampled(domain.grid, domain.element.degree)
        return Interpolant(resampled, misfits.of_fields(domain, fields))
    if isinstance(fields, PartFields) and domain.box is None:
        if _has_fine_cells_of(domain, source) and fields.degree <= domain.element.degree:
            return Interpolant(fields.carried(domain).in_space(domain.space))
        fields = fields.in_space(source.space)
    if isinstance(fields, MeshFields) and domain.box is None:
        moved: Any = carried(domain, fields)
        if moved is not None and fields.degree > moved.degree:
            misfit = misfits.on_mesh(domain, fields.functions[0], moved.functions[0])
            return Interpolant(moved, misfit)
        moved = moved or fields.on(domain.space)
        if moved is not None:
            return Interpolant(moved)
    raise OtherDomain


def as_first_guess(
    domain: Domain, fields: Fields, source: Domain, any_resolution: bool
) -> Fields | None:
    """The first function of a result on `source`, as the start of an iteration. Collective.

    The two domains must have the same fine cells, or `OtherDomain` is raised. A solver that works
    at `any_resolution` gets the function as it is, or None if it could not carry that over.
    """
    if domain.box is not None and source.box is not None and fields.wraps == domain.wraps:
        if any_resolution and domain.box == source.box:
            return fields
        if domain.grid == source.grid:
            return None if any_resolution else carried(domain, fields)
    elif domain.box is None and isinstance(fields, FieldsOnMesh):
        if any_resolution:  # each of which has meshes of its own
            return None
        if isinstance(fields, PartFields) and _has_fine_cells_of(domain, source):
            return fields.first(1).carried(domain)
        # `first` makes a copy. The result's own fields must not cache the points of a moved mesh.
        moved = fields.first(1).in_space(source.space).on(domain.space)
        if moved is not None:
            return moved
    raise OtherDomain


def _has_fine_cells_of(domain: Domain, source: Domain) -> bool:
    return domain.refinements == source.refinements and shares_cells(domain, source)


def _on_nodes(domain: Domain, values: Array, grid: Box, degree: int) -> GridFields:
    """Functions from their values on all nodes of a box, both ends included."""
    once = values[:, *(slice(-1 if wraps else None) for wraps in domain.wraps)]
    patch = Patch((0,) * domain.dim, once)
    return GridFields(grid, domain.wraps, (patch,), units(range(len(values))), degree)
