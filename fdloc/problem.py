"""A potential on a domain, discretized with Q1 elements on refinements of the ε-mesh."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from . import checks, memory
from .arrays import Array
from .box import Box
from .checksum import checksum
from .fields import Fields
from .parallel import together
from .potential import Potential, PotentialSum, StoredFormula, is_formula
from .system import Scale

if TYPE_CHECKING:
    from .discrete import Discrete

_WINDOW = {1: 32, 2: 32, 3: 16}  # ε-cells along each axis that even one localized state needs


class Problem:
    """−Δu + Vu = λu on a domain.

    Creating one is collective and cheap. On a box, the Firedrake objects below are built only on
    first use, in which all ranks must take part. The solvers for cell values never use them.

    Parameters
    ----------
    potential
        A `Potential`, an array of cell values, a number, a callable ``x → UFL expression``, or a
        sum such as ``speckle + trap``. With a mesh as the domain, also UFL or a function on it.
    refinements
        How often each ε-cell is halved: h = ε/2**refinements.
    domain
        A `Box`, or a Firedrake mesh as the ε-mesh. The default is the potential's own box. A bare
        array covers the domain's bounding box.
    boundary
        "dirichlet", or on a box "periodic".
    comm
        The ranks that share the problem: by default all, or those of the mesh.

    Attributes
    ----------
    box
        The domain, or None if that is a mesh.
    cell_values
        V on the box's ε-cells, or None if it involves a formula or a mesh.
    """

    def __init__(
        self,
        potential: Any,
        refinements: int = 2,
        *,
        domain: Any = None,
        boundary: str = "dirichlet",
        comm: MPI.Comm | None = None,
    ) -> None:
        self._mesh = (
            None if domain is None or isinstance(domain, Box) else _checked_mesh(domain, comm)
        )
        self.comm = (
            (MPI.COMM_WORLD if comm is None else comm) if self._mesh is None else domain.comm
        )
        if not isinstance(self.comm, MPI.Comm):
            raise TypeError(f"comm must be an mpi4py communicator, got {comm!r}")
        if self._mesh is not None:
            from .hierarchy import tiling

            domain = tiling(self._mesh)
        with together(self.comm) as descriptions:
            self.potential, self.refinements = potential, checks.integer("refinements", refinements)
            self.boundary = checks.choice("boundary", boundary, ("dirichlet", "periodic"))
            if self._mesh is not None and boundary == "periodic":
                raise ValueError("boundary='periodic' needs a Box; a periodic mesh needs no option")
            self._terms, self._tiling = _placed(potential, domain, self._mesh is None)
            self.box: Box | None = self._tiling if self._mesh is None else None
            self.dim = self._tiling.dim
            cells = None if self._terms.formulas or self.box is None else self._terms.cells
            self.cell_values = None if cells is None else cells._on(self._tiling)
            self._check_size()
            given = self._terms.cells
            digest = checksum(given.values) if given is not None and self.comm.size > 1 else None
            descriptions.append((digest, self._tiling, self.refinements, self.boundary))
        if len(set(descriptions)) > 1:
            raise ValueError(
                "the ranks were given different problems; draw the potential from one seed, or "
                "pass comm=MPI.COMM_SELF to let each rank solve its own"
            )

    def __repr__(self) -> str:
        domain = self.box or f"a {self.dim}D mesh"
        return f"Problem({domain}, refinements={self.refinements}, boundary={self.boundary!r})"

    @cached_property
    def unknowns(self) -> int:
        """The number of fine nodes without a Dirichlet condition."""
        if self.box is None:
            return int(self.comm.allreduce(self._discrete.inner.sum()))
        return math.prod(
            (n << self.refinements) - (self.boundary == "dirichlet") for n in self.box.cells
        )

    @property
    def hierarchy(self) -> Any:
        """The Firedrake mesh hierarchy, from the ε-mesh up. In 2D and 3D a box's is extruded."""
        return self._discrete.hierarchy

    @property
    def mesh(self) -> Any:
        """The finest mesh."""
        return self._discrete.mesh

    @property
    def space(self) -> Any:
        """The Q1 space on the finest mesh, or P1 on simplices."""
        return self._discrete.space

    @property
    def bcs(self) -> list[Any]:
        """The Dirichlet conditions."""
        return self._discrete.bcs

    @cached_property
    def stiffness(self) -> Any:
        """The bilinear form a(u, v) = (∇u, ∇v) + (Vu, v)."""
        from . import forms

        test, trial = self.mass.arguments()
        return forms.schroedinger(trial, test, self._discrete.potential, self._discrete.dx)

    @cached_property
    def mass(self) -> Any:
        """The bilinear form (u, v)."""
        from . import forms
        from .backend import fd

        return forms.mass(fd.TrialFunction(self.space), fd.TestFunction(self.space))

    def energy(self, state: Any, delta: Any) -> Any:
        """The form ½a(u, u) + (δ/4)∫u⁴ for a function u on `space`."""
        from . import forms

        return forms.energy(state, self._discrete.potential, _constant(delta), self._discrete.dx)

    def linearized(self, state: Any, delta: Any) -> Any:
        """The bilinear form a(u, v) + δ(state² u, v)."""
        from . import forms

        test, trial = self.mass.arguments()
        return self.stiffness + forms.interaction(state, trial, test, _constant(delta))

    def array(self, function: Any) -> Array:
        """A function on `space`, or an expression, as an array over a grid, whole on every rank.

        On a box these are the values at all fine nodes, both ends included, indexed [ix, iy, iz].
        A mesh gives a picture over its bounding box, with NaN outside the domain.
        """
        return self._fields([self._interpolated(function)]).array(0)

    @cached_property
    def _discrete(self) -> "Discrete":
        from .discrete import Discrete

        return Discrete(self)

    @property
    def _scale(self) -> Scale:
        """Not cached, since a formula follows the constants in it."""
        floor = (
            self._discrete.floor() if self.cell_values is None else float(self.cell_values.min())
        )
        return Scale(floor, 1e-3 / max(self._tiling.lengths) ** 2)

    @property
    def _stored(self) -> StoredFormula | None:
        return self.potential if isinstance(self.potential, StoredFormula) else None

    @property
    def _source(self) -> Mapping[str, Any]:
        origin = self._stored or self._terms.cells
        return {} if origin is None else origin.source

    def _formula_text(self) -> str:
        return self._stored.text if self._stored else str(self._discrete.potential)

    def _cell_means(self) -> Array:
        """V on the cells of `_tiling`, for pictures."""
        if self.cell_values is not None:
            return self.cell_values
        return self._stored.picture if self._stored else self._discrete.cell_means()

    def _functions(self, fields: Fields) -> tuple[Any, ...]:
        return self._discrete.functions(fields)

    def _fields(self, functions: Sequence[Any]) -> Fields:
        return self._discrete.fields(functions)

    def _interpolated(self, formula: Any) -> Any:
        from .backend import fd

        return fd.Function(self.space).interpolate(self._discrete.expression(formula, "a function"))

    def _check_size(self) -> None:
        """Refuse what no route could hold: a window for cell values, and else the whole mesh."""
        growth = 2.0 ** min(self.refinements * self.dim, 200)
        if self.cell_values is not None:
            size = 250 * math.prod(min(n, _WINDOW[self.dim]) for n in self._tiling.cells) * growth
        elif self._mesh is None:
            size = 120 * 3**self.dim * math.prod(self._tiling.cells) * growth / self.comm.size
        else:
            layers = self._mesh.layers - 1 if self._mesh.extruded else 1
            size = 1500 * self._mesh.cell_set.size * layers * growth
        memory.require(size, f"a problem with refinements={self.refinements} on this domain")


