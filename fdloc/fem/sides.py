"""The names that Firedrake gives to the parts of a domain's boundary."""

from typing import Any

from fdloc.geometry.boundary import Boundary
from fdloc.runtime import backend


def box_sides(dim: int) -> list[tuple[int | str, int | str]]:
    """The names of the lower and the upper end of each axis, on the meshes of a box.

    Firedrake numbers the sides of the base mesh, and names the ends of the extruded last axis.
    """
    numbered: list[tuple[int | str, int | str]] = [(1, 2), (3, 4)]
    if dim == 1:
        return numbered[:1]
    return [*numbered[: dim - 1], ("bottom", "top")]


def dirichlet_parts(mesh: Any, boundary: Boundary) -> list[Any]:
    """The names of the parts with a Dirichlet condition."""
    if not boundary.has("dirichlet"):
        return list(boundary.tags or ())
    if boundary.plain == "dirichlet":
        return backend.whole_boundary(mesh)
    parts = []
    for names, kinds in zip(box_sides(len(boundary.ends)), boundary.ends, strict=True):
        parts += [name for name, kind in zip(names, kinds, strict=True) if kind == "dirichlet"]
    return parts
