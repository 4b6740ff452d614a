"""A user's measures on the fine mesh, where `ds`, `dS` and their tags mean what they seem to.

On an extruded mesh, Firedrake's `ds` and `dS` do not cover all facets. Each stands for several
kinds of integral here. The sides of a box have the numbers of Firedrake's `BoxMesh`.
"""

import numbers
from typing import Any, NamedTuple

from fdloc.fem.domain import Domain
from fdloc.runtime import backend

_EVERYWHERE = "everywhere"
_PLAIN = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_EXTRUDED = {
    "exterior_facet_vert": "ds_v",
    "exterior_facet_bottom": "ds_b",
    "exterior_facet_top": "ds_t",
    "interior_facet_vert": "dS_v",
    "interior_facet_horiz": "dS_h",
}


class Region(NamedTuple):
    """Where an integral is taken: UFL's type of integral, and a tag or "everywhere"."""

    kind: str
    tag: Any = _EVERYWHERE

    def __str__(self) -> str:
        name = (_PLAIN | _EXTRUDED).get(self.kind, self.kind)
        return name if self.tag == _EVERYWHERE else f"{name}({self.tag})"


def regions(domain: Domain, given: Region) -> list[Region]:
    """The regions of the fine mesh that make up a user's. Raises if there is none. Collective."""
    mesh = domain.fine_mesh.mesh
    known = _PLAIN | _EXTRUDED if mesh.extruded else _PLAIN
    if given.kind not in known:
        raise ValueError(
            f"terms uses the measure {given}, but this domain has only {', '.join(known.values())}"
        )
    found = [each for each in _candidates(domain, given) if _exists(domain, each)]
    if not found:
        raise ValueError(f"terms integrates over {given}, which is empty; {_remedy(domain, given)}")
    return found


def _candidates(domain: Domain, given: Region) -> list[Region]:
    """The regions that a user's may stand for. Some may be empty."""
    if not domain.fine_mesh.mesh.extruded or given.kind not in ("exterior_facet", "interior_facet"):
        return [given]
    upright = Region(f"{given.kind}_vert", given.tag)
    if given.kind == "interior_facet":
        level = [Region("interior_facet_horiz")] if given.tag == _EVERYWHERE else []
        return [upright, *level]
    bottom = Region("exterior_facet_bottom")
    top = Region("exterior_facet_top")
    if given.tag == _EVERYWHERE:
        return [upright, bottom, top]
    if domain.box is None:
        return [upright]
    ends = {2 * domain.dim - 1: bottom, 2 * domain.dim: top}
    return [ends.get(given.tag, upright)]


def _exists(domain: Domain, region: Region) -> bool:
    """Whether any rank has a cell or a facet in a region. Collective."""
    mesh = domain.fine_mesh.mesh
    if region.kind in ("exterior_facet_bottom", "exterior_facet_top") and mesh.extruded_periodic:
        return False
    is_facet = region.kind in ("exterior_facet", "exterior_facet_vert")
    if is_facet and "on_boundary" not in backend.whole_boundary(mesh):
        return False
    if not isinstance(region.tag, numbers.Integral):
        return True
    try:
        size = mesh.measure_set(region.kind, region.tag).size
    except LookupError:
        size = 0
    return bool(domain.comm.allreduce(size))


def _remedy(domain: Domain, given: Region) -> str:
    """What a user can write in the place of an empty region."""
    if not given.kind.startswith("exterior"):
        if domain.box is None:
            return "tag the cells or the interior facets in the mesh that is the domain"
        return "a box has no tags inside, so multiply by a conditional on x, or pass a tagged mesh"
    if domain.box is None:
        from fdloc.fem.hierarchy import boundary_tags

        tags = [tag for tag in boundary_tags(domain.mesh) if isinstance(tag, int)]
        return f"the mesh's facets have the tags {tags}, and dS takes those of interior facets"
    sides = [
        f"ds({2 * axis + 1}) and ds({2 * axis + 2}) for the ends of {'xyz'[axis]}"
        for axis, wraps in enumerate(domain.wraps)
        if not wraps
    ]
    return f"this box has {', '.join(sides) or 'no boundary, as it is periodic'}"
