"""A problem's bilinear forms, summed from its terms, and the nodes where functions vanish."""

from functools import cached_property
from typing import Any

import numpy as np

from fdloc import margins
from fdloc.coefficients.on_mesh import MeshCoefficient
from fdloc.coefficients.ranges import Range
from fdloc.coefficients.walls import wall_height
from fdloc.fem.domain import Domain
from fdloc.fem.sides import dirichlet_parts
from fdloc.problem.terms import Terms
from fdloc.problem.user_form import UserForm
from fdloc.runtime import backend
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd


class Forms:
    """The terms on the domain's fine mesh. Creating this builds the hierarchy. All is collective.

    Attributes
    ----------
    fine_mesh
        The domain's `FineMesh`.
    coefficients
        The `MeshCoefficient` of each term, by the term's name.
    """

    def __init__(self, domain: Domain, terms: Terms) -> None:
        self._domain = domain
        self.fine_mesh = domain.fine_mesh
        self._terms = terms
        self.coefficients: dict[str, MeshCoefficient] = {}
        for each in terms.coefficients:
            walls = self.wall_height if each is terms.potential else None
            self.coefficients[each.name] = MeshCoefficient(
                each.name, each.for_the_mesh, domain, walls
            )

    def form(self, side: str, u: Any, v: Any) -> Any:
        """The sum of the forms of the terms on one side: "stiffness" or "mass"."""
        forms = [
            term.form(u, v, *self.coefficients[term.name].integrand)
            for term in self._terms
            if term.side == side
        ]
        if side == "stiffness" and self.has_user_form:
            forms.append(self.user_form.at(u, v))
        return sum(forms[1:], forms[0])

    @cached_property
    def user_form(self) -> UserForm:
        """The form of the argument `terms`, which must have been given."""
        assert self._terms.user is not None
        return UserForm(self._terms.user, self._domain)

    @property
    def has_user_form(self) -> bool:
        """Whether the argument `terms` adds anything."""
        return self._terms.user is not None and not self.user_form.form.empty()

    @cached_property
    def stiffness(self) -> Any:
        """The bilinear form a(u, v) of the matrix A."""
        space = self.fine_mesh.space
        return self.form("stiffness", fd.TrialFunction(space), fd.TestFunction(space))

    @cached_property
    def mass(self) -> Any:
        """The bilinear form (u, v) of the matrix M."""
        space = self.fine_mesh.space
        return self.form("mass", fd.TrialFunction(space), fd.TestFunction(space))

    @property
    def kinetic(self) -> Any:
        """The kinetic energy's part of `stiffness`."""
        space = self.fine_mesh.space
        term = next(each for each in self._terms if each.coefficient is self._terms.diffusion)
        integrand = self.coefficients[term.name].integrand
        return term.form(fd.TrialFunction(space), fd.TestFunction(space), *integrand)

    def follow_inputs(self, thorough: bool = True) -> None:
        """Bring the forms up to date, as `MeshCoefficient.follow_inputs` describes."""
        replaced = [each.follow_inputs(thorough) for each in self.coefficients.values()]
        if "user_form" in vars(self):
            self.user_form.follow_inputs(thorough)
        if any(replaced):
            vars(self).pop("stiffness", None)
            vars(self).pop("mass", None)

    @cached_property
    def bcs(self) -> list[Any]:
        """The conditions on the boundary, and on the hard walls of the potential's cell values."""
        space = self.fine_mesh.space
        parts = dirichlet_parts(self.fine_mesh.mesh, self._domain.boundary)
        conditions = [fd.DirichletBC(space, 0, part) for part in parts]
        potential = self.coefficients["potential"]
        if potential.given.cells is None:
            return conditions
        walls = self.wall_nodes(potential.cell_values()[:, None])
        if walls is not None:
            nodes = np.flatnonzero(walls.dat.data_ro_with_halos).astype(np.int32)
            conditions.append(backend.fixed_nodes(space, nodes))
        return conditions

    @cached_property
    def unconstrained(self) -> Array:
        """A mask of this rank's nodes that no condition in `bcs` holds."""
        marks = fd.Function(self.fine_mesh.space).assign(1)
        for condition in self.bcs:
            condition.apply(marks)
        return marks.dat.data_ro > 0

    def diffusion_range(self) -> Range:
        """The range of a over all places and directions, with the anisotropy. It is checked."""
        return self.coefficients["diffusion"].positive_range().times(self._terms.anisotropy)

    def wall_height(self, least: float) -> float:
        """The value from which V is a hard wall, given its least value."""
        diffusion = self.diffusion_range()
        return wall_height(self._domain.grid.spacing, least, diffusion.most)

    def wall_nodes(self, values: Array) -> Any:
        """A function that is positive on the nodes of hard walls, or None if there are none.

        `values` has a row of values of V for each cell that this rank owns.
        """
        highs = values.max(axis=1)
        wall: Any = self.wall_height(self.fine_mesh.least(values))
        if -self.fine_mesh.least(-highs) < wall:
            return None
        if self._domain.box is None:  # small cells need a higher wall
            dim = self._domain.dim
            diffusion = self.diffusion_range()
            kinetic = diffusion.most * dim * self.fine_mesh.volumes ** (-2 / dim)
            wall = np.maximum(wall, margins.HARD_WALL * kinetic)
        space = self.fine_mesh.space
        marks = fd.Function(self.fine_mesh.cell_space)
        marks.dat.data[:] = highs >= wall
        # Unlike ∫φᵢ, ∫φᵢ² is positive for any element.
        form = fd.inner(marks * fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
        nodes = fd.Function(space)
        nodes.dat.data[:] = fd.assemble(form, diagonal=True).dat.data_ro
        return nodes
