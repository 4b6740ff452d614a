"""Results as a report for JSON and a table for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import fdloc
from fdloc.fields.wells import Wells
from fdloc.results.density import SpectralDensity
from fdloc.results.evolution import Evolution
from fdloc.results.lyapunov import LyapunovExponents
from fdloc.results.result import Eigenstates, GroundState
from fdloc.statistics.levels import POISSON, REPULSION, counted_range

Report = tuple[dict[str, Any], str]

_BOX_LIMITED = "* the box limits this length; a larger box may give a longer one"


def of_result(result: Any, seconds: float | None, written: Sequence[str]) -> Report:
    """Describe any result, with the time that its solve took and the files that were written."""
    problem = result.problem
    meaning = ""
    if isinstance(result, Eigenstates):
        report, table = _eigenstates(result)
        meaning = _which_error(result, report["continuum"])
    elif isinstance(result, GroundState):
        report, table = _ground_state(result)
        meaning = _which_error(result, report["continuum"])
    elif isinstance(result, Evolution):
        report, table = _evolution(result)
        parameters = result.parameters
        errors, meaning = of_packet_errors(
            parameters["tol"], parameters.get("mesh_error"), result.errors is not None
        )
        report |= errors
    elif isinstance(result, LyapunovExponents):
        report, table = _exponents(result)
    else:
        report, table = _density(result)
    report |= {
        "method": result.method,
        "route": result.route,
        "converged": result.converged,
        "unknowns": problem.unknowns,
        "degree": problem.degree,
        "refinements": problem.refinements,
    }

    summary = [f"{problem.unknowns:,} unknowns", f"route {result.route}"]
    summary.append("converged" if result.converged else "NOT converged to a tolerance")
    if report.get("certified"):
        summary.append("certified")
    if seconds is not None:  # the result is fresh, and not from a file
        report |= {"seconds": seconds, "backend": problem.backend}
        summary.append(f"{seconds:.2f} s")
    lines = [table, ", ".join(summary), meaning, *(f"wrote {path}" for path in written)]
    return report, "\n".join(line for line in lines if line)


def of_packet_errors(tol: float, mesh_error: float | None, continuum: bool) -> Report:
    """Say which error an evolution has met, with the estimate of the mesh's error if it has one."""
    if continuum:
        report = {"tol": tol, "tol_refers_to": "differential equation", "continuum": True}
        return report, f"within {tol:g} of the differential equation, as estimated"
    text = f"within {tol:g} of the discrete problem, not of the differential equation"
    if mesh_error is not None:
        text += f": the mesh's error at the last time is estimated at {mesh_error:.1e}"
    return {"tol": tol, "tol_refers_to": "discrete problem", "mesh_error": mesh_error}, text


def of_counts(energies: list[float], counts: list[int], unknowns: int, seconds: float) -> Report:
    """Describe the numbers of states below some energies."""
    report = {"energies": energies, "counts": counts, "unknowns": unknowns, "seconds": seconds}
    table = _table({"energy": _texts(energies, ".10g"), "states below": _texts(counts, "d")})
    return (
        report,
        f"{table}\n{unknowns:,} unknowns, exact for the discrete problem, {seconds:.2f} s",
    )


def of_wells(wells: Wells, count: int) -> Report:
    """Describe the deepest wells of a landscape."""
    names = ("estimates", "depths", "positions")
    report = {name: getattr(wells, name)[:count].tolist() for name in names}
    table = _table(
        {
            "k": [str(k + 1) for k in range(len(report["depths"]))],
            "estimate": _texts(report["estimates"], ".6g"),
            "depth": _texts(report["depths"], ".6g"),
            "position": _points(report["positions"]),
        }
    )
    report["wells"] = len(wells.depths)
    return report, f"{table}\n{len(wells.depths)} wells; the estimates have no error bound"


