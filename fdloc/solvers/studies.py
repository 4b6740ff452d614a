"""What an ensemble computes for each draw, and the rows that this gives."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fdloc.operators.selection import discretize
from fdloc.problem.problem import Problem
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics.density import checked_energies, spectral_density
from fdloc.solvers.dynamics.evolution import checked_times, driven, evolve
from fdloc.solvers.dynamics.initial import start_of
from fdloc.solvers.eigenstates import eigenstates, selection
from fdloc.solvers.ground_state import ground_state


class Study(NamedTuple):
    """One kind of draw.

    Attributes
    ----------
    options
        The arguments that identify the study, as plain values.
    columns
        Gives the names of the columns after `converged`, for a dimension of space.
    solve
        Gives the result for a problem and its seed.
    rows
        Gives the values in those columns for a result, in one row or several.
    figure
        The name of the function in `plotting` that draws the summary.
    state
        The function that each draw starts from, if there is one.
    driven
        Gives a context with the drive of a problem, which is None without a clock and a loss.
    """

    options: dict[str, Any]
    columns: Callable[[int], list[str]]
    solve: Callable[[Problem, int], Any]
    rows: Callable[[Any], list[list[Any]]]
    figure: str = "ensemble_figure"
    state: Any = None
    driven: Callable[[Problem], AbstractContextManager[Any]] = lambda _: nullcontext()

    def outcome(self, problem: Problem, seed: int) -> tuple[Any, bool]:
        """A draw's result, and whether that met the tolerance."""
        try:
            return self.solve(problem, seed), True
        except ConvergenceError as error:
            if error.result is None:
                raise
            return error.result, False

    def described(self, problem: Problem) -> dict[str, Any]:
        """The options, and a fingerprint of the state on a problem."""
        if self.state is None:
            return self.options
        # With continuum=True the state need not be resolved by the problem's own mesh.
        may_alias = "continuum" in self.options
        parts = start_of(discretize(problem), self.state, "the state", may_alias).parts
        fingerprints = [_fingerprint(part) for part in parts]
        return self.options | {"the fingerprint of the state": fingerprints}


def _fingerprint(fields: Any) -> list[float]:
    """Two rounded sums over a function's nodes, which no negligible tail changes."""
    squares = 0.0
    signed_squares = 0.0
    for nodes, u in fields.pieces(0) if fields else ():
        # Weights that jump from node to node tell a function from a shifted copy.
        phases = sum((axis + 1.0) * k**2.0 for axis, k in enumerate(np.ix_(*nodes)))
        weighted = (2 + np.cos(phases)) * u
        squares += np.vdot(weighted, u)
        signed_squares += np.vdot(weighted, np.abs(u))
    return [float(f"{squares:.5g}"), round(signed_squares / (squares or 1), 5)]


def chosen(tol: float, continuum: bool, certify: bool, keep_states: bool, **given: Any) -> Study:
    """The study that an ensemble's arguments ask for. Those that are None were not given.

    `keep_states` says whether a result must hold its states, which its rows do not need.
    """
    given = {name: value for name, value in given.items() if value is not None}
    tol = checks.tolerance(tol)
    names = set(given)
    if continuum:
        names.add("continuum")
    if certify:
        names.add("certify")

    if names & {"initial", "times", "clock", "loss"}:
        optional = {"delta", "continuum", "clock", "loss"}
        _check_combination(names, needed={"initial", "times"}, optional=optional)
        return _packets(tol, bool(continuum), keep_states, **given)
    if names & {"energies", "resolution", "state"}:
        _check_combination(names, {"energies", "resolution"}, optional={"state", "continuum"})
        return _densities({"continuum": True, "tol": tol} if continuum else {}, **given)

    options: dict[str, Any] = {"tol": tol}
    if continuum:
        options["continuum"] = True
    has_energy = bool(names & {"below", "between", "near"})
    if "delta" not in given:
        wanted = {name: given.get(name) for name in ("count", "below", "between", "near")}
        options |= selection(**wanted, continuum=continuum)
        options["certify"] = bool(certify)
        if "between" in options:
            return _states_in_range(options, keep_states)
        return _states_by_energy(options) if has_energy else _lowest_states(options)
    if has_energy:
        raise ValueError("below, between and near are for eigenstates: leave out delta")
    if certify:
        raise ValueError("certify is for eigenstates; ground states with delta are always checked")
    return _condensates(options | {"delta": checks.real("delta", given["delta"], 0)})


def _check_combination(names: set[str], needed: set[str], optional: set[str]) -> None:
    """Refuse the arguments of a study if one is missing, or if one belongs to another study."""
    # The message names an argument that asks for this study. Ground states have a delta too.
    asking = min((names & (needed | optional)) - {"delta", "continuum"})
    missing = needed - names
    if missing:
        raise ValueError(f"{asking} needs {min(missing)} too")
    foreign = names - needed - optional
    if foreign:
        raise ValueError(f"{min(foreign)} does not go with {asking}: leave one out")


def _along_axes(name: str, dim: int) -> list[str]:
    return [f"{name}_{axis}" for axis in "xyz"[:dim]]


def _observable_names(dim: int) -> list[str]:
    return ["ipr", "localization_length", *_along_axes("centre", dim)]


