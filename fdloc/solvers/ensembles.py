"""Disorder averages: many independent draws, shared among the ranks."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI

from fdloc.model.box import Box
from fdloc.model.problem import Problem, model_of
from fdloc.results import figures
from fdloc.results.journal import CHECKSUM, Journal, witness
from fdloc.runtime import checks, locks
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PICTURE_SUFFIXES, PathLike, writable
from fdloc.runtime.errors import ConvergenceError
from fdloc.runtime.parallel import on_first_rank, private, together
from fdloc.solvers.eigenstates import eigenstates, selection
from fdloc.solvers.ground_state import ground_state

logger = logging.getLogger(__name__)


def ensemble(
    potential: Callable[[int], Any],
    seeds: int | Iterable[int],
    path: PathLike,
    *,
    count: int | None = None,
    below: float | None = None,
    near: float | None = None,
    delta: float | None = None,
    refinements: int = 2,
    degree: int = 1,
    domain: Box | None = None,
    boundary: Any = "dirichlet",
    diffusion: Any = 1,
    weight: Any = 1,
    tol: float = 1e-8,
    continuum: bool = False,
    certify: bool = False,
    plot: PathLike | None = None,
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
        Each a function from the seed like that, or else fixed numbers or cell values.
    count, below, near
        As for `eigenstates`. With `below` or `near` each state has a row of its own, and
        `level_statistics` summarizes the table.
    delta
        Compute Gross–Pitaevskii ground states with this δ, in place of `count` eigenstates.
    plot
        Where the summary figure goes; by default beside the CSV file, as a PNG.

    Returns
    -------
    The rows of these seeds, as a structured array with the file's columns, on all ranks.

    Raises
    ------
    ConvergenceError
        After all draws, if some missed `tol`. Their rows have 0 in the column ``converged``.
    """
    if not callable(potential):
        raise TypeError(
            f"potential must be a function from a seed to a potential, got {potential!r}"
        )
    if isinstance(seeds, Integral):
        seeds = range(checks.integer("seeds", seeds, 1))
    assert not isinstance(seeds, int)
    wanted = sorted({checks.integer("a seed", seed, 0, 2**64 - 1) for seed in seeds})
    if not wanted:
        raise ValueError("seeds must not be empty")
    if domain is not None and not isinstance(domain, Box):
        raise TypeError(f"the domain of an ensemble must be a Box, got {type(domain).__name__}")
    options: dict[str, Any] = {"tol": checks.tolerance(tol)}
    if continuum:
        options["continuum"] = True
    if delta is None:
        options |= {**selection(count, below, near, continuum), "certify": bool(certify)}
    elif below is not None or near is not None:
        raise ValueError("below and near are for eigenstates: leave out delta")
    elif certify:
        raise ValueError("certify is for eigenstates; ground states with delta are always checked")
    else:
        options["delta"] = checks.real("delta", delta, 0)
    comm = private(comm)
    target = on_first_rank(comm, lambda: writable(path))
    figure = on_first_rank(
        comm, lambda: writable(plot or target.with_suffix(".png"), PICTURE_SUFFIXES)
    )
    if figure == target:
        raise ValueError(f"the table and its plot cannot both go to {path}")

    def problem_of(seed: int) -> Problem:
        return Problem(
            potential(seed),
            refinements,
            degree=degree,
            domain=domain,
            boundary=boundary,
            diffusion=diffusion(seed) if callable(diffusion) else diffusion,
            weight=weight(seed) if callable(weight) else weight,
            comm=MPI.COMM_SELF,
        )

    with ExitStack() as lock:
        on_first_rank(comm, lambda: lock.enter_context(locks.exclusive(target)))
        first, checksum = on_first_rank(comm, lambda: witness(target, wanted[0]))
        described = on_first_rank(comm, lambda: _described(problem_of(first), checksum))
        journal = Journal(target, _columns(options, len(described["cells"])), comm.size > 1)

        def prepare() -> set[int]:
            journal.start({"witness_seed": first, **options, **described})
            return set(journal.tidy()["seed"].tolist())

        done = on_first_rank(comm, prepare)
        mine = [seed for seed in wanted if seed not in done][comm.rank :: comm.size]
        _work(comm, mine, lambda seed: journal.append(_rows(problem_of(seed), seed, options)))
        table = on_first_rank(comm, journal.tidy)
    table = table[np.isin(table["seed"], np.array(wanted, np.uint64))]
    good = table["converged"] == 1
    if good.any():
        draw = figures.levels_figure if _listed(options) else figures.ensemble_figure
        figures.save(draw(table[good]), figure, comm)
    if not good.all():
        raise ConvergenceError(
            f"the seeds {np.unique(table['seed'][~good]).tolist()} missed tol={tol:g}", table
        )
    return table