def of_draws(table: Any) -> Report:
    """Describe an ensemble with a row for each draw, by each column's mean and deviation."""
    left_out = ("seed", "converged", "centre")
    names = [name for name in table.dtype.names if not name.startswith(left_out)]
    means = {name: float(table[name].mean()) for name in names}
    deviations = {name: float(table[name].std()) for name in names}
    columns = {
        "": names,
        "mean": _texts(means.values(), ".7g"),
        "deviation": _texts(deviations.values(), ".3g"),
    }
    return {"draws": len(table), "mean": means, "deviation": deviations}, _table(columns)


def of_statistics(table: Any) -> Report:
    """Describe an ensemble with a row for each state, by its counts and its ratio of gaps."""
    found = fdloc.level_statistics(table)
    names = ("draws", "energies", "counts", "count_errors", "ratio", "ratio_error")
    report = {name: _for_json(getattr(found, name)) for name in names}
    shown = np.arange(len(found.energies))[::-11][::-1]  # about ten rows, ending with the last
    text = _table(
        {
            "energy": _texts(found.energies[shown], ".7g"),
            f"states {counted_range(table)}": _texts(found.counts[shown], ".6g"),
            "standard error": _texts(found.count_errors[shown], ".2g"),
        }
    )
    if len(found.ratios):
        text += f"\nratio of neighbouring gaps: {found.ratio:.3f} +- {found.ratio_error:.3f}"
        text += f" (localized: {POISSON:.3f}, extended: {REPULSION:.3f})"
    return report, text


def of_averages(table: Any) -> Report:
    """Describe an ensemble of evolutions by its mean width, or one of densities by its mean."""
    found = fdloc.ensemble_average(table)
    report = {"draws": found.draws, "column": found.column}
    report |= {name: _for_json(getattr(found, name)) for name in ("points", "means", "errors")}
    columns = {
        "time" if found.column == "width" else "energy": _texts(found.points, ".7g"),
        f"mean {found.column}": _texts(found.means, ".6g"),
        "standard error": _texts(found.errors, ".2g"),
    }
    return report, _table(columns)


def _eigenstates(result: Eigenstates) -> Report:
    report = _attributes(
        result,
        "eigenvalues",
        "residuals",
        "centres",
        "inverse_participation_ratios",
        "localization_lengths",
        "box_limited",
        "indices",
        "certified",
        "errors",
    )
    report["continuum"] = result.errors is not None
    if not len(result) and "between" in result.parameters:
        return report, "no state between {:.10g} and {:.10g}".format(*result.parameters["between"])
    if not len(result):
        return report, f"no state below {result.parameters['below']:.10g}"
    if result.indices is None:
        first = {"in the range": _texts(range(1, len(result) + 1), "d")}
    else:
        first = {"k": _texts(result.indices + 1, "d")}
    first["eigenvalue"] = _texts(result.eigenvalues, ".10g")
    return report, _table_of_states(
        first,
        residuals=result.residuals,
        centres=result.centres,
        ratios=result.inverse_participation_ratios,
        lengths=result.localization_lengths,
        box_limited=result.box_limited,
        errors=result.errors,
    )


def _ground_state(result: GroundState) -> Report:
    report = _attributes(
        result,
        "energy",
        "chemical_potential",
        "residual",
        "centre",
        "inverse_participation_ratio",
        "localization_length",
        "box_limited",
        "delta",
        "error",
    )
    report["continuum"] = result.error is not None
    first = {
        "energy": [f"{result.energy:.10g}"],
        "chemical potential": [f"{result.chemical_potential:.8g}"],
    }
    return report, _table_of_states(
        first,
        residuals=[result.residual],
        centres=[result.centre],
        ratios=[result.inverse_participation_ratio],
        lengths=[result.localization_length],
        box_limited=[result.box_limited],
        errors=None if result.error is None else [result.error],
    )


