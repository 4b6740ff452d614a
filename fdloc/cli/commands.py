"""The commands. Each returns a report for JSON and a table for people."""

import logging
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import fdloc
from fdloc.cli import reports
from fdloc.cli.drives import DRIVE_OPTIONS, driven_problem, driving_of
from fdloc.cli.inputs import (
    PROBLEM_OPTIONS,
    check_outputs,
    coefficients_of,
    given,
    potential_of,
    problem_of,
    refuse,
)
from fdloc.cli.packets import GAUSSIAN_OPTIONS, energies_of, initial_of, state_of, times_of
from fdloc.cli.reports import Report
from fdloc.problem.problem import Problem
from fdloc.results.evolution import Evolution
from fdloc.results.result import Eigenstates
from fdloc.runtime import checks
from fdloc.runtime.parallel import together
from fdloc.solvers.dynamics import mesh_warning

logger = logging.getLogger(__name__)


def _finish(result: Any, arguments: Namespace, start: float) -> Report:
    """Write the files that were asked for, and describe a solve that began at the time `start`."""
    seconds = time.perf_counter() - start
    written = _write(result, arguments)
    return reports.of_result(result, seconds, written)


def _write(result: Any, arguments: Namespace, **figure_options: Any) -> list[str]:
    """Write the files of --output, --vtk and --plot, and return their paths."""
    writers = {
        "output": result.save,
        "vtk": result.write_vtk,
        "plot": partial(result.plot, **figure_options),
    }
    paths = given(arguments, *writers)
    for name, path in paths.items():
        writers[name](path)
    return list(paths.values())


@contextmanager
def _mesh_estimates() -> Iterator[list[mesh_warning.Estimate]]:
    """Collect the solvers' estimates of the mesh's error, and show their warnings as lines."""
    with mesh_warning.collected() as estimates:
        yield estimates
    for estimate in estimates:
        if estimate.warning:
            logger.warning("%s", estimate.warning)


def solve(arguments: Namespace) -> Report:
    """``fdloc solve``."""
    block = ("pre_steps", "post_steps", "hat_level", "keep_ratio")
    if arguments.method != "block":
        refuse(arguments, block, "needs --method block")
    problem = problem_of(arguments)
    start = time.perf_counter()
    names = ("count", "below", "between", "near", "method", "tol", "continuum", "certify")
    options = given(arguments, *names, *block)
    options["keep_states"] = not arguments.observables_only
    return _finish(fdloc.eigenstates(problem, **options), arguments, start)


def count(arguments: Namespace) -> Report:
    """``fdloc count``."""
    problem = problem_of(arguments)
    start = time.perf_counter()
    counts = fdloc.count_states(problem, arguments.below).tolist()
    seconds = time.perf_counter() - start
    return reports.of_counts(arguments.below, counts, problem.unknowns, seconds)


def ground_state(arguments: Namespace) -> Report:
    """``fdloc ground-state``."""
    problem = problem_of(arguments)
    start = time.perf_counter()
    options = given(arguments, "delta", "method", "tol", "continuum", "steps")
    return _finish(fdloc.ground_state(problem, **options), arguments, start)


def evolve(arguments: Namespace) -> Report:
    """``fdloc evolve``. A run that is cut short still writes its files."""
    problem = problem_of(arguments, ".pvd")
    times = times_of(arguments)
    initial = initial_of(arguments, problem)
    driving = driving_of(arguments, problem)
    problem = driven_problem(arguments, problem, driving)
    start = time.perf_counter()
    options = given(arguments, "delta", "tol", "continuum") | driving.options
    options["keep_states"] = not arguments.observables_only
    try:
        with _mesh_estimates():
            result = fdloc.evolve(problem, initial, times, **options)
    except (fdloc.ConvergenceError, KeyboardInterrupt, MemoryError) as error:
        done = getattr(error, "result", None)
        if done:
            _, text = _finish(done, arguments, start)
            if problem.comm.rank == 0:
                print(text, flush=True)
        raise
    return _finish(result, arguments, start)


def density(arguments: Namespace) -> Report:
    """``fdloc density``."""
    problem = problem_of(arguments)
    energies = energies_of(arguments)
    options = {"state": state_of(arguments, problem), "seed": arguments.noise_seed}
    options |= given(arguments, "tol", "continuum")
    start = time.perf_counter()
    with _mesh_estimates():
        result = fdloc.spectral_density(problem, energies, arguments.resolution, **options)
    return _finish(result, arguments, start)


def lyapunov(arguments: Namespace) -> Report:
    """``fdloc lyapunov``."""
    if arguments.between is None:
        refuse(arguments, ("points",), "needs --between")
        energies = arguments.energies
    else:
        points = checks.integer("--points", 20 if arguments.points is None else arguments.points, 2)
        low, high = checks.reals("--between", arguments.between)
        energies = np.linspace(low, high, points)
    problem = problem_of(arguments)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = fdloc.lyapunov_exponents(problem, energies, axis=arguments.axis)
    for warning in caught:
        logger.warning("%s", warning.message)
    return _finish(result, arguments, start)


