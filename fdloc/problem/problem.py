"""A problem: a domain with its resolution, and a list of terms."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.coefficient import Coefficient, placed
from fdloc.coefficients.lazy.array import is_large
from fdloc.coefficients.lazy.inspection import lazy_open_nodes
from fdloc.coefficients.on_box import highest, lowest
from fdloc.coefficients.potential import PotentialSum, StoredFormula, with_tables_of
from fdloc.coefficients.walls import open_nodes, wall_height
from fdloc.fem.domain import Domain
from fdloc.fem.element import MAX_DEGREE, Element
from fdloc.fields.conversion import interpolated
from fdloc.geometry.boundary import Boundary
from fdloc.geometry.box import Box
from fdloc.problem.agreement import agreed_coefficients
from fdloc.problem.terms import KINDS, KineticTerm, Terms
from fdloc.problem.terms.anisotropic import AnisotropicTerm, checked_anisotropy
from fdloc.problem.terms.term import Term
from fdloc.problem.terms.user import UserTerm
from fdloc.runtime import checks, memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import private, together

if TYPE_CHECKING:
    from fdloc.problem.forms import Forms

BACKENDS = ("auto", "firedrake")

_WINDOW = {1: 32, 2: 32, 3: 16}  # ε-cells along each axis that even one localized state needs


class Problem:
    """−∇·(a∇u) + Vu = λρu on a domain.

    Creating one is collective and cheap. On a box, the Firedrake objects below are built only on
    first use, in which all ranks must take part.

    Each solve takes the `Constant`s and `Function`s in the formulas, and the coordinates of a mesh,
    as they stand. The ``problem`` of a result keeps them as they stood.

    Parameters
    ----------
    potential
        A `Potential`, an array of cell values, a number, a callable ``x → UFL expression``, or a
        sum such as ``speckle + trap``. With a mesh as the domain, also UFL or a function on it.
    refinements
        How often each ε-cell is halved: h = ε/2**refinements.
    degree
        That of the elements, up to 12: Q_p on boxes, quadrilaterals and hexahedra, and P_p on
        simplices. Degree 4 with no refinements has as many unknowns as the default, and is about a
        thousand times more accurate.
    domain
        A `Box`, or a Firedrake mesh as the ε-mesh. The default is the box of the first coefficient
        that has cell values. A bare array covers the domain's bounding box.
    boundary
        "dirichlet" or "neumann". On a box also "periodic", or a tuple with one kind for each axis.
        A pair in the place of a kind gives the lower and the upper end of that axis.
        On a mesh also the tags of the Dirichlet part, which leaves the rest to Neumann.
    diffusion, weight
        a and ρ, which must be positive. They are given in any way that a potential can be. A
        formula for a may also give a symmetric positive definite UFL matrix.
    anisotropy
        A positive factor on a along each axis, such as the inverse effective masses.
    terms
        A function from u and v to a symmetric UFL form that is added to a(u, v), such as
        ``lambda u, v: 2 * u * v * ds`` for Robin walls. The problem is then assembled on the global
        mesh, and solved there.
    backend
        With "firedrake", the solvers assemble every operator from the UFL forms on `hierarchy`.
        With "auto", they do that on a mesh. On a box they apply the same operators by stencil
        kernels, and only near the states, which is many times faster.
    comm
        The ranks that share the problem: by default all, or those of the mesh.

    Attributes
    ----------
    box
        The domain, or None if that is a mesh.
    domain, terms, forms
        For fdloc's own use: the `Domain`, the `Terms`, and their sums in UFL.
    """

    potential: Any
    diffusion: Any
    weight: Any

    def __init__(
        self,
        potential: Any,
        refinements: int = 2,
        *,
        degree: int = 1,
        domain: Any = None,
        boundary: Any = "dirichlet",
        diffusion: Any = 1,
        weight: Any = 1,
        anisotropy: Any = None,
        terms: Any = None,
        backend: str = "auto",
        comm: MPI.Comm | None = None,
    ) -> None:
        # The coefficient of each kind of term, by the term's name. None leaves a term out.
        given = {"potential": potential, "diffusion": diffusion, "weight": weight}

        mesh = None if domain is None or isinstance(domain, Box) else _checked_mesh(domain, comm)
        self.comm = _checked_comm(comm) if mesh is None else mesh.comm
        coordinates = None
        if mesh is not None:
            from fdloc.fem.hierarchy import boundary_tags, tiling
            from fdloc.runtime.backend import SavedCoordinates

            coordinates = SavedCoordinates(mesh)
            summands = potential.formulas if isinstance(potential, PotentialSum) else [potential]
            stored = [each for each in summands if isinstance(each, StoredFormula)]
            domain = stored[0].tiling if stored else tiling(mesh)
            tags = boundary_tags(mesh)

        with together(self.comm):
            self.refinements = checks.integer("refinements", refinements)
            self.degree = checks.integer("degree", degree, 1, MAX_DEGREE)
            self.backend = checks.choice("backend", backend, BACKENDS)
            sums, tiles = _checked_coefficients(given, domain, on_box=mesh is None)
            if mesh is None:
                conditions = Boundary.of_box(boundary, tiles.dim)
            else:
                conditions = Boundary.of_mesh(boundary, tiles.dim, tags)
            self.anisotropy = checked_anisotropy(anisotropy, tiles.dim)
            user_term = UserTerm.checked(terms)
            element = Element(tiles.dim, self.degree)
            self.domain = Domain(
                tiles, mesh, self.refinements, element, conditions, self.comm, coordinates
            )
            _check_size(self.domain)
        for name, argument in given.items():
            setattr(self, name, _as_attribute(argument, sums.get(name)))
        self.boundary = boundary if isinstance(boundary, str | tuple) else conditions.plain

        present = tuple(sums), user_term is not None
        settings = tiles, self.refinements, element, conditions, self.backend, present
        shared = agreed_coefficients(private(self.comm), sums, settings, self.anisotropy)
        self.anisotropy = private(self.comm).bcast(self.anisotropy)
        listed = _listed_terms(shared, self.domain, self.anisotropy)
        self.terms = Terms(listed, tiles.dim, user_term)
        self.box = self.domain.box
        self.dim = self.domain.dim
        self._is_frozen = False

    def __repr__(self) -> str:
        parts = [str(self.box or f"a {self.dim}D mesh"), f"refinements={self.refinements}"]
        if self.degree > 1:
            parts.append(f"degree={self.degree}")
        parts.append(f"boundary={self.boundary!r}")
        if set(self.anisotropy) != {1}:
            parts.append(f"anisotropy={self.anisotropy}")
        if self.terms.user is not None:
            parts.append("terms=…")
        if self.backend != "auto":
            parts.append(f"backend={self.backend!r}")
        return f"Problem({', '.join(parts)})"

    @property
    def cell_values(self) -> Array | None:
        """V on the box's ε-cells, or None if it involves a formula or a mesh."""
        if self.box is None or self.terms.potential.formulas:
            return None
        return np.asarray(self.terms.potential.cells)

    @property
    def unknowns(self) -> int:
        """The number of fine nodes without a Dirichlet condition from `bcs`."""
        return up_to_date(self, thorough=False)._unknowns  # noqa: SLF001

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates along each axis of the arrays that `array` and the results give."""
        domain = up_to_date(self, thorough=False).domain
        intervals = [cells * domain.element.degree for cells in domain.grid.cells]
        return Box(intervals, domain.grid.lengths, domain.grid.origin).nodes()

    @property
    def hierarchy(self) -> Any:
        """The Firedrake mesh hierarchy, from the ε-mesh up. In 2D and 3D a box's is extruded."""
        return self._current_forms().fine_mesh.hierarchy

    @property
    def mesh(self) -> Any:
        """The finest mesh."""
        return self._current_forms().fine_mesh.mesh

    @property
    def space(self) -> Any:
        """The Lagrange space on the finest mesh."""
        return self._current_forms().fine_mesh.space

    @property
    def bcs(self) -> list[Any]:
        """The Dirichlet conditions."""
        return self._current_forms().bcs

    @property
    def stiffness(self) -> Any:
        """The bilinear form a(u, v) = ∫a∇u·∇v + ∫Vuv, plus the form that `terms` gives."""
        return self._current_forms().stiffness

    @property
    def mass(self) -> Any:
        """The bilinear form (u, v) = ∫ρuv."""
        return self._current_forms().mass

    def energy(self, state: Any, delta: Any) -> Any:
        """The form ½a(u, u) + (δ/4)∫u⁴ for a function u on `space`."""
        from fdloc.problem.terms.interaction import energy_form

        quadratic = self._current_forms().form("stiffness", state, state)
        return energy_form(quadratic, state, _constant(delta))

    def linearized(self, state: Any, delta: Any) -> Any:
        """The bilinear form a(u, v) + δ(state² u, v)."""
        from fdloc.problem.terms.interaction import interaction_form

        test, trial = self.mass.arguments()
        return self.stiffness + interaction_form(state, trial, test, _constant(delta))

    def array(self, function: Any) -> Array:
        """A function on `space`, or an expression, as an array over a grid, whole on every rank.

        On a box the grid is equispaced, with `degree` intervals to a fine cell and both ends
        included, and is indexed [ix, iy, iz].
        A mesh gives a picture over its bounding box, with NaN outside the domain.
        """
        self._current_forms()
        return interpolated(self.domain, function).array(0)

    @cached_property
    def forms(self) -> "Forms":
        """The terms on the global fine mesh. Unlike the properties above, it checks nothing."""
        from fdloc.problem.forms import Forms

        return Forms(self.domain, self.terms)

    @cached_property
    def _unknowns(self) -> int:
        if self.box is not None:
            return _unknowns_on_box(self.domain, self.terms)
        from fdloc.problem.part_forms import unknowns_without_mesh

        count = unknowns_without_mesh(self.domain, self.terms)
        if count is None:
            count = self.domain.comm.allreduce(self.forms.unconstrained.sum())
        return int(count)

    def _current_forms(self) -> "Forms":
        """The forms, brought up to date. While nothing is written to, no message is sent."""
        up_to_date(self, thorough=False)
        self.domain.require_fine_mesh_in_place(thorough=False)
        self.forms.follow_inputs(thorough=False)
        return self.forms