def _table_of_states(
    first_columns: dict[str, list[str]],
    *,
    residuals: Any,
    centres: Any,
    ratios: Any,
    lengths: Any,
    box_limited: Any,
    errors: Any,
) -> str:
    """A table with a row for each state, and a star on each length that the box limits."""
    length_texts = _texts(lengths, ".4g")
    note = ""
    if any(box_limited):
        marks = ["*" if limited else " " for limited in box_limited]
        length_texts = [text + mark for text, mark in zip(length_texts, marks, strict=True)]
        note = f"\n{_BOX_LIMITED}"
    columns = first_columns | {
        "residual": _texts(residuals, ".1e"),
        "centre": _points(centres),
        "IPR": _texts(ratios, ".5g"),
        "loc. length": length_texts,
    }
    if errors is not None:
        columns["est. error"] = _texts(errors, ".1e")
    return _table(columns) + note


def _which_error(result: Eigenstates | GroundState, continuum: bool) -> str:
    """A line that says which error a result has met. It is empty if the result has met none."""
    if not result.converged:
        return ""
    tol = result.parameters["tol"]
    mesh = f"degree {result.problem.degree}, {result.problem.refinements} refinements"
    if continuum:
        return f"within {tol:g} of the differential equation, as estimated ({mesh})"
    return (
        f"within {tol:g} of the discrete problem ({mesh}), not of the differential equation: "
        "see --continuum"
    )


def _evolution(result: Evolution) -> Report:
    report = _attributes(result, "times", "norms", "energies", "centres", "widths", "variances")
    columns = {
        "time": _texts(result.times, ".6g"),
        "norm": _texts(result.norms, ".10g"),
        "energy": _texts(result.energies, ".10g"),
        "centre": _points(result.centres),
        "width": _texts(result.widths, ".6g"),
    }
    if result.errors is not None:
        report |= _attributes(result, "errors")
        columns["error"] = _texts(result.errors, ".1e")
    return report, _table(columns)


def _density(result: SpectralDensity) -> Report:
    names = ("energies", "values", "errors")
    report = {name: getattr(result, name).ravel().tolist() for name in names}
    columns = {
        "energy": _texts(report["energies"], ".7g"),
        "density": _texts(report["values"], ".7g"),
        "error": _texts(report["errors"], ".2g"),
    }
    return report, _table(columns)


def _exponents(result: LyapunovExponents) -> Report:
    values = result.values.ravel()
    with np.errstate(divide="ignore"):
        lengths = 1 / values
    report = {
        "energies": result.energies.ravel().tolist(),
        # JSON has no infinity, so null stands for a way that hard walls block.
        "values": [value if value < np.inf else None for value in values.tolist()],
        "errors": result.errors.ravel().tolist(),
        **result.parameters,
    }
    columns = {
        "energy": _texts(report["energies"], ".7g"),
        "exponent": _texts(values, ".7g"),
        "error": _texts(report["errors"], ".2g"),
        "length": _texts(lengths, ".4g"),
    }
    return report, _table(columns)


def _attributes(result: Any, *names: str) -> dict[str, Any]:
    """Some attributes of a result, as Python's own numbers and lists."""
    return {name: np.asarray(getattr(result, name)).tolist() for name in names}


def _for_json(numbers: Any) -> Any:
    """Numbers as Python's own, with None in the place of NaN, which JSON lacks."""
    return np.ma.masked_invalid(numbers).tolist()


def _texts(numbers: Any, style: str) -> list[str]:
    return [format(number, style) for number in numbers]


def _points(points: Any) -> list[str]:
    def text(x: float) -> str:
        return f"{x:.4f}" if 1e-3 < abs(x) < 1e3 else f"{x:.4g}"

    return [f"({', '.join(map(text, point))})" for point in points]


def _table(columns: dict[str, list[str]]) -> str:
    """Set columns of text side by side under their headings, aligned to the right."""
    padded = []
    for heading, entries in columns.items():
        width = max(len(text) for text in (heading, *entries))
        padded.append([text.rjust(width) for text in (heading, *entries)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
