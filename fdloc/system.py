"""What a solver sees of a problem: the matrices A and M, acting on blocks of vectors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from mpi4py import MPI

from . import dense
from .arrays import Array, Block
from .fields import Fields
from .parallel import total

if TYPE_CHECKING:
    from .problem import Problem


class Preconditioner(Protocol):
    """A linear map of blocks. It may work in single precision, so rows should be of order one."""

    def __call__(self, b: Block, out: Block | None = None) -> Block:
        """Apply the map to each row of b. `out` may be b itself, and is set in every entry."""


class Pencil(Protocol):
    """Two symmetric matrices A and M, with the unknowns shared among the ranks of `comm`.

    A rank's part of a vector has `size` entries. Those not marked in `free` are boundary nodes or
    padding: they are zero in every block that a pencil takes or returns. So inner products are
    plain sums over entries and ranks. Every method is collective.
    """

    comm: MPI.Comm
    size: int
    unknowns: int
    """The number of free entries on all ranks together."""
    lumped_mass: Array
    """∫φᵢ for each entry, or one number for all; positive on every entry."""
    free: Array
    """A mask of the entries that are unknowns."""
    margin: int = 0
    """So many entries at each end of a rank's part are not free, and may be skipped."""
    dtype: type = np.float64
    """The type of the numbers in its blocks."""

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        """Ax and Mx. `out` must be zero outside the free entries."""

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        """Set `out`, which must be as for `apply`, to Ax − λMx with a λ for each row."""
        ax, mx = self.apply(x)
        np.subtract(ax, values[:, None] * mx, out=out)


class Operators(Pencil, Protocol):
    """A pencil with what the nonlinear iteration needs."""

    floor: float
    """min V, a lower bound for every eigenvalue."""

    def interaction(self, state: Array, x: Block) -> Block:
        """N(state)x, where N(u) is the mass matrix weighted with u²."""

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        """A positive definite approximation of (A − shift·M)⁻¹ that suits any potential.

        It is not local, and is best with a shift just below the lowest eigenvalue. `density` holds
        the nodal values of a function to add to the potential. `spare` is an earlier result that
        is no longer needed, and whose memory may be used again.
        """


class System(Operators, Protocol):
    """All that the solvers use of a discretized problem."""

    dim: int

    def coordinates(self) -> Array:
        """The position of each entry, of shape (size, dim)."""

    def local_cycle(self, shift: float = 0.0, density: Array | None = None) -> Preconditioner:
        """The paper's V-cycle, which keeps supports local. Arguments as for `preconditioner`."""

    def coarser(self) -> "System | None":
        """The system with one refinement less, if that is cheap to get."""

    def single(self) -> Any:
        """The same system in single precision, or None if there is none."""

    def prolong(self, coarser: Any, x: Block) -> Block:
        """Carry a block over from the system that `coarser` returned."""

    def rows(self) -> tuple[Any, Any]:
        """This rank's rows of A and M in SciPy's CSR format, for the free entries alone."""

    def fields(self, x: Block) -> Fields:
        """The functions with these coefficients, in the form that results hold."""

    def vectors(self, fields: Any) -> Block:
        """The inverse of `fields`."""


class Modified(Pencil):
    """The pencil of A − shift·M + weight·N(state), and M."""

    def __init__(
        self, system: Operators, shift: float, weight: float = 0.0, state: Array | None = None
    ) -> None:
        self._system, self._shift, self._weight, self._state = system, shift, weight, state
        self.comm, self.size, self.unknowns = system.comm, system.size, system.unknowns
        self.lumped_mass, self.free, self.margin = system.lumped_mass, system.free, system.margin

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        ax, mx = self._system.apply(x, out)
        if self._shift:
            ax -= self._shift * mx
        if self._weight and self._state is not None:
            ax += self._weight * self._system.interaction(self._state, x)
        return ax, mx


def random_block(system: Pencil, vectors: int, seed: int = 0) -> Block:
    """Reproducible noise on the unknowns, of mean zero and order one."""
    random = np.random.default_rng([seed, system.comm.rank])
    x: Block = random.random((vectors, system.size), np.dtype(system.dtype))
    x -= 0.5
    x *= system.free
    return x


class Overflow(ArithmeticError):
    """An inner product has left the range of single precision. All ranks raise it together."""


def summed(system: Pencil, local: Array) -> Array:
    """Add up the ranks' parts of some inner products."""
    result = total(system.comm, local)
    if system.dtype is np.float32 and not np.isfinite(result).all():
        raise Overflow
    return result


def gram(system: Pencil, x: Block, y: Block) -> Array:
    """The inner products of each row of x with each row of y."""
    return summed(system, dense.products(x, y, system.margin))


def dots(system: Pencil, x: Block, y: Block) -> Array:
    """The inner product of each row of x with the same row of y."""
    inside = slice(system.margin, x.shape[1] - system.margin)
    return summed(system, (x[:, None, inside] @ y[:, inside, None]).ravel())


def residual_norms(system: Pencil, r: Block) -> Array:
    """The L² norms of the functions that the rows of r stand for, by the lumped mass matrix."""
    mass = system.lumped_mass
    return (dots(system, r, r) / mass if mass.ndim == 0 else dots(system, r, r / mass)) ** 0.5


def root_mass(system: Pencil) -> float:
    """About the Euclidean norm of a residual whose L² norm is one. Equal on all ranks."""
    mass = system.lumped_mass
    return (
        float(mass if mass.ndim == 0 else system.comm.allreduce(mass.max(initial=0), MPI.MAX))
        ** 0.5
    )


@dataclass(frozen=True)
class Scale:
    """What errors and residuals are relative to: λ, or λ − min V where V has negative values.

    `floor` is min V. `least` stands in where that would vanish, as for V = 0 on a periodic box.
    """

    floor: float
    least: float

    def __call__(self, values: Any) -> Array:
        return np.maximum(values - min(self.floor, 0.0), self.least)


def system_of(problem: "Problem") -> System:
    """The stencil kernel for cell values on a box, and Firedrake's matrices for anything else."""
    if problem.cell_values is not None:
        from .stencil import Lattice, StencilSystem

        return StencilSystem(Lattice.of(problem), comm=problem.comm)
    from .assembled import AssembledSystem

    return AssembledSystem(problem)
