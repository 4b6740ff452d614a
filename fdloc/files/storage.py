"""Results in HDF5. The manual's page on files defines the format."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from .. import __version__
from ..box import Box
from ..fields import Fields, GridFields, Patch
from ..mesh_fields import MeshFields
from ..parallel import on_first_rank, together
from ..potential import Potential, StoredFormula
from ..problem import Problem
from ..results import DescentStep, Eigenstates, GroundState, Result, Step
from .atomic import PathLike, commit, scratch_beside, writable

FORMAT_VERSION = 1

_GROUND_STATE = ("delta", "energy", "chemical_potential", "residual")
_DESCENT = ("energy", "chemical_potential", "residual")


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda number: number.item())


def _versions() -> dict[str, str]:
    found = {"fdloc": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy"):
        found[name] = next((each.version for each in metadata.distributions(name=name)), "unknown")
    return found


def save(result: Result, path: PathLike) -> None:
    """Write a result atomically. Collective."""
    problem, fields, comm = result.problem, result._fields, result.problem.comm
    target = on_first_rank(comm, lambda: writable(path))
    scratch = comm.bcast(scratch_beside(target))
    means = problem._cell_means()
    formula = problem._formula_text() if problem.cell_values is None else None
    try:
        if isinstance(fields, MeshFields):
            fields.checkpoint(scratch)
            _ = fields.gathered

        def write() -> None:
            with h5py.File(scratch, "a") as file:
                _write_problem(file, problem, fields, means, formula)
                _write_fields(file.create_group("states"), fields)
                _write_numbers(file, result)
            commit(scratch, target)

        on_first_rank(comm, write)
    finally:
        if comm.rank == 0:
            scratch.unlink(missing_ok=True)


def _write_problem(
    file: h5py.File, problem: Problem, fields: Fields, means: Any, formula: str | None
) -> None:
    group, box = file.create_group("problem"), problem._tiling
    group.attrs.update(
        cells=box.cells,
        lengths=box.lengths,
        origin=box.origin,
        refinements=(fields.grid.cells[0] // box.cells[0]).bit_length() - 1,
        boundary=problem.boundary,
    )
    potential = group.create_dataset(
        "potential", data=means, compression="gzip", compression_opts=1
    )
    potential.attrs["source"] = _json(problem._source)
    if formula is not None:
        group["formula"] = formula


def _write_fields(group: h5py.Group, fields: Fields) -> None:
    if isinstance(fields, MeshFields):
        group["points"], group["cells"], group["values"] = fields.gathered
        return
    group["coefficients"] = fields.coefficients
    for number, patch in enumerate(fields.patches):
        group.create_dataset(f"patches/{number}", data=patch.values).attrs["start"] = patch.start


def _write_numbers(file: h5py.File, result: Result) -> None:
    file.attrs.update(
        format="fdloc",
        format_version=FORMAT_VERSION,
        method=result.method,
        route=result.route,
        converged=result.converged,
        parameters=_json(dict(result.parameters)),
        versions=_json(_versions()),
    )
    assert isinstance(result, Eigenstates | GroundState)
    history = file.create_group("history")
    history["stage"] = np.array([step.stage for step in result.history], h5py.string_dtype())
    if isinstance(result, GroundState):
        file.attrs["kind"] = "ground state"
        for name in _GROUND_STATE:
            file[name] = getattr(result, name)
        for name in _DESCENT:
            history[name] = np.array([getattr(step, name) for step in result.history], float)
        return
    file.attrs.update(kind="eigenstates", certified=result.certified)
    file["eigenvalues"], file["residuals"] = result.eigenvalues, result.residuals
    table = np.full((len(result.history), len(result)), np.nan)
    for row, step in zip(table, result.history, strict=True):
        row[: len(step.eigenvalues)] = step.eigenvalues
    history["eigenvalues"] = table
    history["size"] = np.array([step.size for step in result.history], int)


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Eigenstates | GroundState:
    """A result that ``save`` wrote, on any number of ranks. Collective."""
    name = Path(os.path.expanduser(path))
    with together(comm):
        if not name.is_file():
            raise FileNotFoundError(f"cannot load {path}: there is no such file")
        try:
            with h5py.File(name, "r") as file:
                _check_format(file)
                potential, settings = _read_problem(file["problem"])
                kind, numbers = _read_numbers(file)
                states = file["states"]
                on_mesh = len(states["values"]) if "values" in states else 0
                stored = None if on_mesh else _read_patches(states)
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(f"cannot load {path} as an fdloc result: {error}") from error
    fields: Fields
    grid = settings["domain"].refined(settings["refinements"])
    if stored is None:
        fields = MeshFields.restored(name, on_mesh, grid, comm)
        problem = Problem(potential, 0, domain=fields.functions[0].function_space().mesh())
        problem._tiling = settings["domain"]  # the cells of the stored picture
    else:
        problem = Problem(potential, comm=comm, **settings)
        fields = GridFields(grid, problem.boundary == "periodic", *stored)
    return kind(problem=problem, _fields=fields, **numbers)


def _check_format(file: h5py.File) -> None:
    if file.attrs.get("format") != "fdloc":
        raise ValueError("fdloc did not write it")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this fdloc reads up to {FORMAT_VERSION}; "
            "upgrade fdloc"
        )


def _read_problem(group: h5py.Group) -> tuple[Any, dict[str, Any]]:
    attrs, values = group.attrs, group["potential"][...]
    box = Box(attrs["cells"], attrs["lengths"], attrs["origin"])
    source = json.loads(group["potential"].attrs["source"])
    settings = {
        "domain": box,
        "refinements": int(attrs["refinements"]),
        "boundary": attrs["boundary"],
    }
    if "formula" in group:
        return StoredFormula(group["formula"].asstr()[()], values, source), settings
    potential = Potential(values, box.lengths, box.origin)
    potential.source = source
    return potential, settings


def _read_patches(group: h5py.Group) -> tuple[tuple[Patch, ...], Any]:
    stored = (group[f"patches/{number}"] for number in range(len(group["patches"])))
    patches = tuple(Patch(tuple(each.attrs["start"].tolist()), each[...]) for each in stored)
    return patches, group["coefficients"][...]


def _read_numbers(file: h5py.File) -> tuple[Any, dict[str, Any]]:
    attrs, history = file.attrs, file["history"]
    stages = history["stage"].asstr()[...].tolist()
    numbers = {
        "method": attrs["method"],
        "route": attrs["route"],
        "converged": bool(attrs["converged"]),
        "parameters": json.loads(attrs["parameters"]),
    }
    if attrs["kind"] == "ground state":
        steps = map(DescentStep, stages, *(history[name][...].tolist() for name in _DESCENT))
        numbers |= {name: float(file[name][()]) for name in _GROUND_STATE}
        return GroundState, numbers | {"history": tuple(steps)}
    rows = (row[~np.isnan(row)] for row in history["eigenvalues"][...])
    return Eigenstates, numbers | {
        "history": tuple(map(Step, stages, rows, history["size"][...].tolist())),
        "eigenvalues": file["eigenvalues"][...],
        "residuals": file["residuals"][...],
        "certified": bool(attrs["certified"]),
    }
