"""A problem as one solve sees it."""

from functools import cached_property

from fdloc.model.model import Model
from fdloc.model.problem import Problem, solvable
from fdloc.model.scale import Scale
from fdloc.systems.stencil.system import StencilSystem
from fdloc.systems.system import System


class Snapshot:
    """A model with its `Constant`s as they stand now. Creating one is collective.

    Attributes
    ----------
    lattice
        The whole box, or None if the problem needs Firedrake's global mesh.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.comm, self.lattice = model, model.comm, model.lattice()
        floor = model.discrete.floor() if self.lattice is None else self.lattice.potential.floor
        self.scale = Scale(floor, 1e-3 / max(model.tiling.lengths) ** 2)

    @cached_property
    def system(self) -> System:
        """The operators on the whole domain: matrix-free on a lattice, and else assembled."""
        return self.assembled() if self.lattice is None else StencilSystem(self.lattice, self.comm)

    def assembled(self) -> System:
        """Firedrake's matrices."""
        from fdloc.systems.assembled import AssembledSystem

        return AssembledSystem(self.model, self.scale)


def snapshot_of(problem: Problem) -> Snapshot:
    """The snapshot of a problem, which is checked first."""
    return Snapshot(solvable(problem))
