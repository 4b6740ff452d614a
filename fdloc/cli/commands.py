"""The commands. Each returns a report for JSON and a table for people."""

import os
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import fdloc
from fdloc.model.box import Box
from fdloc.model.gallery import FAMILIES
from fdloc.model.potential import Potential, PotentialSum
from fdloc.model.problem import Problem, model_of
from fdloc.results.result import Eigenstates, GroundState
from fdloc.results.statistics import POISSON, REPULSION
from fdloc.runtime import checks
from fdloc.runtime.atomic import PICTURE_SUFFIXES, writable
from fdloc.runtime.parallel import on_first_rank, together

Report = tuple[dict[str, Any], str]

_DRAW_OPTIONS = ("potential", "dim", "level", "seed", "alpha", "beta", "correlation_length", "mean")
_NOT_HDF5 = (".csv", ".json", ".npy", ".npz", ".pvd", ".txt", ".vti", ".vtk", ".vtu")


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _refuse(arguments: Namespace, names: Sequence[str], reason: str) -> None:
    for name in _given(arguments, *names):
        raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _place(arguments: Namespace) -> dict[str, Any]:
    given = _given(arguments, "lengths", "origin")
    return {name: each[0] if len(each) == 1 else each for name, each in given.items()}


def _coefficients(arguments: Namespace, box: Box | None = None) -> dict[str, Any]:
    """a and ρ, where they are given. Their files cover the potential's box, if it has one."""
    place = _place(arguments) if box is None else {"lengths": box.lengths, "origin": box.origin}
    found: dict[str, Any] = {}
    for name in ("diffusion", "weight"):
        options = _given(arguments, f"{name}_key", f"{name}_decimal", f"{name}_layout")
        text = getattr(arguments, name)
        try:
            found[name] = float(1 if text is None else text)
        except ValueError:
            options = {key.removeprefix(f"{name}_"): value for key, value in options.items()}
            found[name] = fdloc.read_potential(text, **options, **place)
        else:
            _refuse(arguments, [*options], f"needs --{name} FILE")
    return found


def _potential(arguments: Namespace, seed: int | None = None) -> Potential | PotentialSum:
    place = _place(arguments)
    if getattr(arguments, "file", None) is not None:
        _refuse(
            arguments,
            _DRAW_OPTIONS,
            "is for built-in potentials; scale a file with --range or --scale",
        )
        potential = fdloc.read_potential(
            arguments.file, **_given(arguments, "key", "decimal", "layout"), **place
        )
    else:
        _refuse(arguments, ("key", "decimal", "layout"), "needs a FILE")
        family, dim = (
            arguments.potential or "uniform",
            2 if arguments.dim is None else arguments.dim,
        )
        if family != "speckle":
            _refuse(arguments, ("correlation_length", "mean"), "needs --potential speckle")
        if family in ("quasiperiodic", "bumps"):
            _refuse(arguments, ("range",), "needs cell values; give a formula --alpha and --beta")
        level = {1: 10, 3: 5}.get(dim, 7) if arguments.level is None else arguments.level
        seed = arguments.seed or 0 if seed is None else seed
        options = _given(arguments, "alpha", "beta", "correlation_length", "mean")
        potential = FAMILIES[family](dim, level, seed=seed, **options, **place)
    if getattr(arguments, "range", None):
        potential = potential.scaled(*arguments.range)
    return potential if arguments.scale is None else potential * arguments.scale


def _check_outputs(arguments: Namespace, vtk: Sequence[str] = (".vti",)) -> None:
    """Refuse a bad output path before any work is done."""
    suffixes = {"output": None, "vtk": vtk, "plot": PICTURE_SUFFIXES}

    def check() -> None:
        for path in _given(arguments, "output").values():
            if Path(path).suffix.lower() in {*_NOT_HDF5, *PICTURE_SUFFIXES}:
                raise ValueError(
                    f"--output writes HDF5, which {path} does not suggest; end its name in .h5, or "
                    "use --plot, --vtk or --json"
                )
        paths = [
            writable(path, suffixes[name]) for name, path in _given(arguments, *suffixes).items()
        ]
        inputs = _given(arguments, "file", "diffusion", "weight").values()
        paths += {Path(os.path.realpath(path)) for path in inputs}
        for path in paths:
            if paths.count(path) > 1:
                raise ValueError(f"{path} is named twice, and would be overwritten")

    on_first_rank(MPI.COMM_WORLD, check)


