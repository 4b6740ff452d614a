"""How results hold functions that live on parts of a user's mesh."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from fdloc.fem.domain import Domain
from fdloc.fields.grid import GridFields, Mix, Patch
from fdloc.fields.mesh import FieldsOnMesh, MeshFields, inside_of, nearest_nodes, raster_places
from fdloc.fields.protocol import Fields
from fdloc.geometry.box import Box
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private, total

if TYPE_CHECKING:
    from fdloc.fem.parts import Numbering, Part

_PEAK_SHARE = 0.01  # of a function's largest weight: a patch with less does not hold its peak

# For each fine space, the points of its raster that have a node, and those inside the mesh.
_OUTLINES: "WeakKeyDictionary[Numbering, tuple[Array, Array]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class PartPatch:
    """Functions that vanish on the rim of a part and beyond. `values` has a row for each."""

    part: "Part"
    values: Array

    def packed(self) -> tuple[Array, Array]:
        """The ε-cells and the values, which is all that another rank needs."""
        return self.part.cells, self.values


Summands = tuple[tuple[PartPatch, Array], ...]
"""A function as a sum over patches, each with the weights of its rows."""


@dataclass(frozen=True, eq=False)
class PartFields(FieldsOnMesh):
    """Functions in the space of a domain on a user's mesh, equal on all ranks.

    They need no fine mesh, and only the methods that are called collective send messages.
    """

    domain: Domain
    sums: tuple[Summands, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", self.domain.grid)

    @classmethod
    def mixed(cls, domain: Domain, patches: Sequence[PartPatch], mixes: Iterable[Mix]) -> Self:
        """The combinations of the patches' functions, which are numbered in order."""
        starts = np.cumsum([0, *(len(patch.values) for patch in patches)])

        def summands(mix: Mix) -> Summands:
            owners = starts.searchsorted(mix.numbers, "right") - 1
            found = []
            for owner in np.unique(owners).tolist():
                own = owners == owner
                weights = np.zeros(len(patches[owner].values))
                weights[mix.numbers[own] - starts[owner]] = mix.weights[own]
                found.append((patches[owner], weights))
            return tuple(found)

        return cls(domain, tuple(map(summands, mixes)))

    def __len__(self) -> int:
        return len(self.sums)

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return self.domain.element.degree

    @property
    def periods(self) -> Array:
        """No rows, since a periodic mesh has no parts."""
        return np.zeros((0, self.domain.dim))

    @cached_property
    def patches(self) -> tuple[PartPatch, ...]:
        """The patches that the functions draw on."""
        return tuple(dict.fromkeys(patch for summands in self.sums for patch, _ in summands))

    @property
    def mixes(self) -> tuple[Mix, ...]:
        """Each function as a combination of the functions of `patches`, numbered in order."""
        starts = np.cumsum([0, *(len(patch.values) for patch in self.patches)])
        firsts = dict(zip(self.patches, starts, strict=False))
        mixes = []
        for summands in self.sums:
            row = np.zeros(starts[-1])
            for patch, weights in summands:
                row[firsts[patch] : firsts[patch] + len(weights)] = weights
            mixes.append(Mix.of(row))
        return tuple(mixes)

    def terms(self, k: int) -> Summands:
        """The patches that function k draws on, each with its weights."""
        return self.sums[k]

    def chosen(self, numbers: Iterable[int]) -> "PartFields":
        """The functions with these numbers."""
        return replace(self, sums=tuple(self.sums[k] for k in numbers))

    def followed_by(self, others: Sequence[Any]) -> Any:
        """These functions, and then those of other fields in the same space."""
        others = [each for each in others if len(each)]
        for each in others:
            if isinstance(each, MeshFields):
                return self.in_space(each.space).followed_by(others)
        return replace(self, sums=tuple(one for each in (self, *others) for one in each.sums))

    def signed(self) -> "PartFields":
        """These functions, each with the sign that is positive where its modulus is largest."""
        sums = []
        for k, summands in enumerate(self.sums):
            one = self.chosen([k])
            values = one.on(one.support(_PEAK_SHARE))
            sign = math.copysign(1.0, values.max(initial=0) + values.min(initial=0))
            sums.append(tuple((patch, sign * weights) for patch, weights in summands))
        return replace(self, sums=tuple(sums))

    def compact(self) -> "PartFields":
        """These functions, with only those functions of the patches that they draw on."""
        used = {patch: np.zeros(len(patch.values), bool) for patch in self.patches}
        for summands in self.sums:
            for patch, weights in summands:
                used[patch] |= weights != 0
        kept = {
            patch: patch if rows.all() else PartPatch(patch.part, patch.values[rows])
            for patch, rows in used.items()
        }
        sums = (tuple((kept[one], row[used[one]]) for one, row in each) for each in self.sums)
        return replace(self, sums=tuple(sums))

    def support(self, faint: float = 0.0) -> "Part":
        """The part under the patches that have more than a share `faint` of a function's weight."""
        parts: dict[Part, None] = {}
        for summands in self.sums:
            sizes = [np.abs(weights).max(initial=0) for _, weights in summands]
            for (patch, _), size in zip(summands, sizes, strict=True):
                if size > faint * max(sizes):
                    parts[patch.part] = None
        if len(parts) == 1:
            return next(iter(parts))
        cells = np.concatenate([np.zeros(0, int), *(part.cells for part in parts)])
        return self.domain.numbering.part(np.unique(cells))

    def on(self, part: "Part") -> Array:
        """The functions at the nodes of a part of the same ε-mesh, at any resolution."""
        numbering = self.domain.numbering
        own = part if part.template is numbering.template else numbering.part(part.cells)
        memory.require(8 * len(self) * own.size, "the states on their part of the mesh")
        result = np.zeros((len(self), own.size))
        shared = {patch: patch.part.positions(own.keys) for patch in self.patches}
        for row, summands in zip(result, self.sums, strict=True):
            for patch, weights in summands:
                found, nodes = shared[patch]
                if len(nodes):
                    row[found] += (weights @ patch.values)[nodes]
        return result if own is part else (part.interpolation(own) @ result.T).T

    def carried(self, domain: Domain) -> "PartFields":
        """The interpolants in the space of a domain for which `shares_cells` holds."""
        patches = {}
        for patch in self.patches:
            part = domain.numbering.part(patch.part.cells)
            values = patch.values
            if part.template is not patch.part.template:
                # An equal mesh has the same keys, but its cells may list their corners otherwise.
                source = domain.at(self.degree, self.domain.refinements).numbering.part(part.cells)
                values = np.ascontiguousarray((part.interpolation(source) @ values.T).T)
            patches[patch] = PartPatch(part, values)
        sums = (tuple((patches[one], row) for one, row in each) for each in self.sums)
        return PartFields(domain, tuple(sums))

    def in_space(self, space: Any) -> MeshFields:
        """The functions in Firedrake's space with the same nodes. Collective."""
        from fdloc.fem.matching import matched_nodes
        from fdloc.runtime.backend import fd

        part = self.support()
        with self.domain.unmoved():
            theirs, own = matched_nodes(part, space)
        owned = theirs < space.dof_dset.size
        functions = tuple(fd.Function(space, name=f"state_{k + 1}") for k in range(len(self)))
        for k, function in enumerate(functions):
            function.dat.data[theirs[owned]] = self.chosen([k]).on(part)[0, own[owned]]
        return MeshFields(functions, self.grid, space)

    def on_own_mesh(self) -> MeshFields:
        """The functions on a new Firedrake mesh of the fine cells under them. Collective.

        Firedrake makes prisms only by extrusion. So on prisms, and if there are no functions, the
        result has none and lies on the ε-mesh.
        """
        from fdloc.fem.loose_cells import mesh_of_cells
        from fdloc.runtime.backend import fd

        domain = self.domain
        cell = domain.coarse_mesh.reference
        cells = self.support().cells
        if cell.factors == (2, 1) or not len(cells):
            return MeshFields((), self.grid, fd.FunctionSpace(domain.mesh, "CG", 1))
        part = domain.at(1, domain.refinements).numbering.part(cells)
        name = f"part_of_{domain.mesh.name}"
        mesh = mesh_of_cells(cell, part.coordinates, part.fine_cells, domain.user_comm, name)
        return self.in_space(fd.FunctionSpace(mesh, "CG", self.degree))

    @cached_property
    def gathered(self) -> tuple[Array, Array, Array]:
        """The points, each cell's points and each function's values there.

        A fine cell of a higher degree is cut into straight ones between equispaced points. The
        ε-cells on which all functions vanish stay whole.
        """
        from fdloc.fem.subcells import split_cells

        part = self.support()
        points, values = _equispaced(part, self.on(part))
        cells = split_cells(part.template.element_lattice, self.degree, part.fine_cells)
        mesh = self.domain.coarse_mesh
        others = np.delete(mesh.cells, part.cells, axis=0)
        vertices, renumbered = np.unique(others, return_inverse=True)
        return (
            np.concatenate([points, mesh.points[vertices]]),
            np.concatenate([cells, len(points) + renumbered.reshape(others.shape)]),
            np.pad(values, ((0, 0), (0, len(vertices)))),
        )

    def array(self, k: int) -> Array:
        """Function k at the node nearest to each point of the raster, and NaN outside the mesh."""
        occupied, inside = self._outline()
        result = np.where(inside | occupied, 0.0, np.nan)
        one = self.chosen([k])
        part = one.support()
        if len(part.cells):
            points, (values,) = _equispaced(part, one.on(part))
            places = raster_places(self.raster, points)
            # The margin holds the nodes beyond the rim that may be the nearest.
            low = np.maximum(places.min(axis=0).astype(int) - 2, 0)
            box = tuple(map(slice, low, places.max(axis=0).astype(int) + 4))
            nearest = nearest_nodes(places - low, occupied[box])
            result[box] += np.append(values, 0.0)[nearest]
        return result

    def _outline(self) -> tuple[Array, Array]:
        """The points of the raster that have a node of the whole mesh, and those inside it."""
        numbering = self.domain.numbering
        if numbering not in _OUTLINES:
            shape = np.add(self.raster.cells, 1)
            memory.require(24 * math.prod(shape.tolist()), "a picture of the whole mesh")
            lattice = numbering.template.lattice / numbering.template.steps
            occupied = np.zeros(shape, bool)
            for piece in numbering.pieces():
                points = piece.points(lattice[None]).reshape(-1, self.domain.dim)
                occupied[*np.rint(raster_places(self.raster, points)).astype(int).T] = True
            _OUTLINES[numbering] = occupied, inside_of(occupied)
        return _OUTLINES[numbering]