def _numbered(names: list[str], count: int) -> list[str]:
    return [f"{name}_{k}" for name in names for k in range(1, count + 1)]


def _state_table(states: Any) -> Array:
    """A row for each state, with its eigenvalue and its observables."""
    return np.column_stack(
        [
            states.eigenvalues,
            states.inverse_participation_ratios,
            states.localization_lengths,
            states.centres,
        ]
    )


def _indexed_rows(table: Array, indices: Iterable[int]) -> list[list[Any]]:
    """The rows of a table, each after their count and its index.

    An empty table gets one row of NaN, since a draw without a row would count as not done.
    """
    if not len(table):
        return [[0, -1, *[np.nan] * table.shape[1]]]
    return [[len(table), index, *row] for index, row in zip(indices, table.tolist(), strict=True)]


def _lowest_states(options: dict[str, Any]) -> Study:
    """A fixed number of eigenstates, in one row."""
    return Study(
        options,
        columns=lambda dim: _numbered(["eigenvalue", *_observable_names(dim)], options["count"]),
        solve=lambda problem, _: eigenstates(problem, **options),
        rows=lambda states: [_state_table(states).T.ravel().tolist()],
    )


def _states_by_energy(options: dict[str, Any]) -> Study:
    """The eigenstates below or near an energy, with a row for each."""
    argument = "below" if "below" in options else "near"

    def rows(states: Any) -> list[list[Any]]:
        if states.indices is None:
            raise ValueError(
                "the box is too large to count the ranks of the states near an energy; use between"
            )
        indexed = _indexed_rows(_state_table(states), states.indices.tolist())
        return [[options[argument], *row] for row in indexed]

    return Study(
        options,
        columns=lambda dim: [argument, "count", "index", "eigenvalue", *_observable_names(dim)],
        solve=lambda problem, _: eigenstates(problem, **options),
        rows=rows,
        figure="levels_figure",
    )


def _states_in_range(options: dict[str, Any], keep_states: bool) -> Study:
    """The eigenstates between two energies. Their index counts from the lower end."""

    def rows(states: Any) -> list[list[Any]]:
        indexed = _indexed_rows(_state_table(states), range(len(states)))
        return [[*options["between"], *row] for row in indexed]

    leading = ["low", "high", "count", "index", "eigenvalue"]
    return Study(
        options,
        columns=lambda dim: [*leading, *_observable_names(dim)],
        solve=lambda problem, _: eigenstates(problem, keep_states=keep_states, **options),
        rows=rows,
        figure="levels_figure",
    )


def _condensates(options: dict[str, Any]) -> Study:
    """A Gross–Pitaevskii ground state, in one row."""

    def rows(state: Any) -> list[list[Any]]:
        numbers = [
            state.energy,
            state.chemical_potential,
            state.inverse_participation_ratio,
            state.localization_length,
            *state.centre,
        ]
        return [[float(number) for number in numbers]]

    return Study(
        options,
        columns=lambda dim: ["energy", "chemical_potential", *_numbered(_observable_names(dim), 1)],
        solve=lambda problem, _: ground_state(problem, **options),
        rows=rows,
    )


def _packets(
    tol: float,
    continuum: bool,
    keep_states: bool,
    initial: Any,
    times: Any,
    delta: float = 0.0,
    clock: Any = None,
    loss: Any = None,
) -> Study:
    """The evolution of a wave packet, with a row for each time."""
    options: dict[str, Any] = {
        "tol": tol,
        "times": checked_times(times).tolist(),
        "delta": checks.real("delta", delta),
    }
    if continuum:
        options["continuum"] = True

    def columns(dim: int) -> list[str]:
        scalars = ["count", "index", "time", "norm", "energy", "width"]
        return [*scalars, *_along_axes("centre", dim), *_along_axes("variance", dim)]

    def solve(problem: Problem, _seed: int) -> Any:
        return evolve(
            problem,
            initial,
            times,
            delta=delta,
            tol=tol,
            keep_states=keep_states,
            continuum=continuum,
            clock=clock,
            loss=loss,
        )

    def rows(run: Any) -> list[list[Any]]:
        values = [run.times, run.norms, run.energies, run.widths, run.centres, run.variances]
        return _indexed_rows(np.column_stack(values), range(len(run)))

    drive_of = partial(driven, clock=clock, loss=loss, times=checked_times(times))
    return Study(options, columns, solve, rows, "average_figure", state=initial, driven=drive_of)


def _densities(
    accuracy: dict[str, Any], energies: Any, resolution: float, state: Any = None
) -> Study:
    """A spectral density, with a row for each energy. `accuracy` has `continuum` and `tol`."""
    energies, resolution = checked_energies(energies, resolution)
    energies = energies.ravel()

    def solve(problem: Problem, seed: int) -> Any:
        return spectral_density(problem, energies, resolution, state=state, seed=seed, **accuracy)

    def rows(density: Any) -> list[list[Any]]:
        values = [energies, density.values, density.errors]
        return _indexed_rows(np.column_stack(values), range(len(energies)))

    return Study(
        options={"energies": energies.tolist(), "resolution": resolution, **accuracy},
        columns=lambda _: ["count", "index", "energy", "density", "error"],
        solve=solve,
        rows=rows,
        figure="average_figure",
        state=state,
    )
