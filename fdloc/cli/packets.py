"""The wave packets, plane waves, times and energies that the flags describe."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fdloc
from fdloc.cli.inputs import refuse
from fdloc.problem.problem import Problem, resolved
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import together
from fdloc.solvers.dynamics.density import checked_energies
from fdloc.solvers.dynamics.packet import norm_on_mesh

GAUSSIAN_OPTIONS = ("width", "centre", "momentum")

_MOST_ENERGIES = 10**5  # that --between makes
_NORM_DEGREE = 8  # of the elements that stand for the continuum in a norm


def initial_of(arguments: Namespace, problem: Problem) -> Any:
    """The start of an evolution: the file of --initial, or else a Gaussian of norm 1."""
    if arguments.initial is not None:
        refuse(arguments, GAUSSIAN_OPTIONS, "does not go with --initial")
        return _read(arguments.initial, problem)
    box = problem.domain.tiling
    momentum = _vector("--momentum", arguments.momentum or 0, box.dim)
    centre = _vector("--centre", arguments.centre or _middle(problem), box.dim)
    width = 2 * max(box.spacing) if arguments.width is None else arguments.width
    if checks.real("--width", width) <= 0:
        raise ValueError(f"--width must be positive, got {width:g}")

    def gaussian(offset: Any) -> Any:
        import ufl

        height = (2 * np.pi * width**2) ** (-box.dim / 4)
        return height * ufl.exp(-ufl.dot(offset, offset) / (4 * width**2))

    name = "the Gaussian of --width and --momentum"
    if arguments.continuum:
        return _in_continuum(problem, gaussian, centre, momentum, name)
    return _normalized(problem, _wave(gaussian, centre, momentum), name)


def state_of(arguments: Namespace, problem: Problem) -> Any:
    """The state of a spectral density: the file of --state, a plane wave of norm 1, or None."""
    if arguments.state is not None:
        refuse(arguments, ("wave",), "does not go with --state")
        return _read(arguments.state, problem)
    if arguments.wave is None:
        return None
    box = problem.domain.tiling
    wave_vector = _vector("--wave", arguments.wave, box.dim)
    centre = _vector("--centre", getattr(arguments, "centre", None) or _middle(problem), box.dim)
    height = float(np.prod(box.lengths)) ** -0.5
    if arguments.continuum:
        return _in_continuum(problem, lambda _: height, centre, wave_vector, "--wave")
    return _normalized(problem, _wave(lambda _: height, centre, wave_vector), "--wave")


def times_of(arguments: Namespace) -> Any:
    """The times of --times or --until, or None if neither is given."""
    if arguments.until is None:
        refuse(arguments, ("frames",), "needs --until")
        return arguments.times
    frames = checks.integer("--frames", 10 if arguments.frames is None else arguments.frames, 1)
    return np.linspace(0, checks.real("--until", arguments.until, 0), frames + 1)


def energies_of(arguments: Namespace) -> Any:
    """The energies of --energies or --between, or None if neither is given."""
    if arguments.between is None:
        return arguments.energies
    (low, high), resolution = checked_energies(arguments.between, arguments.resolution)
    steps = min(round(2 * abs(high - low) / resolution), _MOST_ENERGIES)
    return np.linspace(low, high, steps + 2)


def _read(path: str, problem: Problem) -> Any:
    """An array from a .npy file, or else a saved result."""
    if Path(path).suffix.lower() != ".npy":
        return fdloc.load(path, problem.comm)
    with together(problem.comm):
        values = np.load(path, allow_pickle=False)
    return values


def _middle(problem: Problem) -> Array:
    box = problem.domain.tiling
    return box.origin + np.divide(box.lengths, 2)


def _vector(flag: str, entries: Any, dim: int) -> Array:
    if np.size(entries) not in (1, dim):
        raise ValueError(f"{flag} needs one number, or one for each of the {dim} axes")
    return np.broadcast_to(checks.reals(flag, entries), dim)


def _wave(envelope: Any, centre: Array, wave_vector: Array) -> list[Any]:
    """Formulas for the real and the imaginary part of envelope(x − c)·exp(ik·(x − c))."""
    import ufl

    def part(x: Any, oscillation: Any) -> Any:
        offset = x - ufl.as_vector(centre.tolist())
        phase = ufl.dot(ufl.as_vector(wave_vector.tolist()), offset)
        return envelope(offset) * oscillation(phase)

    if not wave_vector.any():
        return [lambda x: part(x, ufl.cos), 0]
    return [lambda x: part(x, ufl.cos), lambda x: part(x, ufl.sin)]


def _in_continuum(
    problem: Problem, envelope: Any, centre: Array, wave_vector: Array, name: str
) -> list[Any]:
    """A `_wave` of norm 1 on any fine mesh. The envelope has ∫|u|² = 1 on a box without walls."""
    weight = problem.terms.weight.constant
    cells = problem.terms.potential.given.cells
    has_walls = cells is not None and cells.values.max() == np.inf
    if weight is not None and problem.box is not None and not has_walls:
        norm = weight**0.5
    else:
        # The oscillation leaves the norm as it is, though not that of an interpolant.
        finer = resolved(problem, _NORM_DEGREE, 0 if problem.box else problem.refinements)
        norm = norm_on_mesh(finer, _wave(envelope, centre, np.zeros_like(wave_vector)), name)
    return _wave(lambda offset: envelope(offset) / norm, centre, wave_vector)


def _normalized(problem: Problem, parts: list[Any], name: str) -> list[Any]:
    """A function's parts, scaled to norm 1 on the mesh. Errors call the function `name`."""
    norm = norm_on_mesh(problem, parts, name)
    return [(lambda x, part=part: part(x) / norm) if part else 0 for part in parts]
