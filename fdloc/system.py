"""What a solver sees of a problem: the matrices A and M, acting on blocks of vectors."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from mpi4py import MPI

from .arrays import Array, Block
from .fields import Fields
from .parallel import total

if TYPE_CHECKING:
    from .problem import Problem

Preconditioner = Callable[[Block], Block]


class System(Protocol):
    """The discrete operators, with the unknowns shared among the ranks of `comm`.

    A rank's part of a vector has `size` entries. Those not marked in `free` are boundary nodes or
    padding: they are zero in every block that a system takes or returns. So inner products are
    plain sums over entries and ranks. Every method is collective.
    """

    comm: MPI.Comm
    size: int
    unknowns: int
    """The number of free entries on all ranks together."""
    floor: float
    """min V, a lower bound for every eigenvalue."""

    @property
    def free(self) -> Array:
        """A mask of the entries that are unknowns."""

    @property
    def lumped_mass(self) -> Array:
        """∫φᵢ for each entry, or one number for all; positive on every entry."""

    def coordinates(self) -> Array:
        """The position of each entry, of shape (size, dim)."""

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        """Ax and Mx."""

    def local_cycle(self, shift: float = 0.0) -> Preconditioner:
        """The paper's V-cycle for A − shift·M, which keeps supports local."""

    def preconditioner(self, shift: float) -> Preconditioner:
        """A symmetric approximation of (A − shift·M)⁻¹ that is good for any potential.

        It is not local. `shift` must lie below the lowest eigenvalue.
        """

    def fields(self, x: Block) -> Fields:
        """The functions with these coefficients, in the form that results hold."""


def gram(system: System, x: Block, y: Block) -> Array:
    """The inner products of each row of x with each row of y."""
    return total(system.comm, x @ y.T)


def dots(system: System, x: Block, y: Block) -> Array:
    """The inner product of each row of x with the same row of y."""
    return total(system.comm, (x[:, None, :] @ y[:, :, None]).ravel())


def residual_norms(system: System, r: Block) -> Array:
    """The L² norms of the functions that the rows of r stand for, by the lumped mass matrix."""
    mass = system.lumped_mass
    return (dots(system, r, r) / mass if mass.ndim == 0 else dots(system, r, r / mass)) ** 0.5


def energy_scale(floor: float, values: Array) -> Array:
    """What errors and residuals are relative to: λ, or λ − min V where V has negative values."""
    return values - min(floor, 0.0)


def system_of(problem: "Problem") -> System:
    """The stencil kernel for cell values on a box, and Firedrake's matrices for anything else."""
    if problem.cell_values is not None:
        from .stencil import Lattice, StencilSystem

        return StencilSystem(Lattice.of(problem), comm=problem.comm)
    from .assembled import AssembledSystem

    return AssembledSystem(problem)
