"""The problem that the flags describe, and the checks on flags and on the paths of outputs."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import fdloc
from fdloc.coefficients.potential import Potential, PotentialSum, as_sum
from fdloc.geometry.box import Box
from fdloc.io.readers.contents import Contents
from fdloc.io.readers.files import as_potential, read_contents, spanned_box
from fdloc.io.readers.placement import covers, region, same_region
from fdloc.problem.gallery import FAMILIES
from fdloc.problem.problem import Problem
from fdloc.runtime import checks
from fdloc.runtime.atomic import PICTURE_SUFFIXES, writable
from fdloc.runtime.parallel import on_first_rank, together

PROBLEM_OPTIONS = ("refinements", "degree", "boundary", "anisotropy", "backend")
"""The flags that go to `Problem` as they are."""

_FILE_OPTIONS = ("key", "decimal", "layout")
_SPECKLE_OPTIONS = ("correlation_length", "mean", "smooth", "cells")
_FAMILY_OPTIONS = ("alpha", "beta", *_SPECKLE_OPTIONS, "period")
_DRAW_OPTIONS = ("potential", "dim", "level", "seed", *_FAMILY_OPTIONS)
_DEFAULT_LEVELS = {1: 10, 2: 7, 3: 5}  # by dimension
_NOT_HDF5 = (".csv", ".json", ".npy", ".npz", ".pvd", ".txt", ".vti", ".vtk", ".vtu")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The named flags that have a value, with their values."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def refuse(arguments: Namespace, names: Sequence[str], reason: str) -> None:
    """Raise an error that gives the reason, if any of the named flags has a value."""
    for name in given(arguments, *names):
        raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _place(arguments: Namespace) -> dict[str, Any]:
    """--lengths and --origin as arguments of a `Box`."""
    return _per_axis(arguments, "lengths", "origin")


def _per_axis(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The given flags that take a number for each axis. A single number serves all axes."""
    lists = given(arguments, *names)
    return {name: each[0] if len(each) == 1 else each for name, each in lists.items()}


def coefficients_of(arguments: Namespace, box: Box | None = None) -> dict[str, Any]:
    """a and ρ, where they are given. A file without coordinates covers the potential's box."""
    found: dict[str, Any] = {}
    files = {}
    for name in ("diffusion", "weight"):
        options = given(
            arguments, *(f"{name}_{each}" for each in (*_FILE_OPTIONS, "interpolation"))
        )
        text = getattr(arguments, name)
        try:
            found[name] = float(1 if text is None else text)
        except ValueError:
            options = {key.removeprefix(f"{name}_"): value for key, value in options.items()}
            options["interpolation"] = _interpolation(arguments, name)
            files[name] = read_contents(text, **options)
        else:
            refuse(arguments, [*options], f"needs --{name} FILE")
    if not files and getattr(arguments, "file", None) is None:
        refuse(arguments, ("interpolation",), "needs a FILE; for a speckle, take --smooth")

    placed = {name: contents for name, contents in files.items() if contents.middles}
    if box is None and placed and not hasattr(arguments, "file"):  # an ensemble draws its V
        dim = next(iter(placed.values())).values.ndim
        box = as_sum(potential_of(arguments)).box or Box((1,) * dim, **_place(arguments))
    _refuse_stretching(arguments, placed, box)

    place = _place(arguments) if box is None else {"lengths": box.lengths, "origin": box.origin}
    # Without a potential, the first file with coordinates gives the box of both.
    for name, contents in (placed | files).items():
        found[name] = as_potential(
            contents,
            getattr(arguments, name),
            key=getattr(arguments, f"{name}_key"),
            layout=getattr(arguments, f"{name}_layout"),
            interpolation=_interpolation(arguments, name),
            **place,
        )
        place = {"lengths": found[name].box.lengths, "origin": found[name].box.origin}
    return found


def _interpolation(arguments: Namespace, name: str) -> str | None:
    """How the file of a or ρ is interpolated: as its own flag says, or else as all files are."""
    chosen = getattr(arguments, f"{name}_interpolation") or arguments.interpolation
    return None if chosen == "none" else chosen