def up_to_date(problem: Problem, thorough: bool = True) -> Problem:
    """The argument of a solver, checked to be a problem, and posed anew if its mesh has moved.

    The problem of a result stays as it is. On a mesh this is collective. See
    `SavedCoordinates.moved` for `thorough`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {type(problem).__name__}; try Problem(potential)"
        )
    domain = problem.domain
    if problem._is_frozen or not domain.given_mesh_moved(thorough):  # noqa: SLF001
        return problem
    anew = Problem(
        **{term.name: getattr(problem, term.name) for term in problem.terms},
        refinements=domain.refinements,
        degree=domain.element.degree,
        domain=domain.mesh,
        boundary=domain.boundary.plain,
        anisotropy=problem.anisotropy,
        terms=None if problem.terms.user is None else problem.terms.user.function,
        backend=problem.backend,
    )
    vars(problem).clear()
    vars(problem).update(vars(anew))
    return problem


def frozen(problem: Problem) -> Problem:
    """A problem that stays as this one is now. That is this one, if nothing in it can change.

    The two share the cell values, the meshes and the space.
    """
    problem = up_to_date(problem)
    if problem._is_frozen:  # noqa: SLF001
        return problem
    terms = []
    changed: dict[str, Any] = {}
    for term in problem.terms:
        kept = _frozen_coefficient(problem, term.coefficient)
        terms.append(replace(term, coefficient=kept))
        if kept is not term.coefficient:
            one_formula = kept.given.box is None and len(kept.formulas) == 1
            changed[term.name] = kept.formulas[0] if one_formula else kept.given
    user_term = problem.terms.user
    if user_term is not None and not user_term.stored:
        user_term = problem.forms.user_form.frozen()
    if problem.box is not None and not changed and user_term is problem.terms.user:
        return problem
    return _copied(
        problem,
        terms=Terms(terms, problem.dim, user_term),
        _is_frozen=True,
        _unknowns=problem.unknowns,
        **changed,
    )


def formulas_in_ufl(problem: Problem, coefficient: Coefficient) -> tuple[Sequence[Any], Any]:
    """What a coefficient's formulas have returned, and the mesh of their x. Collective.

    That is the global fine mesh only if the formulas need it.
    """
    from fdloc.coefficients.formulas.sampling import stand_in

    if _needs_only_x(problem, coefficient):
        return coefficient.in_ufl.terms, stand_in(problem.dim)
    if coefficient.portable is not None:
        return coefficient.portable.terms, coefficient.portable.mesh
    return problem.forms.coefficients[coefficient.name].returned, problem.domain.fine_mesh.mesh


def resolved(problem: Problem, degree: int, refinements: int) -> Problem:
    """The problem at another resolution. On a box its formulas are not called again."""
    domain = up_to_date(problem).domain.at(degree, refinements)
    _check_size(domain)
    return _copied(problem, domain=domain, degree=degree, refinements=refinements)


def solvable(problem: Problem) -> Problem:
    """The problem from `up_to_date`, which is refused if it has nothing to solve for."""
    require_unknowns(up_to_date(problem).unknowns)
    return problem


def require_unknowns(unknowns: int, count: int = 1) -> None:
    """Refuse to look for more states than there are."""
    if not unknowns:
        raise ValueError(
            "the number of unknowns is 0, as all nodes lie on the boundary or on hard walls; use "
            "more refinements"
        )
    if count > unknowns:
        raise ValueError(
            f"count must be at most the number of unknowns, {unknowns}, got {count}; "
            "ask for fewer states or refine further"
        )


def _copied(problem: Problem, **attributes: Any) -> Problem:
    """A copy with other attributes, and without what the problem has cached."""
    other = copy.copy(problem)
    vars(other).pop("forms", None)
    vars(other).pop("_unknowns", None)
    vars(other).update(attributes)
    return other


def _needs_only_x(problem: Problem, coefficient: Coefficient) -> bool:
    """Whether some formulas lie on a box, and hold nothing but x and constants."""
    if problem.box is None:
        return False
    return coefficient.expressions.traceable or coefficient.in_ufl.is_plain_matrix


def _frozen_coefficient(problem: Problem, coefficient: Coefficient) -> Coefficient:
    """A coefficient with copies of its `Constant`s and `Function`s, or itself if it needs none."""
    if not coefficient.given.symbolic or coefficient.stored:
        return coefficient
    from fdloc.fem.freezing import copied_inputs, frozen_formulas

    expressions, mesh = formulas_in_ufl(problem, coefficient)
    copies = copied_inputs(expressions)
    if _needs_only_x(problem, coefficient) and not copies:
        return coefficient
    formulas = frozen_formulas(expressions, mesh, copies)
    if len(formulas) == len(coefficient.formulas):  # or else they have been summed
        formulas = tuple(map(with_tables_of, coefficient.formulas, formulas))
    given = PotentialSum(coefficient.given.cells, formulas)
    return Coefficient(coefficient.name, given, problem.domain)


def _checked_coefficients(
    given: Mapping[str, Any], domain: Box | None, on_box: bool
) -> tuple[dict[str, PotentialSum], Box]:
    """The coefficients of the terms that are present, and the box that they cover.

    Later changes to a user's `Potential` do not reach them, and their values are read-only.
    """
    required = ("potential", "diffusion", "weight")
    present = {name: each for name, each in given.items() if each is not None or name in required}
    positive = [kind.name for kind in KINDS if kind.positive]
    sums, tiles = placed(present, positive, domain, on_box)
    for name, each in sums.items():
        if each.cells is not None:
            cells = copy.copy(each.cells)
            cells.source = copy.deepcopy(cells.source)
            sums[name] = PotentialSum(cells, each.formulas)
    return sums, tiles


def _listed_terms(
    sums: Mapping[str, PotentialSum], domain: Domain, anisotropy: tuple[float, ...]
) -> list[Term]:
    """A term for each of the coefficients, in the order of `KINDS`."""
    terms: list[Term] = []
    for kind in KINDS:
        if kind.name not in sums:
            continue
        coefficient = Coefficient(kind.name, sums[kind.name], domain)
        if kind is KineticTerm and set(anisotropy) != {1}:
            terms.append(AnisotropicTerm(coefficient, anisotropy))
        else:
            terms.append(kind(coefficient))
    return terms


def _as_attribute(argument: Any, checked: PotentialSum | None) -> Any:
    """An argument as the problem's attribute. The user's array gives way to the problem's copy."""
    if isinstance(argument, np.ndarray | list) and checked and checked.cells is not None:
        return checked.cells.values
    return argument