def _problem(arguments: Namespace) -> Problem:
    _check_outputs(arguments)
    with together(MPI.COMM_WORLD):
        potential: Any = None
        if _given(arguments, "file", "key", "decimal", "layout", "range", "scale", *_DRAW_OPTIONS):
            potential = _potential(arguments)
        cells = potential.cells if isinstance(potential, PotentialSum) else potential
        others = _coefficients(arguments, None if cells is None else cells.box)
        if potential is None:  # with a file for a or ρ alone, V is zero
            files = any(isinstance(each, Potential) for each in others.values())
            potential = 0 if files else _potential(arguments)
    return Problem(potential, **_given(arguments, "refinements", "degree", "boundary"), **others)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in (header, *rows))


def _point(coordinates: Any) -> str:
    return (
        "("
        + ", ".join(f"{x:.4f}" if 1e-3 < abs(x) < 1e3 else f"{x:.4g}" for x in coordinates)
        + ")"
    )


def _meaning(result: Eigenstates | GroundState, errors: list[float] | None) -> str:
    """A line that says which error a result has met."""
    if not result.converged:
        return ""
    problem, tol = result.problem, result.parameters["tol"]
    mesh = f"degree {problem.degree}, {problem.refinements} refinements"
    if errors is not None:
        return f"\nwithin {tol:g} of the differential equation, as estimated ({mesh})"
    return (
        f"\nwithin {tol:g} of the discrete problem ({mesh}), not of the differential equation: "
        "see --continuum"
    )


def _finish(result: Eigenstates | GroundState, arguments: Namespace, start: float | None) -> Report:
    """Write the files that were asked for, and describe a result."""
    report: dict[str, Any] = {} if start is None else {"seconds": time.perf_counter() - start}
    writers = {"output": result.save, "vtk": result.write_vtk, "plot": result.plot}
    for name, path in _given(arguments, *writers).items():
        writers[name](path)
    if isinstance(result, Eigenstates):
        names = [
            "eigenvalues",
            "residuals",
            "centres",
            "inverse_participation_ratios",
            "localization_lengths",
        ]
        numbers = {name: getattr(result, name).tolist() for name in names}
        header, states = ["k", "eigenvalue"], zip(*numbers.values(), strict=True)
        ranked = zip(result.indices + 1, states, strict=True)
        rows = [[str(k), f"{value:.10g}", *rest] for k, (value, *rest) in ranked]
        errors = None if result.errors is None else result.errors.tolist()
        numbers |= {
            "indices": result.indices.tolist(),
            "certified": result.certified,
            "errors": errors,
        }
    else:
        names = [
            "energy",
            "chemical_potential",
            "residual",
            "centre",
            "inverse_participation_ratio",
            "localization_length",
        ]
        numbers = {name: getattr(result, name) for name in names} | {
            "centre": result.centre.tolist()
        }
        energy, level, *rest = numbers.values()
        header, rows = ["energy", "chemical potential"], [[f"{energy:.10g}", f"{level:.8g}", *rest]]
        errors = None if result.error is None else [result.error]
        numbers |= {"delta": result.delta, "error": result.error}
    cells = [
        [a, b, f"{r:.1e}", _point(c), f"{ipr:.5g}", f"{xi:.4g}"] for a, b, r, c, ipr, xi in rows
    ]
    header += ["residual", "centre", "IPR", "loc. length"]
    if errors is not None:
        header.append("est. error")
        cells = [[*row, f"{error:.1e}"] for row, error in zip(cells, errors, strict=True)]
    table = _table(header, cells) if cells else f"no state below {result.parameters['below']:.10g}"
    status = "converged" if result.converged else "NOT converged to a tolerance"
    status += ", certified" * bool(numbers.get("certified"))
    status += f", {report['seconds']:.2f} s" if report else ""
    unknowns = result.problem.unknowns
    report |= {
        "method": result.method,
        "route": result.route,
        "converged": result.converged,
        "unknowns": unknowns,
        "degree": result.problem.degree,
        "refinements": result.problem.refinements,
        "continuum": errors is not None,
    }
    summary = f"{unknowns:,} unknowns, route {result.route}, {status}{_meaning(result, errors)}"
    written = "".join(f"\nwrote {path}" for path in _given(arguments, *writers).values())
    return numbers | report, f"{table}\n{summary}{written}"


def solve(arguments: Namespace) -> Report:
    """``fdloc solve``."""
    block = ("pre_steps", "post_steps", "hat_level", "keep_ratio")
    if arguments.method != "block":
        _refuse(arguments, block, "needs --method block")
    problem, start = _problem(arguments), time.perf_counter()
    names = ("count", "below", "near", "method", "tol", "continuum", "certify")
    options = _given(arguments, *names, *block)
    return _finish(fdloc.eigenstates(problem, **options), arguments, start)


