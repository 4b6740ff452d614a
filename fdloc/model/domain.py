"""Where a problem lives, and how finely it is resolved."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from fdloc.model.boundary import Boundary
from fdloc.model.box import Box
from fdloc.model.element import Element


@dataclass(frozen=True, eq=False)
class Domain:
    """A box or a user's mesh, with its refinements.

    Attributes
    ----------
    tiling
        The box, or the bounding box of the mesh in tiles that are no narrower than its cells.
    mesh
        The user's ε-mesh, or None on a box.
    comm
        The user's communicator, on which Firedrake's meshes are built.
    """

    tiling: Box
    mesh: Any
    refinements: int
    element: Element
    boundary: Boundary
    comm: MPI.Comm
