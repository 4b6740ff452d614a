"""The operators A and M of a discrete problem, as solvers see them.

A vector is a row of `size` entries on each rank, and a block is some such rows. `Pencil` applies
the operators, and the protocols here add what particular solvers need. All methods are collective.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from fdloc.fields.protocol import Fields
from fdloc.linalg import dense
from fdloc.linalg.pencil import Pencil, Preconditioner, SparsePencil, dots
from fdloc.operators.local_inverse import LocalInverse
from fdloc.operators.point_rule import PointRule
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array, Block

_PLACE_BITS = 26  # to which the coordinates of a node are rounded, before they are hashed


class Places(NamedTuple):
    """A complex function u and the medium around it, at some nodes or cells of one rank.

    Attributes
    ----------
    masses
        The part of ∫ρ|u|² at each place.
    potentials
        (V + δ|u|²)/ρ.
    units
        a/(ρh²), the kinetic energy of a wave that turns by one radian in a cell of the side h.
    """

    masses: Array
    potentials: Array
    units: Array


class Operators(Pencil, Protocol):
    """A pencil with what the nonlinear iteration needs."""

    floor: float
    """min V/ρ, a lower bound for every eigenvalue."""

    def interaction(self, state: Array, x: Block) -> Block:
        """N(state)x, where N(u) is the mass matrix weighted with u²."""

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        """A positive definite approximation of (A − shift·M)⁻¹ that suits any potential.

        It is not local, and is best with a shift just below the lowest eigenvalue. `density` holds
        the nodal values of a function to add to V/ρ. `spare` is an earlier result that
        is no longer needed, and whose memory may be used again.
        """


class GlobalSystem(Operators, SparsePencil, Protocol):
    """What the global eigensolver uses. It does without any shortcut that is answered with None."""

    def coarser(self) -> "GlobalSystem | None":
        """The system of a lower degree or with one refinement less, if that is cheap to get."""

    def prolong(self, coarser: Any, x: Block) -> Block:
        """Carry a block over from the system that `coarser` returned."""

    def single(self) -> "SingleSystem | None":
        """This system in single precision, if that can hold its numbers."""

    def band_preconditioner(
        self, cycle: Preconditioner, lowest: Array, gap: float
    ) -> Preconditioner | None:
        """An improvement on a `preconditioner`, for states that lie in a narrow band.

        `lowest` is the vector of the band's lowest state, whose energy lies `gap` above the shift.
        """


class System(GlobalSystem, Protocol):
    """All that the solvers use of a discrete problem, on the whole domain or on a subdomain."""

    def coordinates(self) -> Array:
        """The position of each entry, of shape (size, dim)."""

    def integrals(self) -> Array:
        """∫ρφᵢ for each unknown, and zero for the other entries."""

    def fields(self, x: Block) -> Fields:
        """The functions with these coefficients, in the form that results hold."""

    def vectors(self, fields: Any) -> Block:
        """The inverse of `fields`."""

    def local_inverse(self, shift: float) -> LocalInverse:
        """The paper's inexact solves with A − shift·M, which must be positive definite."""

    def coarser(self) -> "System | None":
        """As in `GlobalSystem`."""

    # For wave packets and spectral densities.

    def mass_solver(self, softness: float) -> Preconditioner:
        """B⁻¹ to rounding, for B = M + softness·(A − floor·M). See `operators.mass_solves`."""

    def places(self, u: Block, delta: float) -> Places:
        """Where the complex function with the two rows u lies, for the estimate of dispersion."""

    def point_rule(self) -> PointRule:
        """The quadrature of formulas, by which a potential that changes with time is applied."""


class SingleSystem(GlobalSystem, Protocol):
    """A system in single precision."""

    def rounding(self, values: Array) -> Array:
        """The residual norms that rounding leaves in the eigenvectors of some eigenvalues."""


def placed_noise(system: System, problem: Problem, numbers: range, seed: int) -> Block:
    """Rows of random numbers in [−1, 1] that depend on the nodes' places, and not on the ranks."""
    box = problem.domain.tiling
    steps = 2**_PLACE_BITS
    # The two ends of an axis count as one place, unless both have unknowns.
    period = steps + np.all(problem.domain.boundary.neumann_ends, axis=1)
    shares = (system.coordinates() - box.origin) / box.lengths
    places = np.rint(shares * steps).astype(np.int64) % period
    all_keys = np.random.default_rng(seed).integers(2**63, size=(numbers.stop, 1), dtype=np.uint64)
    keys = all_keys[numbers.start :]
    for place in places.T.astype(np.uint64):
        keys = keys + place  # SplitMix64's mixing follows
        keys = (keys ^ keys >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        keys = (keys ^ keys >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        keys ^= keys >> np.uint64(31)
    return (keys / 2.0**63 - 1) * system.free


def filling(system: Pencil, states: Block, values: Array, shift: float) -> Array | None:
    """A potential that fills the wells of the states below a shift, which a cycle would inflate."""
    result = None
    for value, x in zip(values, states, strict=True):
        if value < shift:
            density = x[None] ** 2
            # To first order this raises the state as far above the shift as it lay below.
            weighted = density * system.lumped_mass.astype(x.dtype)
            density *= float(2 * (shift - value) / dots(system, density, weighted)[0])
            result = density[0] if result is None else np.maximum(result, density[0])
    return result


class Derived(Pencil):
    """A pencil with other matrices on the unknowns of a given one."""

    def __init__(self, system: Pencil) -> None:
        self.comm = system.comm
        self.size = system.size
        self.unknowns = system.unknowns
        self.lumped_mass = system.lumped_mass
        self.free = system.free


class Modified(Derived):
    """The pencil of A − shift·M + weight·N(state), and M."""

    def __init__(
        self, system: Operators, shift: float, weight: float = 0.0, state: Array | None = None
    ) -> None:
        super().__init__(system)
        self._system = system
        self._shift = shift
        self._weight = weight
        self._state = state

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        ax, mx = self._system.apply(x, out)
        if self._shift:
            ax -= self._shift * mx
        self._add_interaction(x, ax)
        return ax, mx

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        self._system.residuals(x, values + self._shift, out)
        self._add_interaction(x, out)

    def _add_interaction(self, x: Block, out: Block) -> None:
        if self._weight and self._state is not None:
            for row, image in zip(out, self._system.interaction(self._state, x), strict=True):
                dense.add(row[None], self._weight, image[None])
