"""Results in HDF5. The manual's page on files defines the format."""

import json
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI

from fdloc.coefficients.coefficient import Coefficient
from fdloc.coefficients.lazy.derived import Stretched
from fdloc.coefficients.potential import Potential, PotentialSum, StoredFormula
from fdloc.fields.grid import GridFields
from fdloc.fields.mesh import MeshFields, restored_coarse_mesh
from fdloc.fields.protocol import Fields
from fdloc.geometry.box import Box
from fdloc.io.stored_fields import gathered, read_parts, read_patches
from fdloc.io.stored_samples import read_summands, write_samples
from fdloc.linalg.history import DescentStep, Step
from fdloc.problem.pictures import form_text, formula_text, lazy_means, overview
from fdloc.problem.problem import Problem
from fdloc.problem.terms import KINDS
from fdloc.problem.terms.user import StoredForm
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PathLike, naming, replacing, writable
from fdloc.runtime.parallel import on_first_rank, together
from fdloc.runtime.version import __version__

FORMAT_VERSION = 4

_UNKNOWN_RANK = -1
_GROUND_STATE = ("delta", "energy", "chemical_potential", "residual")
_CURVES = {
    "evolution": ("times", "norms", "energies", "centres", "variances", "errors"),
    "spectral density": ("energies", "values", "errors"),
    "Lyapunov exponents": ("energies", "values", "errors"),
}
_DESCENT = ("energy", "chemical_potential", "residual")


class _Picture(NamedTuple):
    """A coefficient as a file holds it: its means on the tiles, and the text of any formula."""

    coefficient: Coefficient
    means: Array
    formula: str | None


def _picture(problem: Problem, coefficient: Coefficient) -> _Picture:
    """A lazy coefficient has its recipe and no means, or a thinned picture if it has a formula."""
    formula = formula_text(problem, coefficient)
    if coefficient.is_lazy and formula is None:
        return _Picture(coefficient, np.zeros(0), None)
    return _Picture(coefficient, overview(lazy_means(problem, coefficient)), formula)


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda number: number.item())


