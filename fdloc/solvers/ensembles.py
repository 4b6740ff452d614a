"""Disorder averages: many independent draws, shared among the ranks."""

import logging
import reprlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.lazy.array import is_large
from fdloc.coefficients.on_box import thinned
from fdloc.geometry.box import Box
from fdloc.io.ensemble_table import CHECKSUM, Journal, witness
from fdloc.io.fingerprints import Fingerprint, checksum, fingerprint
from fdloc.io.measurements import MeasurementFolder
from fdloc.problem.matrix_diffusion import has_matrix_diffusion
from fdloc.problem.pictures import form_values, lazy_means
from fdloc.problem.problem import Problem
from fdloc.runtime import checks, locks
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PICTURE_SUFFIXES, PathLike, writable
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import on_first_rank, private, together
from fdloc.solvers import studies
from fdloc.solvers.dynamics import mesh_warning
from fdloc.statistics.table import with_measurements

logger = logging.getLogger(__name__)


def ensemble(
    potential: Callable[[int], Any],
    seeds: int | Iterable[int],
    path: PathLike,
    *,
    count: int | None = None,
    below: float | None = None,
    between: Any = None,
    near: float | None = None,
    delta: float | None = None,
    initial: Any = None,
    times: Any = None,
    clock: Any = None,
    loss: Any = None,
    energies: Any = None,
    resolution: float | None = None,
    state: Any = None,
    refinements: int = 2,
    degree: int = 1,
    domain: Box | None = None,
    boundary: Any = "dirichlet",
    diffusion: Any = 1,
    weight: Any = 1,
    anisotropy: Any = None,
    terms: Any = None,
    backend: str = "auto",
    tol: float = 1e-8,
    continuum: bool = False,
    certify: bool = False,
    measure: Callable[[Any], Mapping[str, Any]] | None = None,
    plot: PathLike | bool | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Array:
    """Solve one problem for each seed, and write a row for each to a CSV file.

    One rank solves each draw alone, so the results do not depend on the number of ranks. A row is
    on the disk as soon as its draw is done. A second call does only the seeds that the file lacks,
    and refuses a file that was made with other parameters.

    Parameters
    ----------
    potential
        A function from a seed to anything that `Problem` takes as a potential.
    seeds
        The seeds, or their number to count from 0.
    diffusion, weight
        Each is a function from a seed to the coefficient, or else a fixed number or cell values.
    anisotropy, terms
        As for `Problem`, and the same for all draws.
    backend
        As for `Problem`. The backends solve one problem, so either may resume the other's table.
    count, below, between, near
        As for `eigenstates`. With any but `count`, each state has a row of its own, and
        `level_statistics` summarizes the table.
    delta
        Compute Gross–Pitaevskii ground states with this δ, in place of `count` eigenstates.
    initial, times
        Evolve this function, with `delta` if given. Each time has a row of its own, and
        `ensemble_average` summarizes the table.
    clock, loss
        As for `evolve`, and the same for all draws. `potential` writes the clock into its result.
    energies, resolution, state
        Compute a `spectral_density` with these arguments. Each energy has a row of its own.
    measure
        A function from a converged draw's result to a dict of numbers or arrays, with the same
        names and shapes for all draws. They are stored in the folder `path`.measured, and
        ``ensemble_average(table, name)`` averages them. A finished draw that lacks its
        measurements is solved again.
    plot
        Where the summary figure goes, or False for none. The default is a PNG beside the table.

    Returns
    -------
    The rows of these seeds, as a structured array with the file's columns, on all ranks.
    ``table[name]`` also reads a measurement, for each row.

    Raises
    ------
    ConvergenceError
        After all draws, if some missed `tol`. Their rows have 0 in the column ``converged``.
    RuntimeError
        If `measure` raises. The draws that were finished stay on the disk.
    """
    if not callable(potential):
        raise TypeError(
            f"potential must be a function from a seed to a potential, got {potential!r}"
        )
    if measure is not None and not callable(measure):
        raise TypeError(
            "measure must be a function from a result to a dict of numbers or arrays, got "
            f"{measure!r}"
        )
    if domain is not None and not isinstance(domain, Box):
        raise TypeError(f"the domain of an ensemble must be a Box, got {type(domain).__name__}")
    wanted = _checked_seeds(seeds)
    study = studies.chosen(
        tol,
        continuum,
        certify,
        keep_states=measure is not None,
        count=count,
        below=below,
        between=between,
        near=near,
        delta=delta,
        initial=initial,
        times=times,
        clock=clock,
        loss=loss,
        energies=energies,
        resolution=resolution,
        state=state,
    )
    comm = private(comm)
    target = on_first_rank(comm, lambda: writable(path))
    figure_path = on_first_rank(comm, lambda: _figure_path(plot, target))

    def problem_of(seed: int) -> Problem:
        return Problem(
            potential(seed),
            refinements,
            degree=degree,
            domain=domain,
            boundary=boundary,
            diffusion=diffusion(seed) if callable(diffusion) else diffusion,
            weight=weight(seed) if callable(weight) else weight,
            anisotropy=anisotropy,
            terms=terms,
            backend=backend,
            comm=MPI.COMM_SELF,
        )

    with mesh_warning.once(comm), ExitStack() as lock:
        on_first_rank(comm, lambda: lock.enter_context(locks.exclusive(target)))
        table = _completed_table(target, wanted, problem_of, study, measure, comm)

    converged = table["converged"] == 1
    if figure_path is not None and converged.any():
        from fdloc import plotting

        figure = getattr(plotting, study.figure)(table[converged])
        plotting.save(figure, figure_path, comm)
    if not converged.all():
        failed = np.unique(table["seed"][~converged]).tolist()
        raise ConvergenceError(f"the seeds {failed} missed tol={tol:g}", table)
    return table


def _checked_seeds(seeds: Any) -> list[int]:
    """The distinct seeds in ascending order, from the seeds or their number."""
    if isinstance(seeds, Integral):
        seeds = range(checks.integer("seeds", seeds, 1))
    distinct = sorted({checks.integer("a seed", seed, 0, 2**64 - 1) for seed in seeds})
    if not distinct:
        raise ValueError("seeds must not be empty")
    return distinct


def _figure_path(plot: PathLike | bool | None, table_path: Path) -> Path | None:
    """The checked place of the summary figure, or None if no figure is wanted."""
    if plot is False:
        return None
    if plot is True or not plot:
        plot = table_path.with_suffix(".png")
    path = writable(plot, PICTURE_SUFFIXES)
    if path == table_path:
        raise ValueError(f"the table and its plot cannot both go to {path}")
    return path


def _completed_table(
    path: Path,
    seeds: list[int],
    problem_of: Callable[[int], Problem],
    study: studies.Study,
    measure: Callable[[Any], Any] | None,
    comm: MPI.Comm,
) -> Array:
    """Do the draws that the files lack, and return the table of all `seeds`. Collective."""
    parameters, fingerprints = on_first_rank(
        comm, lambda: _identity(path, seeds[0], problem_of, study)
    )
    columns = ["seed", "converged", *study.columns(len(parameters["cells"]))]
    journal = Journal(path, columns, shared=comm.size > 1)
    folder = MeasurementFolder(path)

    on_first_rank(comm, lambda: journal.start(parameters, fingerprints))
    earlier = on_first_rank(comm, journal.tidy)
    with_rows = set(earlier["seed"].tolist())
    done = with_rows
    if measure is not None:
        unconverged = set(earlier["seed"][earlier["converged"] == 0].tolist())
        done = with_rows & (on_first_rank(comm, folder.tidy) | unconverged)

    def do_draw(seed: int) -> None:
        result, converged = study.outcome(problem_of(seed), seed)
        rows = [[seed, int(converged), *row] for row in study.rows(result)]
        # The rows come last, so that a draw in the table has its measurements on the disk.
        if measure is not None and converged:
            folder.write(seed, _measured(measure, result, seed, columns))
        if seed not in with_rows:
            journal.append(rows)

    missing = [seed for seed in seeds if seed not in done]
    _run_until_a_failure(comm, missing[comm.rank :: comm.size], do_draw)

    table = on_first_rank(comm, journal.tidy)
    table = table[np.isin(table["seed"], np.array(seeds, np.uint64))]
    return with_measurements(table, on_first_rank(comm, folder.stored))


def _measured(
    measure: Callable[[Any], Any], result: Any, seed: int, columns: list[str]
) -> dict[str, Array]:
    """What the user's function gives for a result, checked to be named arrays of numbers."""
    try:
        returned = measure(result)
    except Exception as error:
        raise RuntimeError(
            f"measure raised {error!r} for the seed {seed}; the finished draws are kept, so mend "
            "the function and run again"
        ) from error
    if not isinstance(returned, Mapping) or not returned:
        raise TypeError(
            "measure must return a dict of numbers or arrays, such as {'gap': 0.1}, but for the "
            f"seed {seed} it returned {reprlib.repr(returned)}"
        )
    arrays = {}
    for name, value in returned.items():
        if not isinstance(name, str) or not name.isprintable():
            raise TypeError(
                f"measure must name its values by text, but for the seed {seed} it used {name!r}"
            )
        if name in columns:
            raise ValueError(
                f"measure returned the name {name!r} for the seed {seed}, but the table has such "
                "a column already; choose another name"
            )
        if not _is_numeric(value):
            raise TypeError(
                f"measure must return numbers or plain arrays of numbers, but for the seed {seed} "
                f"{name!r} is {reprlib.repr(value)}"
            )
        arrays[name] = np.asarray(value)
    return arrays


def _is_numeric(value: Any) -> bool:
    """Whether a value becomes an array of truth values or numbers, with nothing lost."""
    try:
        return np.asarray(value).dtype.kind in "biufc" and not np.ma.is_masked(value)
    except (TypeError, ValueError):  # as for lists of unequal lengths
        return False


def _identity(
    path: Path, first_seed: int, problem_of: Callable[[int], Problem], study: studies.Study
) -> tuple[dict[str, Any], dict[str, Fingerprint]]:
    """The parameters and the coefficients' fingerprints, which a resumed table must match.

    They come from the problem of one seed, the witness. The backend is not among them, since all
    backends solve the same discrete problem.
    """
    seed, stored_checksum = witness(path, first_seed)
    problem = problem_of(seed)
    with study.driven(problem) as drive:  # in which a clock stands at 0
        parameters, fingerprints = _problem_identity(problem, seed, stored_checksum, study)
        if drive is not None:
            parameters |= dict.fromkeys(drive.description, "given")
            for name, values in drive.snapshots().items():
                largest = np.abs(values).max(initial=0, where=np.isfinite(values))
                fingerprints[name] = fingerprint(values, float(largest) or 1.0)
    return parameters, fingerprints


def _problem_identity(
    problem: Problem, seed: int, stored_checksum: str | None, study: studies.Study
) -> tuple[dict[str, Any], dict[str, Fingerprint]]:
    """The `_identity` that the witness' problem gives as it stands."""
    terms = problem.terms
    box = problem.domain.tiling
    means = {each.name: _telling(lazy_means(problem, each), each) for each in terms.coefficients}

    parameters = {"witness_seed": seed, **study.described(problem)}
    parameters["refinements"] = problem.refinements
    if problem.degree > 1:
        parameters["degree"] = problem.degree
    if set(problem.anisotropy) != {1}:
        parameters["anisotropy"] = problem.anisotropy
    parameters |= {
        "boundary": problem.domain.boundary.plain,
        "cells": box.cells,
        "lengths": box.lengths,
        "origin": box.origin,
        "potential": terms.potential.source,
        CHECKSUM: _potential_checksum(problem, means["potential"], stored_checksum),
    }

    # V may have walls and an offset, so its unit is the kinetic energy on one cell.
    kinetic_energy = float(means["diffusion"].max()) * max(terms.anisotropy) / max(box.spacing) ** 2
    fingerprints = {"potential": fingerprint(means["potential"], kinetic_energy)}
    for coefficient in terms.coefficients:
        if coefficient is terms.potential:
            continue
        name = coefficient.name
        is_default = coefficient in (terms.diffusion, terms.weight) and coefficient.constant == 1
        if coefficient.constant is None:
            parameters[name] = f"values with the checksum {checksum(means[name])}"
            largest = float(np.abs(means[name]).max())
            fingerprints[name] = fingerprint(means[name], largest or 1.0)
        elif not is_default:
            parameters[name] = coefficient.constant
    for name, form in _unpictured_forms(problem).items():
        values = form_values(problem, form)
        parameters[name] = "given"
        fingerprints[name] = fingerprint(values, float(np.abs(values).max()) or 1.0)
    return parameters, fingerprints


def _telling(means: Any, coefficient: Coefficient) -> Array:
    """The cell means by which to recognize a coefficient: all, or a sample if they are not held."""
    is_number = coefficient.constant is not None and coefficient.name != "potential"
    return thinned(means) if is_large(means) or is_number else np.asarray(means)


def _unpictured_forms(problem: Problem) -> dict[str, Any]:
    """The parts of a(u, v) that no cell means describe, by their names in messages."""
    forms = {}
    if problem.terms.user is not None and problem.forms.has_user_form:
        forms["terms"] = problem.forms.user_form.form
    if has_matrix_diffusion(problem):
        forms["matrix diffusion"] = problem.forms.kinetic
    return forms


def _potential_checksum(problem: Problem, means: Array, stored: str | None) -> str:
    """The checksum of V's cell means, computed as the table that holds `stored` may have done."""
    found = checksum(means)
    given = problem.terms.potential.given
    was_global = (given.formulas or problem.box is None) and not given.tabulated
    if stored not in (None, found) and was_global:
        # Older tables hold the checksum of the means on the global mesh.
        with suppress(MemoryError):
            return checksum(problem.forms.coefficients["potential"].tile_means())
    return found


def _run_until_a_failure(comm: MPI.Comm, seeds: list[int], run: Callable[[int], None]) -> None:
    """Run this rank's seeds. A failure stops the other ranks after their current draw."""
    alarm = comm.Dup()
    sent = []
    failure = None
    for number, seed in enumerate(seeds, 1):
        if alarm.iprobe() or alarm.iprobe():  # the first call may only get the message moving
            break
        logger.info("draw %d of %d on this rank, seed %d", number, len(seeds), seed)
        try:
            run(seed)
        except Exception as error:
            error.add_note(f"in the draw with seed {seed}")
            failure = error
            sent = [alarm.isend(None, rank) for rank in range(comm.size) if rank != comm.rank]
            break
    # Every alarm must be received before the communicator is freed.
    for rank in np.flatnonzero(comm.allgather(failure is not None)):
        if rank != comm.rank:
            alarm.recv(source=rank)
    MPI.Request.waitall(sent)
    alarm.Free()
    with together(comm):
        if failure is not None:
            raise failure