def landscape(arguments: Namespace) -> Report:
    """``fdloc landscape``."""
    problem = problem_of(arguments)
    count = checks.integer("count", 5 if arguments.count is None else arguments.count, 1)
    wells = fdloc.landscapes.wells(problem)
    if arguments.plot:
        from fdloc import plotting

        plotting.save(plotting.wells_figure(problem, wells, count), arguments.plot)
    return reports.of_wells(wells, count)


def ensemble(arguments: Namespace) -> Report:
    """``fdloc ensemble``."""
    first = arguments.seed or 0
    draws = checks.integer("draws", arguments.draws, 1)
    with together(MPI.COMM_WORLD):
        options = given(arguments, *PROBLEM_OPTIONS) | coefficients_of(arguments)
        dynamics = _dynamics_of_ensemble(arguments, options)
    potential = dynamics.pop("potential", partial(potential_of, arguments))
    names = ("count", "below", "near", "delta", "resolution", "tol", "continuum", "certify", "plot")
    options |= dynamics | given(arguments, *names)
    if "energies" not in dynamics:
        options |= given(arguments, "between")
    with _mesh_estimates() as estimates:
        table = fdloc.ensemble(potential, range(first, first + draws), arguments.output, **options)

    where = f"{draws} draws in {arguments.output}"
    if "times" in dynamics:
        report, text = reports.of_averages(table)
        # Draws that an earlier call has written have no estimate.
        worst = max((each.error for each in estimates), default=None)
        errors, meaning = reports.of_packet_errors(arguments.tol, worst, arguments.continuum)
        return report | errors, f"{text}\n{where}\n{meaning}"
    if "energies" in dynamics:
        report, text = reports.of_averages(table)
        return report, f"{text}\n{where}"
    row_for_each_state = "index" in table.dtype.names
    report, text = reports.of_statistics(table) if row_for_each_state else reports.of_draws(table)
    against = "differential equation, as estimated" if arguments.continuum else "discrete problem"
    return report, f"{text}\n{where}, each within {arguments.tol:g} of the {against}"


def _dynamics_of_ensemble(arguments: Namespace, problem_options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `ensemble` for an evolution or a spectral density, if one is asked for."""
    times = times_of(arguments)
    # Without a resolution, --between asks for the eigenstates in that range.
    for_states = arguments.between is not None and arguments.resolution is None
    energies = None if for_states else energies_of(arguments)
    if times is None:
        refuse(
            arguments, ("initial", *GAUSSIAN_OPTIONS, *DRIVE_OPTIONS), "needs --times or --until"
        )
    if energies is None:
        refuse(arguments, ("state", "wave"), "needs --energies or --between, and --resolution")
    dynamics: dict[str, Any] = {}
    if times is None and energies is None:
        return dynamics
    # All draws share one function, which is normalized on the mesh of the first.
    first = Problem(potential_of(arguments), **problem_options, comm=MPI.COMM_SELF)
    if times is not None:
        dynamics |= {"times": times, "initial": initial_of(arguments, first)}
        driving = driving_of(arguments, first)
        dynamics |= driving.options
        dynamics["potential"] = lambda seed: driving.applied_to(potential_of(arguments, seed))
    if energies is not None:
        dynamics |= {"energies": energies, "state": state_of(arguments, first)}
    return dynamics


def plot(arguments: Namespace) -> Report:
    """``fdloc plot``."""
    from fdloc import plotting

    arguments.plot = arguments.plot or str(Path(arguments.file).with_suffix(".png"))
    options = given(arguments, "units", "size", "plane")
    plotting.Options.checked(**options)  # before a large file is read
    result = fdloc.load(arguments.file)
    if arguments.states is not None:
        options["states"] = _indices(result, arguments.states)
    suffix = ".vtu" if result.problem.box is None else ".vti"
    check_outputs(arguments, [".pvd" if isinstance(result, Evolution) else suffix])
    return reports.of_result(result, None, _write(result, arguments, **options))


def _indices(result: Any, numbers: list[int]) -> list[int]:
    """The indices in a result of the states or times that its table numbers so."""
    if isinstance(result, Eigenstates) and result.indices is not None:
        available = (result.indices + 1).tolist()
    elif isinstance(result, Eigenstates | Evolution):
        available = list(range(1, len(result) + 1))
    else:
        raise ValueError("--states is for eigenstates and evolutions; leave it out")
    for number in numbers:
        if number not in available:
            held = f"{available[0]} to {available[-1]}" if available else "none"
            raise ValueError(f"--states must be among the result's, which are {held}, got {number}")
    return [available.index(number) for number in numbers]


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    command.__name__.replace("_", "-"): command
    for command in (
        solve,
        count,
        ground_state,
        evolve,
        density,
        lyapunov,
        landscape,
        ensemble,
        plot,
    )
}