def _checksum(values: Array) -> str:
    # Single precision forgives the last digits, in which machines may differ.
    return hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:16]


def _described(problem: Problem, stored: str | None) -> dict[str, Any]:
    """What identifies an ensemble's problems, from one of them and a checksum to expect."""
    model = model_of(problem)
    box, digest = model.tiling, _checksum(model.cell_means())
    if stored not in (None, digest) and model.potential.formulas:
        from fdloc.model.discrete import Discrete

        # A table may also hold the checksum of a formula's means on the global mesh.
        with suppress(MemoryError):
            digest = _checksum(
                Discrete(model.domain, [each.given for each in model.terms]).cell_means()
            )
    return {
        "refinements": problem.refinements,
        **({"degree": problem.degree} if problem.degree > 1 else {}),
        "boundary": model.domain.boundary.plain,
        "cells": box.cells,
        "lengths": box.lengths,
        "origin": box.origin,
        "potential": model.potential.source,
        CHECKSUM: digest,
        **{
            term.name: term.constant
            or f"values with the checksum {_checksum(model.cell_means(term))}"
            for term in model.terms[1:]
            if term.constant != 1
        },
    }


def _listed(options: dict[str, Any]) -> str | None:
    """The name of the energy, if there is one and so each state has a row."""
    return next((name for name in ("below", "near") if name in options), None)


def _columns(options: dict[str, Any], dim: int) -> list[str]:
    names = ["ipr", "localization_length", *(f"centre_{axis}" for axis in "xyz"[:dim])]
    if energy := _listed(options):
        return ["seed", "converged", energy, "count", "index", "eigenvalue", *names]
    numbers = range(1, options.get("count", 1) + 1)
    energies = (
        ["energy", "chemical_potential"]
        if "delta" in options
        else [f"eigenvalue_{k}" for k in numbers]
    )
    return ["seed", "converged", *energies, *(f"{name}_{k}" for name in names for k in numbers)]


def _rows(problem: Problem, seed: int, options: dict[str, Any]) -> list[list[Any]]:
    result: Any
    try:
        result, good = (ground_state if "delta" in options else eigenstates)(problem, **options), 1
    except ConvergenceError as error:
        result, good = error.result, 0
    if energy := _listed(options):
        sizes = result.inverse_participation_ratios, result.localization_lengths
        states = np.column_stack([result.eigenvalues, *sizes, result.centres]).tolist()
        entries = [
            [index, *each] for index, each in zip(result.indices.tolist(), states, strict=True)
        ]
        nothing = [[-1, *[np.nan] * (3 + problem.dim)]]
        return [[seed, good, options[energy], len(states), *each] for each in entries or nothing]
    if "delta" in options:
        energies = [result.energy, result.chemical_potential]
        columns = [result.inverse_participation_ratio, result.localization_length, *result.centre]
    else:
        energies = result.eigenvalues
        columns = [
            *result.inverse_participation_ratios,
            *result.localization_lengths,
            *result.centres.T.ravel(),
        ]
    return [[seed, good, *map(float, energies), *map(float, columns)]]


def _work(comm: MPI.Comm, seeds: list[int], run: Callable[[int], None]) -> None:
    """Run this rank's seeds. A failure stops the other ranks after their current draw."""
    alarm, sent = comm.Dup(), []
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    failure = None
    for number, seed in enumerate(seeds, 1):
        if alarm.iprobe() or alarm.iprobe():  # the first call may only get the message moving
            break
        logger.info("draw %d of %d on this rank, seed %d", number, len(seeds), seed)
        try:
            run(seed)
        except Exception as error:
            error.add_note(f"in the draw with seed {seed}")
            failure, sent = error, [alarm.isend(None, rank) for rank in others]
            break
    for rank in np.flatnonzero(comm.allgather(failure is not None)):
        if rank != comm.rank:
            alarm.recv(source=rank)
    MPI.Request.waitall(sent)
    alarm.Free()
    with together(comm):
        if failure is not None:
            raise failure