def _refuse_stretching(arguments: Namespace, files: dict[str, Contents], box: Box | None) -> None:
    """Refuse a coefficient whose coordinates span another region than the potential does."""
    if not files:
        return
    owner = "the potential"
    if box is None:
        name, first = next(iter(files.items()))
        path = getattr(arguments, name)
        owner = f"--{name} {path}"
        asked = Box(first.values.shape, **_place(arguments)) if arguments.lengths else None
        box = spanned_box(first, path, _interpolation(arguments, name), asked)
    elif getattr(arguments, "file", None) is not None and _place(arguments):
        # --lengths and --origin move all files alike, so their own coordinates must agree.
        options = _file_options(arguments) | given(arguments, "lazy")
        contents = read_contents(arguments.file, **options)
        box = spanned_box(contents, arguments.file, arguments.interpolation, box)
    for name, contents in files.items():
        path = getattr(arguments, name)
        interpolation = _interpolation(arguments, name)
        own = spanned_box(contents, path, interpolation, box)
        if not (covers(contents, box) if interpolation is None else same_region(own, box)):
            raise ValueError(
                f"the coordinates of --{name} {path} span {region(own)}, but {owner} lies on "
                f"{region(box)}; give both the same box, with --lengths and --origin if the "
                "potential has no coordinates"
            )


def _file_options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, *_FILE_OPTIONS, "interpolation")


def potential_of(arguments: Namespace, seed: int | None = None) -> Potential | PotentialSum:
    """V, from a file or a family. A `seed` takes the place of --seed."""
    potential: Any
    if getattr(arguments, "file", None) is None:
        potential = _drawn(arguments, seed)
    else:
        reason = "is for built-in potentials; scale a file with --range or --scale"
        refuse(arguments, _DRAW_OPTIONS, reason)
        options = _file_options(arguments) | _place(arguments) | given(arguments, "lazy")
        potential = fdloc.read_potential(arguments.file, **options)
    if getattr(arguments, "range", None):
        potential = potential.scaled(*arguments.range)
    return potential if arguments.scale is None else potential * arguments.scale


def _drawn(arguments: Namespace, seed: int | None) -> Potential | PotentialSum:
    """A draw from the family that --potential names."""
    family = arguments.potential or "uniform"
    refuse(arguments, _FILE_OPTIONS, "needs a FILE")
    if family != "speckle":
        refuse(arguments, _SPECKLE_OPTIONS, "needs --potential speckle")
    if family not in ("periodic", "quasiperiodic"):
        refuse(arguments, ("period",), "needs --potential periodic or quasiperiodic")
    if family in ("quasiperiodic", "bumps"):
        refuse(arguments, ("range",), "needs cell values; give a formula --alpha and --beta")

    options = given(arguments, *_FAMILY_OPTIONS, "lazy")
    options |= _per_axis(arguments, "lengths", "origin", "correlation_length", "cells")
    if family == "periodic" and "period" in options:
        if not options["period"].is_integer():
            raise ValueError(
                "--period of a periodic potential must be a whole number of cells, "
                f"got {options['period']:g}"
            )
        options["period"] = int(options["period"])
    dim = 2 if arguments.dim is None else checks.integer("dim", arguments.dim, 1, 3)
    level = arguments.level
    if arguments.cells is not None:
        refuse(arguments, ("level",), "and --cells both count the cells; give one of them")
    elif level is None:
        level = _DEFAULT_LEVELS[dim]
    if seed is None:
        seed = arguments.seed or 0
    return FAMILIES[family](dim, level, seed=seed, **options)


def check_outputs(arguments: Namespace, vtk: Sequence[str] = (".vti",)) -> None:
    """Refuse a bad output path before any work is done."""
    suffixes = {"output": None, "vtk": vtk, "plot": PICTURE_SUFFIXES}

    def check() -> None:
        for path in given(arguments, "output").values():
            if Path(path).suffix.lower() in {*_NOT_HDF5, *PICTURE_SUFFIXES}:
                raise ValueError(
                    f"--output writes HDF5, which {path} does not suggest; end its name in .h5, or "
                    "use --plot, --vtk or --json"
                )
        paths = [
            writable(path, suffixes[name]) for name, path in given(arguments, *suffixes).items()
        ]
        inputs = given(arguments, "file", "diffusion", "weight", "initial", "state").values()
        paths += {Path(os.path.realpath(path)) for path in inputs}
        for path in paths:
            if paths.count(path) > 1:
                raise ValueError(f"{path} is named twice, and would be overwritten")

    on_first_rank(MPI.COMM_WORLD, check)


def problem_of(arguments: Namespace, vtk: str = ".vti") -> Problem:
    """The problem, once the outputs are known to be writable. `vtk` is the suffix for --vtk."""
    check_outputs(arguments, [vtk])
    with together(MPI.COMM_WORLD):
        potential: Any = None
        if given(arguments, "file", *_FILE_OPTIONS, "range", "scale", *_DRAW_OPTIONS):
            potential = potential_of(arguments)
        others = coefficients_of(arguments, None if potential is None else as_sum(potential).box)
        if potential is None:  # with a file for a or ρ alone, V is zero
            files = any(isinstance(each, Potential) for each in others.values())
            potential = 0 if files else potential_of(arguments)
    return Problem(potential, **given(arguments, *PROBLEM_OPTIONS), **others)
