"""What `eigenstates` and `ground_state` return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from fdloc.fields.conversion import own_copies
from fdloc.fields.observables import Observables
from fdloc.fields.protocol import Fields
from fdloc.linalg.history import DescentStep, Step
from fdloc.results import measurements
from fdloc.results.base import Result, ResultWithStates, selection
from fdloc.runtime.arrays import Array

_SAVED_OBSERVABLES = ("centre", "inverse_participation_ratio", "localization_length")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Stationary(ResultWithStates):
    """A result whose states are real and normalized.

    `_saved` has observables by name, with a row for each state. They came from a file, or were
    measured before the states were dropped.
    """

    _saved: Mapping[str, Array] | None = None

    @property
    def _has_states(self) -> bool:
        return self.parameters.get("keep_states", True)

    def _require_states(self) -> None:
        if not self._has_states:
            raise ValueError(
                "the result holds only eigenvalues and observables; solve with keep_states=True "
                "to have the states"
            )

    @cached_property
    def _functions(self) -> tuple[Any, ...]:
        """The user's own copies, which may be changed without harm to the result."""
        self._require_states()
        self.problem.domain.require_fine_mesh_in_place()
        return own_copies(self.problem.domain, self._fields)

    @cached_property
    def _observables(self) -> tuple[Observables, ...]:
        with self._as_solved():
            return measurements.observables(self.problem, self._states())

    def _observed(self, name: str) -> Array:
        """One observable of each state. A file's numbers come first, as it may lack ρ's formula."""
        if self._saved is not None and name in self._saved:
            return self._saved[name].copy()
        return np.array([getattr(each, name) for each in self._observables])

    def _derivatives(self, eigenvalues: Array, constant: Any) -> Array:
        with self._as_solved():
            return measurements.derivatives(self.problem, self._states(), eigenvalues, constant)

    def _attributes_to_save(self) -> dict[str, Any]:
        attributes = super()._attributes_to_save()
        if not self._has_states:
            attributes["observables"] = self._saved
        elif self.problem.terms.weight.constant != 1:
            attributes["observables"] = {name: self._observed(name) for name in _SAVED_OBSERVABLES}
        return attributes

    def _observed_columns(self) -> dict[str, Any]:
        """The table's columns of observables. One rank alone may show a table, and has none."""
        if self.problem.comm.size > 1:
            return {}
        return {
            "centre": self._observed("centre"),
            "inverse participation ratio": self._observed("inverse_participation_ratio"),
            "localization length": self._observed("localization_length"),
            "limited by the box": [
                "yes" if each else "no" for each in self._observed("box_limited")
            ],
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Eigenstates(_Stationary):
    """Consecutive eigenpairs of a problem. Arrays are equal on all ranks.

    ``states[k]`` and ``states[a:b]`` are the `Eigenstates` of those states, and iterating gives one
    for each state.

    Attributes
    ----------
    eigenvalues
        In ascending order. Each of the lowest states' is an upper bound for the exact discrete one.
    residuals
        ‖Au − λMu‖ over the whole domain, in the L² norm of the lumped mass matrix, relative to λ
        (to λ − min V where V has negative values).
    errors
        With ``continuum=True``, the estimated relative errors against the differential equation.
        Otherwise None: the tolerance then refers to the discrete problem.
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
        are not or the problem is small, "waves" for plane waves, or the name of the method.
    """

    eigenvalues: Array
    residuals: Array
    history: tuple[Step, ...]
    certified: bool = False
    errors: Array | None = None
    _rank: int | None = 0

    _KIND = "eigenstates"

    @property
    def indices(self) -> Any:
        """Each state's rank in the spectrum, from 0. It is None if no count has given the ranks."""
        return None if self._rank is None else self._rank + np.arange(len(self))

    @property
    def functions(self) -> tuple[Any, ...]:
        """Firedrake functions, orthonormal with the weight ρ, and positive at their peaks.

        The first use builds the global fine mesh, so all ranks must take part in it.
        """
        return self._functions

    @property
    def centres(self) -> Array:
        """The centre of each density ρu², of shape (count, dim)."""
        return self._observed("centre").reshape(-1, self.problem.dim)

    @property
    def inverse_participation_ratios(self) -> Array:
        """∫(ρu²)² for each state: the inverse of the volume that it occupies."""
        return self._observed("inverse_participation_ratio")

    @property
    def localization_lengths(self) -> Array:
        """ξ in |u| ~ exp(−r/ξ), between the radii that leave out 1e-2 and 1e-6 of the mass."""
        return self._observed("localization_length")

    @property
    def box_limited(self) -> Array:
        """Whether each state reaches so far that the domain limits its localization length."""
        return self._observed("box_limited").astype(bool)

    def derivatives(self, constant: Any) -> Array:
        """dλ/dc for each state, where c is a `Constant` in the potential, diffusion or weight.

        This is Hellmann and Feynman's u·(∂A − λ∂M)·u, at the value that c had in the solve. A
        vector of constants adds its axis to the result.

        Where eigenvalues agree to within the tolerance, the states are any basis of their cluster.
        Each entry is then a mean of the slopes of the cluster's eigenvalues, and only the sum over
        the whole cluster is independent of that basis.
        """
        return self._derivatives(self.eigenvalues, constant)

    def __getitem__(self, key: int | slice) -> "Eigenstates":
        numbers = selection(key, len(self))
        if isinstance(key, slice) and key.step not in (None, 1):
            raise ValueError(
                f"eigenstates are consecutive, so the step of a slice must be 1, got {key.step}"
            )
        own = slice(numbers[0], numbers[-1] + 1) if numbers else slice(0, 0)
        saved = self._saved and {name: column[own] for name, column in self._saved.items()}
        part = replace(
            self,
            eigenvalues=self.eigenvalues[own].copy(),
            residuals=self.residuals[own].copy(),
            errors=None if self.errors is None else self.errors[own].copy(),
            history=tuple(
                replace(step, eigenvalues=step.eigenvalues[own]) for step in self.history
            ),
            _fields=self._fields.chosen(numbers if self._has_states else []),
            _rank=None if self._rank is None else self._rank + own.start,
            _saved=saved,
        )
        if "_observables" in vars(self):
            vars(part)["_observables"] = self._observables[own]
        return part

    def __iter__(self) -> Iterator["Eigenstates"]:
        return (self[k] for k in range(len(self)))

    def _figure(self, plotting: ModuleType, options: Any) -> Any:
        problem = self.problem
        values = self.eigenvalues
        if not len(self):
            if "below" not in self.parameters and "between" not in self.parameters:
                raise ValueError("the result holds no states")
            energies = self.parameters.get("between") or [self.parameters["below"]]
            return plotting.empty_figure(problem, energies, options=options)
        if not self._has_states:
            return plotting.lengths_figure(values, self.localization_lengths, options=options)
        return plotting.states_figure(problem, self._fields, values, self._rank, options=options)

    def _summary(self) -> str:
        return f"{super()._summary()}, certified={self.certified}"

    def _row_count(self) -> int:
        return len(self)

    def _columns(self, rows: list[int]) -> dict[str, Any]:
        columns: dict[str, Any] = {} if self._rank is None else {"index": self.indices[rows]}
        columns |= {
            "eigenvalue": [f"{value:.10g}" for value in self.eigenvalues[rows]],
            "residual": [f"{value:.1e}" for value in self.residuals[rows]],
        }
        if self.errors is not None:
            columns["continuum error"] = [f"{value:.1e}" for value in self.errors[rows]]
        shown = self
        if len(rows) < len(self):  # the states in between need not be measured
            saved = self._saved and {name: column[rows] for name, column in self._saved.items()}
            fields = self._fields.chosen(rows if self._has_states else [])
            shown = replace(self, _fields=fields, _saved=saved)
        return columns | shown._observed_columns()  # noqa: SLF001

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __repr__(self) -> str:
        values = np.array2string(self.eigenvalues, precision=6, threshold=8, separator=", ")
        ranks = f"indices={self._rank}..{self.indices[-1]}, " if self._rank and len(self) else ""
        worst = None if self.errors is None else self.errors.max(initial=0)
        error = "" if worst is None else f"continuum error={worst:.1e}, "
        return (
            f"Eigenstates(eigenvalues={values}, {ranks}{error}"
            f"largest residual={self.residuals.max(initial=0):.1e}, route={self.route!r}, "
            f"converged={self.converged}, certified={self.certified})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroundState(_Stationary):
    """A Gross–Pitaevskii ground state.

    Attributes
    ----------
    energy
        ½a(u, u) + (δ/4)∫u⁴.
    chemical_potential
        λ = a(u, u) + δ∫u⁴.
    residual
        ‖Au + δN(u)u − λMu‖, measured as for `Eigenstates`.
    error
        With ``continuum=True``, the energy's estimated relative error, and otherwise None.
    history
        A `DescentStep` for each step of the solver.
    converged
        Whether the tolerance was met and u is the lowest state of A + δN(u).
    route
        "windows" if the work stayed where the condensate lives, "waves" for plane waves, and
        otherwise "global".
    """

    delta: float
    energy: float
    chemical_potential: float
    residual: float
    history: tuple[DescentStep, ...]
    error: float | None = None

    _KIND = "ground state"

    @property
    def function(self) -> Any:
        """The normalized Firedrake function. All ranks must take part in the first use."""
        return self._functions[0]

    @property
    def centre(self) -> Array:
        """The centre of the density u²."""
        return self._observed("centre")[0]

    @property
    def inverse_participation_ratio(self) -> float:
        """∫u⁴: the inverse of the volume that the condensate occupies."""
        return float(self._observed("inverse_participation_ratio")[0])

    @property
    def localization_length(self) -> float:
        """ξ in |u| ~ exp(−r/ξ), between the radii that leave out 1e-2 and 1e-6 of the mass."""
        return float(self._observed("localization_length")[0])

    @property
    def box_limited(self) -> bool:
        """Whether the state reaches so far that the domain limits its localization length."""
        return bool(self._observed("box_limited")[0])

    def expectation(self, f: Any) -> float:
        """∫fu², where f is given in any way that a potential can be."""
        return float(super().expectation(f)[0])

    def derivatives(self, constant: Any) -> Any:
        """dE/dc for the `energy` E, where c is a `Constant` in a coefficient.

        The state minimizes E, so its own change does not enter. That is not so for the chemical
        potential. A vector of constants gives an array.
        """
        return self._derivatives(np.array([self.chemical_potential]), constant)[0] / 2

    def _figure(self, plotting: ModuleType, options: Any) -> Any:
        numbers = self.delta, self.energy, self.chemical_potential
        return plotting.condensate_figure(self.problem, self._fields, *numbers, options=options)

    def _row_count(self) -> int:
        return 1

    def _columns(self, rows: list[int]) -> dict[str, Any]:
        columns: dict[str, Any] = {
            "δ": [self.delta],
            "energy": [f"{self.energy:.10g}"],
            "chemical potential": [f"{self.chemical_potential:.10g}"],
            "residual": [f"{self.residual:.1e}"],
        }
        if self.error is not None:
            columns["continuum error"] = [f"{self.error:.1e}"]
        return columns | self._observed_columns()

    def __repr__(self) -> str:
        error = "" if self.error is None else f"continuum error={self.error:.1e}, "
        return (
            f"GroundState(delta={self.delta:g}, energy={self.energy:.10g}, {error}"
            f"chemical_potential={self.chemical_potential:.10g}, residual={self.residual:.1e}, "
            f"route={self.route!r}, converged={self.converged})"
        )


def fields_of(result: Result) -> Fields:
    """A result's functions as they are held, which is no part of the public interface."""
    return result._fields  # noqa: SLF001