def shares_cells(first: Domain, second: Domain) -> bool:
    """Whether two domains are meshes that can be cut, and have equal ε-cells. Collective."""
    if first.mesh is None or second.mesh is None or first.obstacle or second.obstacle:
        return False
    return first.coarse_mesh.equals(second.coarse_mesh)


def fields_on_parts(domain: Domain, patches: Sequence[PartPatch], mixes: Iterable[Mix]) -> Fields:
    """Combinations of the patches' functions, as the fields that suit a box or a mesh."""
    if domain.box is None:
        return PartFields.mixed(domain, patches, mixes)
    on_grid = []
    for patch in patches:
        nodes = _grid_nodes(patch.part, domain.box)
        start = nodes.min(axis=0)
        values = np.zeros((len(patch.values), *(np.ptp(nodes, axis=0) + 1)))
        values[:, *(nodes - start).T] = patch.values
        on_grid.append(Patch(tuple(start.tolist()), values))
    return GridFields(domain.grid, domain.wraps, tuple(on_grid), (*mixes,), domain.element.degree)


def values_on_part(part: "Part", fields: Fields) -> Array:
    """Some functions at the nodes of a part, in a row for each.

    Functions on Firedrake's fine mesh must have the part's resolution, and make this collective.
    """
    if isinstance(fields, PartFields):
        return fields.on(part)
    if isinstance(fields, MeshFields):
        return _gathered_values(part, fields)
    mesh = part.numbering.mesh
    # The first ε-cell of a box tells how many lie along each axis.
    counts = np.rint(fields.grid.lengths / (mesh.highs[0] - mesh.lows[0])).astype(int)
    box = Box(counts, fields.grid.lengths, fields.grid.origin)
    grid = box.refined(part.numbering.refinements)
    resampled = fields.on_grid().resampled(grid, part.numbering.degree)
    nodes = _grid_nodes(part, box)
    start = nodes.min(axis=0)
    window = [*map(range, start, nodes.max(axis=0) + 1)]
    rows = [resampled.on(k, window)[*(nodes - start).T] for k in range(len(fields))]
    return np.reshape(rows, (len(fields), part.size))