def _versions() -> dict[str, str]:
    found = {"fdloc": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy"):
        found[name] = next((each.version for each in metadata.distributions(name=name)), "unknown")
    return found


def save(path: PathLike, problem: Problem, fields: Fields, numbers: Mapping[str, Any]) -> None:
    """Write a result atomically. `numbers` are its kind and its other attributes. Collective.

    After a failed write, HDF5 crashes the process when it closes the file. So the file is put
    together in memory, and Python writes it out.
    """
    comm = problem.domain.comm
    target = on_first_rank(comm, lambda: writable(path))
    pictures = [
        _picture(problem, each)
        for each in problem.terms.coefficients
        if each.name not in ("diffusion", "weight") or each.constant != 1
    ]
    added_form = form_text(problem)
    with naming(path):
        image, write_states = gathered(fields, target, comm)

    def write() -> None:
        with h5py.File(image, "r+" if image.getbuffer().nbytes else "w") as file:
            _write_problem(file.create_group("problem"), problem, fields, pictures)
            if added_form is not None:
                file["problem/terms"] = added_form
            write_states(file.create_group("states"))
            _write_numbers(file, numbers)
        with replacing(path) as scratch:
            scratch.write_bytes(image.getbuffer())

    on_first_rank(comm, write)


def _write_problem(
    group: h5py.Group, problem: Problem, fields: Fields, pictures: list[_Picture]
) -> None:
    box = problem.domain.tiling
    group.attrs.update(
        cells=box.cells,
        lengths=box.lengths,
        origin=box.origin,
        refinements=(fields.grid.cells[0] // box.cells[0]).bit_length() - 1,
        degree=fields.degree,
        boundary=_json(problem.domain.boundary.plain),
        anisotropy=problem.anisotropy,
    )
    for coefficient, means, formula in pictures:
        name = coefficient.name
        if coefficient.constant is not None and coefficient is not problem.terms.potential:
            group[name] = coefficient.constant
            continue
        values = group.create_dataset(name, data=means, compression="gzip", compression_opts=1)
        values.attrs["source"] = _json(coefficient.source)
        if formula is not None:
            group[_formula_key(name)] = formula
        write_samples(group, name, coefficient.given)


def _formula_key(name: str) -> str:
    """Where a file holds the text of a coefficient's formula."""
    return "formula" if name == "potential" else f"{name}_formula"


def _write_numbers(file: h5py.File, numbers: Mapping[str, Any]) -> None:
    file.attrs.update(
        {name: numbers[name] for name in ("method", "route", "converged")},
        format="fdloc",
        format_version=FORMAT_VERSION,
        parameters=_json(dict(numbers["parameters"])),
        versions=_json(_versions()),
    )
    kind = numbers["kind"]
    file.attrs["kind"] = kind
    if kind in _CURVES:
        file.update({name: numbers[name] for name in _CURVES[kind] if numbers[name] is not None})
        return
    for name in ("error", "errors"):
        if numbers.get(name) is not None:
            file[name] = numbers[name]
    for name, column in numbers.get("observables", {}).items():
        file[f"observables/{name}"] = column
    stages = [step.stage for step in numbers["history"]]
    file["history/stage"] = np.array(stages, h5py.string_dtype())
    if kind == "ground state":
        _write_ground_state(file, numbers)
    else:
        _write_eigenstates(file, numbers)


def _write_ground_state(file: h5py.File, numbers: Mapping[str, Any]) -> None:
    file.update({name: numbers[name] for name in _GROUND_STATE})
    for name in _DESCENT:
        column = [getattr(step, name) for step in numbers["history"]]
        file[f"history/{name}"] = np.array(column, float)


def _write_eigenstates(file: h5py.File, numbers: Mapping[str, Any]) -> None:
    rank = _UNKNOWN_RANK if numbers["_rank"] is None else numbers["_rank"]
    file.attrs.update(certified=numbers["certified"], rank=rank)
    file.update(eigenvalues=numbers["eigenvalues"], residuals=numbers["residuals"])
    steps = numbers["history"]
    table = np.full((len(steps), len(numbers["eigenvalues"])), np.nan)
    for row, step in zip(table, steps, strict=True):
        row[: len(step.eigenvalues)] = step.eigenvalues[: len(row)]
    file["history/eigenvalues"] = table
    file["history/size"] = np.array([step.size for step in steps], int)


def read(path: PathLike, comm: MPI.Comm) -> tuple[Problem, Fields, dict[str, Any]]:
    """The problem, the fields and the other attributes of a saved result. Collective."""
    name = Path(os.path.expanduser(path))
    with together(comm):
        if not name.is_file():
            raise FileNotFoundError(f"cannot load {path}: there is no such file")
        try:
            with h5py.File(name, "r") as file:
                _check_format(file)
                settings = _read_problem(file["problem"])
                numbers = _read_numbers(file)
                states = file["states"]
                stored = None if "values" in states else read_patches(states)
                parts = read_parts(states)
                count = len(states["values"]) if stored is None else 0
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(f"cannot load {path} as an fdloc result: {error}") from error
    fields: Fields
    grid = settings["domain"].refined(settings["refinements"])
    if parts is not None:
        mesh = restored_coarse_mesh(name, comm)
        problem = Problem(**settings | {"domain": mesh})
        fields = parts.fields(problem.domain)
    elif stored is None:
        fields = MeshFields.restored(name, count, grid, settings["degree"], comm)
        settings.update(refinements=0, domain=fields.space.mesh())
        problem = Problem(**settings)
    else:
        problem = Problem(comm=comm, **settings)
        fields = GridFields(grid, problem.domain.wraps, *stored, problem.degree)
    return problem, fields, numbers


def _check_format(file: h5py.File) -> None:
    if file.attrs.get("format") != "fdloc":
        raise ValueError("fdloc did not write it")
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this fdloc reads up to {FORMAT_VERSION}; "
            "upgrade fdloc"
        )


def _read_problem(group: h5py.Group) -> dict[str, Any]:
    """The arguments of `Problem`."""
    attrs = group.attrs
    version = group.file.attrs["format_version"]
    box = Box(attrs["cells"], attrs["lengths"], attrs["origin"])

    def coefficient(name: str) -> Any:
        values = group[name][...]
        if not values.ndim:
            return float(values)
        source = json.loads(group[name].attrs["source"])
        summands = read_summands(group, name)
        if _formula_key(name) in group:
            picture: Any = values if values.shape == box.cells else Stretched(values, box.cells)
            stored = StoredFormula(group[_formula_key(name)].asstr()[()], picture, box, source)
            return sum(summands, PotentialSum(None, (stored,))) if summands else stored
        if summands:
            return sum(summands[1:], summands[0])
        cells = Potential(values, box.lengths, box.origin)
        cells.source = source
        return cells

    return {
        **{kind.name: coefficient(kind.name) for kind in KINDS if kind.name in group},
        "domain": box,
        "refinements": int(attrs["refinements"]),
        "degree": int(attrs["degree"]) if version > 1 else 1,
        "boundary": json.loads(attrs["boundary"]) if version > 2 else attrs["boundary"],
        "anisotropy": attrs.get("anisotropy"),
        "terms": StoredForm(group["terms"].asstr()[()]) if "terms" in group else None,
    }


def _read_numbers(file: h5py.File) -> dict[str, Any]:
    attrs = file.attrs
    numbers = {
        "kind": attrs["kind"],
        "method": attrs["method"],
        "route": attrs["route"],
        "converged": bool(attrs["converged"]),
        "parameters": json.loads(attrs["parameters"]),
    }
    if attrs["kind"] in _CURVES:
        curves = _CURVES[attrs["kind"]]
        if attrs["kind"] == "evolution" and "errors" not in file:
            curves = curves[:-1]
        return numbers | {name: file[name][...] for name in curves}
    history = file["history"]
    stages = history["stage"].asstr()[...].tolist()
    if "observables" in file:
        numbers["_saved"] = {name: column[...] for name, column in file["observables"].items()}
    if attrs["kind"] == "ground state":
        steps = map(DescentStep, stages, *(history[name][...].tolist() for name in _DESCENT))
        numbers |= {name: float(file[name][()]) for name in _GROUND_STATE}
        error = float(file["error"][()]) if "error" in file else None
        return numbers | {"history": tuple(steps), "error": error}
    rank = int(attrs.get("rank", 0))
    rows = (row[~np.isnan(row)] for row in history["eigenvalues"][...])
    return numbers | {
        "history": tuple(map(Step, stages, rows, history["size"][...].tolist())),
        "eigenvalues": file["eigenvalues"][...],
        "residuals": file["residuals"][...],
        "errors": file["errors"][...] if "errors" in file else None,
        "_rank": None if rank == _UNKNOWN_RANK else rank,
        "certified": bool(attrs["certified"]),
    }
