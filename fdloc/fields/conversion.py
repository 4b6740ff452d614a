"""Between Firedrake's functions on a domain's fine mesh and the `Fields` that results hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.fem.element import lobatto
from fdloc.fields.grid import GridFields, Patch, units
from fdloc.fields.mesh import MeshFields
from fdloc.fields.parts import PartFields, shares_cells
from fdloc.fields.protocol import Fields
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total


def no_fields_on_box(domain: Domain) -> Fields:
    """An empty set of functions on the fine grid of a box."""
    return GridFields(domain.grid, domain.wraps, (), (), domain.element.degree)


def to_functions(domain: Domain, fields: Fields) -> tuple[Any, ...]:
    """Fields as functions in the domain's space. The first use builds its meshes. Collective."""
    if isinstance(fields, MeshFields):
        return fields.functions
    if isinstance(fields, PartFields):
        return fields.carried(domain).in_space(domain.space).functions
    from fdloc.runtime.backend import fd

    on_grid = fields.on_grid()
    nodes = _node_numbers(domain)
    functions = tuple(fd.Function(domain.space, name=f"state_{k + 1}") for k in range(len(fields)))
    for k, function in enumerate(functions):
        function.dat.data[:] = on_grid.nodal(k)[nodes]
    return functions


def own_copies(domain: Domain, fields: Fields) -> tuple[Any, ...]:
    """Fields as new functions, which may be changed without harm to the fields. Collective."""
    if isinstance(fields, MeshFields):
        return tuple(each.copy(deepcopy=True) for each in fields.functions)
    return to_functions(domain, fields)


def to_fields(domain: Domain, functions: Sequence[Any]) -> Fields:
    """Functions in the domain's space as fields, with their boundary values. Collective."""
    if domain.box is None:
        return MeshFields(tuple(functions), domain.grid)
    nodes = _node_numbers(domain)
    values = np.zeros((len(functions), *_node_counts(domain)))
    for target, function in zip(values, functions, strict=True):
        target[nodes] = function.dat.data_ro
    patch = Patch((0,) * domain.dim, total(domain.comm, values))
    mixes = units(range(len(functions)))
    return GridFields(domain.grid, domain.wraps, (patch,), mixes, domain.element.degree)


def interpolated(domain: Domain, formula: Any) -> Fields:
    """A callable of x, or UFL on any mesh of the hierarchy, at the nodes. Collective."""
    return to_fields(domain, [domain.fine_mesh.interpolated(formula)])


def carried(domain: Domain, fields: Fields) -> Fields | None:
    """Functions of another resolution in the domain's, or None if they live on another mesh."""
    if isinstance(fields, PartFields):
        return fields.carried(domain) if shares_cells(domain, fields.domain) else None
    if not isinstance(fields, MeshFields):
        return fields.on_grid().resampled(domain.grid, domain.element.degree)
    if fields.space.mesh() is not domain.hierarchy[-1]:
        return None
    return fields.interpolated(domain.space)


def _node_counts(domain: Domain) -> Array:
    """The number of distinct nodes along each axis of a box."""
    return np.multiply(domain.grid.cells, domain.element.degree) + np.logical_not(domain.wraps)


def _node_numbers(domain: Domain) -> tuple[Array, ...]:
    """For each axis of a box, the number along it of each node that this rank owns."""
    grid = domain.grid
    degree = domain.element.degree
    cells, within = np.divmod((domain.fine_mesh.coordinates - grid.origin) / grid.spacing, 1)
    within = np.interp(within, lobatto(degree), np.arange(degree + 1))
    numbers = np.rint(cells * degree + within).astype(np.int64)
    return tuple((numbers % _node_counts(domain)).T)