def as_parts(domain: Domain, fields: Fields) -> PartFields:
    """Functions in the space of a domain on a mesh that can be cut, as `PartFields`. Collective."""
    if isinstance(fields, PartFields):
        return fields
    whole = domain.numbering.part(np.arange(len(domain.coarse_mesh)))
    with domain.unmoved():
        patch = PartPatch(whole, values_on_part(whole, fields))
    return PartFields(domain, tuple(((patch, row),) for row in np.eye(len(fields))))


def _equispaced(part: "Part", values: Array) -> tuple[Array, Array]:
    """A part's equispaced points, one for each node, and the values there of some functions."""
    template = part.template
    places = np.broadcast_to(template.lattice / template.steps, template.places.shape)
    if template.degree > 2:
        values = (part.sampling(places, part.nodes, part.size) @ values.T).T
    return part.at_nodes(part.points(places)), values


def _grid_nodes(part: "Part", box: Box) -> Array:
    """For each node of a part of a box, its number along each axis."""
    corners = np.stack(np.unravel_index(part.cells, box.cells), axis=1) * part.template.steps
    return part.at_nodes(corners[:, None] + part.template.lattice)


def _gathered_values(part: "Part", fields: MeshFields) -> Array:
    from fdloc.fem.matching import matched_nodes

    theirs, own = matched_nodes(part, fields.space)
    owned = theirs < fields.space.dof_dset.size
    values = np.zeros((len(fields), part.size))
    for row, function in zip(values, fields.functions, strict=True):
        row[own[owned]] = function.dat.data_ro[theirs[owned]]
    return total(private(fields.space.mesh().comm), values)