def count(arguments: Namespace) -> Report:
    """``fdloc count``."""
    problem, start = _problem(arguments), time.perf_counter()
    counts = fdloc.count_states(problem, arguments.below).tolist()
    seconds = time.perf_counter() - start
    rows = [[f"{energy:.10g}", str(n)] for energy, n in zip(arguments.below, counts, strict=True)]
    summary = f"{problem.unknowns:,} unknowns, exact for the discrete problem, {seconds:.2f} s"
    report = {"energies": arguments.below, "counts": counts, "unknowns": problem.unknowns}
    return report | {"seconds": seconds}, f"{_table(['energy', 'states below'], rows)}\n{summary}"


def ground_state(arguments: Namespace) -> Report:
    """``fdloc ground-state``."""
    problem, start = _problem(arguments), time.perf_counter()
    options = _given(arguments, "delta", "method", "tol", "continuum", "steps")
    return _finish(fdloc.ground_state(problem, **options), arguments, start)


def landscape(arguments: Namespace) -> Report:
    """``fdloc landscape``."""
    problem = _problem(arguments)
    count = checks.integer("count", 5 if arguments.count is None else arguments.count, 1)
    wells = fdloc.landscapes.wells(problem)
    if arguments.plot:
        from fdloc.results import figures

        figures.save(figures.wells_figure(model_of(problem), wells, count), arguments.plot)
    report = {
        name: getattr(wells, name)[:count].tolist() for name in ("estimates", "depths", "positions")
    }
    found = enumerate(zip(*report.values(), strict=True), 1)
    rows = [[str(k), f"{value:.6g}", f"{depth:.6g}", _point(x)] for k, (value, depth, x) in found]
    table = _table(["k", "estimate", "min 1/psi", "position"], rows)
    summary = f"{len(wells.depths)} wells; the estimates have no error bound"
    return report | {"wells": len(wells.depths)}, f"{table}\n{summary}"


def ensemble(arguments: Namespace) -> Report:
    """``fdloc ensemble``."""
    first, draws = arguments.seed or 0, checks.integer("draws", arguments.draws, 1)
    names = ("count", "delta", "refinements", "degree", "boundary", "tol", "continuum", "certify")
    seeds = range(first, first + draws)
    with together(MPI.COMM_WORLD):
        others = _coefficients(arguments)
    table = fdloc.ensemble(
        lambda seed: _potential(arguments, seed),
        seeds,
        arguments.output,
        **_given(arguments, *names, "below", "near", "plot"),
        **others,
    )
    against = "differential equation, as estimated" if arguments.continuum else "discrete problem"
    note = f"\n{draws} draws in {arguments.output}, each within {arguments.tol:g} of the {against}"
    if "index" in table.dtype.names:
        report, text = _levels(table)
        return report, text + note
    columns = [name for name in table.dtype.names[2:] if not name.startswith("centre")]
    means = {name: float(table[name].mean()) for name in columns}
    deviations = {name: float(table[name].std()) for name in columns}
    rows = [[name, f"{means[name]:.7g}", f"{deviations[name]:.3g}"] for name in columns]
    text = _table(["", "mean", "deviation"], rows) + note
    return {"draws": draws, "mean": means, "deviation": deviations}, text


def _levels(table: Any) -> Report:
    """The counting function at a few energies, and the ratio of gaps."""
    found = fdloc.level_statistics(table)
    names = ("draws", "energies", "counts", "count_errors", "ratio", "ratio_error")
    numbers = {name: np.ma.masked_invalid(getattr(found, name)) for name in names}
    report = {name: each.tolist() for name, each in numbers.items()}  # which turns NaN into null
    shown = np.transpose([found.energies, found.counts, found.count_errors])[::-11][::-1]
    rows = [[f"{energy:.7g}", f"{mean:.6g}", f"{error:.2g}"] for energy, mean, error in shown]
    text = _table(["energy", "states below", "standard error"], rows)
    if len(found.ratios):
        text += f"\nratio of neighbouring gaps: {found.ratio:.3f} +- {found.ratio_error:.3f}"
        text += f" (localized: {POISSON:.3f}, extended: {REPULSION:.3f})"
    return report, text


def plot(arguments: Namespace) -> Report:
    """``fdloc plot``."""
    arguments.plot = arguments.plot or str(Path(arguments.file).with_suffix(".png"))
    result = fdloc.load(arguments.file)
    _check_outputs(arguments, [".vtu" if result.problem.box is None else ".vti"])
    return _finish(result, arguments, None)


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    command.__name__.replace("_", "-"): command
    for command in (solve, count, ground_state, landscape, ensemble, plot)
}
