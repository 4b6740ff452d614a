"""What a solver sees of a problem. `operators.selection` chooses who provides it.

`stencil/discretization.py` and `assembled/discretization.py` meet this protocol. A solver never
asks which of them it has. It may only ask whether there is a `subdomain`. Plane waves serve only
`continuum=True`, and `waves/discretization.py` meets the smaller protocol `Posed`.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from mpi4py import MPI

from fdloc.coefficients.ranges import Range
from fdloc.coefficients.roughness import Roughness
from fdloc.coefficients.scale import Scale
from fdloc.fem.domain import Domain
from fdloc.fields.misfits import Interpolant
from fdloc.fields.protocol import Fields
from fdloc.operators.subdomain import Subdomain
from fdloc.operators.system import System
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array

if TYPE_CHECKING:  # which imports UFL
    from fdloc.operators.subdivision.suspects import Suspects

T = TypeVar("T")


class PotentialMeans(NamedTuple):
    """The means of V on some fine cells under a state.

    Attributes
    ----------
    middles, volumes
        Those of the cells.
    rule, finer
        The means by the problem's quadrature rule, and by a finer one.
    masses
        ∫u² over each cell, for the state u.
    """

    middles: Array
    volumes: Array | float
    rule: Array
    finer: Array
    masses: Array


class Posed(Protocol):
    """What it takes to review a solution and to make it a result. All methods are collective."""

    problem: Problem
    domain: Domain
    comm: MPI.Comm
    scale: Scale
    """What the tolerance is relative to. Its floor lies below every eigenvalue."""
    diffusion: Range
    """The range of a."""
    weight: Range
    """The range of ρ."""

    def common(self, found: T) -> T:
        """The first rank's result, if each rank has iterated on the whole domain by itself."""

    def softest_wall(self, limit: float) -> float:
        """The lowest finite value of V that counts as a hard wall.

        If no wall lies below `limit`, the result is any number from there up. That is the usual
        case, and nothing is evaluated for it.
        """

    def potential_means(self, fields: Any) -> Iterator[PotentialMeans]:
        """For each of some states, this rank's share of the cells that test V's quadrature.

        A rank that has no share in any state may yield nothing.
        """


class Discretization(Posed, Protocol):
    """A problem for one solve, with its `Constant`s as they stand. All methods are collective."""

    # The operators.

    @property
    def subdomain(self) -> Subdomain | None:
        """The whole domain as a subdomain, from which windows are cut, or None if it has none."""

    @property
    def system(self) -> System:
        """The operators on the whole domain, which are set up on first use."""

    def assembled_system(self) -> System:
        """The operators on the whole domain as Firedrake assembles them from the forms."""

    # Functions on their way in and out.

    def interpolant(self, function: Callable[[Any], Any], name: str) -> Interpolant:
        """A real callable of x on the nodes. Errors call it `name`."""

    def no_fields(self) -> Fields:
        """An empty set of functions."""

    # The energies in the problem.

    def cell_minima(self) -> Array:
        """The least V/ρ at the quadrature points in each tile of the domain, or else +inf."""

    def kinetic_top(self) -> float:
        """About the largest eigenvalue for V = 0."""

    # For the hp-refinement of `continuum=True`.

    @property
    def highest_degree(self) -> int:
        """The degree beyond which smaller cells are the cheaper way to accuracy."""

    def bytes_to_solve(self, fields: Any) -> float:
        """About the memory that all ranks together took to solve for some states."""

    def roughness(self, energy: float) -> Roughness:
        """What states below an energy feel of the coefficients and the domain."""

    def suspects(self, negligible: Mapping[str, float], coarser: "Suspects | None") -> "Suspects":
        """The search for the cells where formulas have features that the Gauss points miss.

        `negligible` has the height of a harmless feature for each coefficient. `coarser` is the
        search at an earlier resolution, whose findings may be used again.
        """


def scale_of(
    domain: Domain, kinetic: Range, floor: float, attained: float, mean_depth: float
) -> Scale:
    """The scale of `tol`, from the range of a/ρ and what is known of V/ρ.

    `floor` and `attained` enclose min V/ρ, and `mean_depth` is the mean of its negative part.
    """
    least = 1e-3 * kinetic.least / max(domain.tiling.lengths) ** 2
    # The kinetic energy of a bound state is seldom far below the mean depth of V.
    return Scale(floor, attained, least, mean_depth / 4)