def checked_problem(problem: Any) -> None:
    """Refuse what is no problem, or has nothing to solve for."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {type(problem).__name__}; try Problem(potential)"
        )
    if problem.unknowns == 0:
        raise ValueError(
            "the number of unknowns is 0, as all nodes lie on the boundary; use more refinements"
        )


def _constant(delta: Any) -> Any:
    """δ as a constant, so that a sweep compiles its forms once."""
    from .backend import fd

    return delta if hasattr(delta, "ufl_shape") else fd.Constant(checks.real("delta", delta, 0))


def _checked_mesh(domain: Any, comm: MPI.Comm | None) -> Any:
    if not hasattr(domain, "ufl_coordinate_element"):
        raise TypeError(f"domain must be a Box or a Firedrake mesh, got {type(domain).__name__}")
    if domain.geometric_dimension != domain.topological_dimension or domain.variable_layers:
        raise ValueError("domain must fill a region of space, and if extruded have equal columns")
    if comm is not None and MPI.Comm.Compare(comm, domain.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("comm must hold the ranks of the mesh; leave it out")
    return domain


def _placed(potential: Any, domain: Box | None, on_box: bool) -> tuple[PotentialSum, Box]:
    """A potential's terms, and the box of ε-cells or tiles that they are checked to cover."""
    if isinstance(potential, str | os.PathLike):
        raise TypeError(f"potential is a file name; pass fdloc.read_potential({str(potential)!r})")
    place = () if domain is None else (domain.lengths, domain.origin)
    if isinstance(potential, PotentialSum):
        terms = potential
    elif isinstance(potential, Potential):
        terms = PotentialSum(potential, ())
    elif is_formula(potential):
        terms = PotentialSum(None, (potential,))
    elif isinstance(potential, numbers.Real) and domain is not None:
        terms = PotentialSum(Potential(np.full((1,) * domain.dim, potential), *place), ())
    elif isinstance(potential, numbers.Real):
        terms = PotentialSum(None, ())
    else:
        cells = Potential(potential)
        fits = domain is not None and cells.box.dim == domain.dim
        terms = PotentialSum(Potential(cells.values, *place) if fits else cells, ())
    if terms.cells is None:
        if domain is None:
            raise ValueError("a formula or a number needs a domain, such as domain=Box((64, 64))")
        return terms, domain
    own = terms.cells.box
    if domain is None:
        return terms, own
    if own.dim != domain.dim:
        raise ValueError(f"the potential is {own.dim}D, but the domain is {domain.dim}D")
    if on_box:
        terms.cells._on(domain)
    else:
        before = np.subtract(domain.origin, own.origin) / own.lengths
        if (before < -1e-9).any() or (
            before + np.divide(domain.lengths, own.lengths) > 1 + 1e-9
        ).any():
            raise ValueError(
                f"the potential lies on {own}, which does not cover the mesh; give it "
                f"lengths={domain.lengths} and origin={domain.origin}"
            )
    return terms, domain
