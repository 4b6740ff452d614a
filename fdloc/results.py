"""What the solvers return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Array
from .fields import Fields

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True, eq=False)
class Step:
    """One step of an eigensolver: its lowest Ritz values, and how many functions it kept."""

    stage: str
    eigenvalues: Array
    size: int


@dataclass(frozen=True)
class DescentStep:
    """One step towards a Gross–Pitaevskii ground state."""

    stage: str
    energy: float
    chemical_potential: float
    residual: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Result:
    problem: "Problem"
    method: str
    route: str
    converged: bool
    parameters: Mapping[str, Any] = field(default_factory=dict)
    _fields: Fields

    @cached_property
    def _functions(self) -> tuple[Any, ...]:
        return self.problem._functions(self._fields)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Eigenstates(_Result):
    """The lowest eigenpairs of a problem. Arrays are equal on all ranks.

    Attributes
    ----------
    eigenvalues
        In ascending order. Each is an upper bound for the exact discrete eigenvalue.
    residuals
        ‖Au − λMu‖ over the whole domain, in the L² norm of the lumped mass matrix, relative to λ
        (to λ − min V where V has negative values).
    history
        A `Step` for each step of the solver.
    certified
        Whether an inertia count has proved that no state was missed.
    converged
        Whether the tolerance was met. The fixed steps of ``method="block"`` never claim so.
    method, parameters
        What was asked for.
    route
        How it was solved: "windows" if the states are localized, "global" or "direct" if they
        are not or the problem is small, and otherwise the name of the method.
    """

    eigenvalues: Array
    residuals: Array
    history: tuple[Step, ...]
    certified: bool = False

    @property
    def functions(self) -> tuple[Any, ...]:
        """L²-orthonormal Firedrake functions, positive at their peaks.

        The first use builds the global fine mesh, so all ranks must take part in it.
        """
        return self._functions

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __repr__(self) -> str:
        values = np.array2string(self.eigenvalues, precision=6, threshold=8, separator=", ")
        return (
            f"Eigenstates(eigenvalues={values}, largest residual={self.residuals.max():.1e}, "
            f"route={self.route!r}, converged={self.converged}, certified={self.certified})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroundState(_Result):
    """A Gross–Pitaevskii ground state.

    Attributes
    ----------
    energy
        ½a(u, u) + (δ/4)∫u⁴.
    chemical_potential
        λ = a(u, u) + δ∫u⁴.
    residual
        ‖Au + δN(u)u − λMu‖, measured as for `Eigenstates`.
    history
        A `DescentStep` for each step of the solver.
    converged
        Whether the tolerance was met and u is the lowest state of A + δN(u).
    route
        "windows" if the work stayed where the condensate lives, and otherwise "global".
    """

    delta: float
    energy: float
    chemical_potential: float
    residual: float
    history: tuple[DescentStep, ...]

    @property
    def function(self) -> Any:
        """The normalized Firedrake function. All ranks must take part in the first use."""
        return self._functions[0]

    def __repr__(self) -> str:
        return (
            f"GroundState(delta={self.delta:g}, energy={self.energy:.10g}, "
            f"chemical_potential={self.chemical_potential:.10g}, residual={self.residual:.1e}, "
            f"route={self.route!r}, converged={self.converged})"
        )