def _unknowns_on_box(domain: Domain, terms: Terms) -> int:
    """The number of fine nodes off the Dirichlet boundary and the walls of the cell values."""
    degree = domain.element.degree
    boundary = domain.boundary
    if terms.potential.given.cells is not None:
        values = terms.potential.cells
        diffusion = terms.diffusion
        most = math.inf if diffusion.formulas else diffusion.constant or diffusion.cells.max()
        largest = float(most) * max(terms.anisotropy)
        wall_above = partial(wall_height, domain.grid.spacing, diffusion=largest)
        top = highest(values)
        if top >= wall_above(0):  # which spares most problems the search for the minimum
            wall = wall_above(lowest(values))
            per_cell = degree << domain.refinements
            if top >= wall and is_large(values):
                return lazy_open_nodes(values, wall, per_cell, boundary)
            if top >= wall:
                return open_nodes(values >= wall, per_cell, boundary)
    axes = zip(domain.grid.cells, boundary.free_ends, strict=True)
    return math.prod(cells * degree - 1 + ends.count(True) for cells, ends in axes)


def _check_size(domain: Domain) -> None:
    """Refuse what no route could hold: a single window."""
    dim = domain.dim
    mesh = domain.mesh
    growth = 2.0 ** min(domain.refinements * dim, 200) * domain.element.degree**dim
    if mesh is not None:
        cells = mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1)
        size = 1500 * min(cells, _WINDOW[dim] ** dim) * growth
    else:
        size = 250 * math.prod(min(n, _WINDOW[dim]) for n in domain.tiling.cells) * growth
    resolution = f"refinements={domain.refinements} and degree={domain.element.degree}"
    memory.require(size, f"a problem with {resolution} on this domain")


def _constant(delta: Any) -> Any:
    """δ as a constant, so that a sweep compiles its forms once."""
    from fdloc.runtime.backend import fd

    return delta if hasattr(delta, "ufl_shape") else fd.Constant(checks.real("delta", delta, 0))


def _checked_comm(comm: Any) -> MPI.Comm:
    if comm is None:
        return MPI.COMM_WORLD
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an mpi4py communicator, got {comm!r}")
    return comm


def _checked_mesh(domain: Any, comm: MPI.Comm | None) -> Any:
    if not hasattr(domain, "ufl_coordinate_element"):
        raise TypeError(f"domain must be a Box or a Firedrake mesh, got {type(domain).__name__}")
    if domain.geometric_dimension != domain.topological_dimension or domain.variable_layers:
        raise ValueError("domain must fill a region of space, and if extruded have equal columns")
    if comm is not None and MPI.Comm.Compare(comm, domain.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("comm must hold the ranks of the mesh; leave it out")
    return domain
