"""What can only be judged once the states are known: the scale of `tol`, and the quadrature."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fdloc import margins
from fdloc.model.element import basis, in_cells
from fdloc.model.fields import Fields, GridFields
from fdloc.model.lattice import Lattice
from fdloc.model.scale import Scale
from fdloc.model.walls import place
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank, total
from fdloc.systems.snapshot import Snapshot

logger = logging.getLogger(__name__)

_SUSPECTS = 1024  # cells under each state that get the finer quadrature on a box


class Found(Protocol):
    """Normalized functions with their energies λ."""

    @property
    def values(self) -> Array: ...

    @property
    def fields(self) -> Fields: ...

    @property
    def converged(self) -> bool: ...


F = TypeVar("F", bound=Found)


def with_true_scale(snapshot: Snapshot, solve: Callable[[Scale], F]) -> tuple[F, Scale]:
    """Solve, and again if the scale has turned out above |λ| plus a state's kinetic energy."""
    scale = snapshot.scale
    while (found := solve(scale)).converged:
        excess = scale(found.values) - np.maximum(np.abs(found.values), scale.least)
        doubtful = np.flatnonzero(excess > 0).tolist()
        kinetic = np.array([_kinetic_energy(found.fields, k) for k in doubtful])
        kinetic *= snapshot.diffusion.least
        short = snapshot.comm.bcast(kinetic[kinetic < 0.999 * excess[doubtful]])
        if not len(short):
            break
        scale = replace(scale, kinetic=0.5 * float(short.min()))
    return found, scale


def _main_part(fields: GridFields, k: int) -> tuple[list[range], Array]:
    """The cells where most of function k lies, and its values on their equispaced points."""
    patch, degree = (
        max(fields.terms(k), key=lambda term: float(term[1] @ term[1]))[0],
        fields.degree,
    )
    cells = fields.cells_under(patch, degree)
    u = fields.on(k, [range(each.start * degree, each.stop * degree + 1) for each in cells])
    if degree > 2:
        u = in_cells(u, basis(degree, np.linspace(0, 1, degree + 1)), closed=True)
    return cells, u


def _kinetic_energy(fields: Fields, k: int) -> float:
    """∫|∇u|², or on a box its greater part."""
    if not isinstance(fields, GridFields):
        from fdloc.runtime.backend import fd

        return float(fd.assemble(fd.grad(fields.functions[k]) ** 2 * fd.dx))
    u, energy = _main_part(fields, k)[1], 0.0
    for axis, side in enumerate(fields.raster.spacing):
        slopes = np.diff(u, axis=axis) / side
        for other in set(range(u.ndim)) - {axis}:  # the slope at the middle bounds its mean square
            slopes = _between(slopes, other)
        energy += float(np.vdot(slopes, slopes))
    return energy * math.prod(fields.raster.spacing)


def _between(values: Array, axis: int) -> Array:
    line = values.swapaxes(0, axis)
    return ((line[:-1] + line[1:]) / 2).swapaxes(0, axis)


class _Cells(NamedTuple):
    """Some cells, a state's mass on them, and V's mean by the problem's rule and a finer one."""

    middles: Array
    volumes: Array | float
    rule: Array
    finer: Array
    masses: Array


def too_high(snapshot: Snapshot, energy: float, tol: float) -> str | None:
    """Why a finite wall is not hard enough for states up to an energy, if so."""
    wall = np.inf if snapshot.lattice is None else snapshot.lattice.medium.potential.softest_wall
    if (energy - max(snapshot.scale.floor, 0)) * snapshot.weight.most > max(tol, 1e-12) * wall:
        return f"the states reach too high for V = {wall:.3g} to count as a hard wall; write +inf"
    return None


def flaw(snapshot: Snapshot, found: Found, scale: Scale, tol: float) -> str | None:
    """Why some states must not be trusted, if so. Lesser doubts are logged as warnings."""
    lattice, comm = snapshot.lattice, snapshot.comm
    if not len(found.values):
        return None
    if reason := too_high(snapshot, found.values[-1], tol):
        return reason
    if not snapshot.model.potential.formulas:
        return None
    if lattice is None:
        changes = _changes(snapshot, _mesh_cells(snapshot, found.fields), found.values)
        sums = total(comm, [each[:3] for each in changes])
        ranks = comm.allgather([each[3:] for each in changes])
        places = [max(each)[1] for each in zip(*ranks, strict=True)]
    else:
        assert isinstance(fields := found.fields, GridFields)
        changes = on_first_rank(
            comm, lambda: _changes(snapshot, _box_cells(lattice, fields), found.values)
        )
        sums, places = np.array([each[:3] for each in changes]), [each[4] for each in changes]
    (change, attraction, left), size = sums.T, scale(found.values)
    shares = change / size
    spurious = attraction - left > margins.SPURIOUS * np.maximum(attraction, size / 2)
    k = int((spurious if spurious.any() else np.abs(shares)).argmax())
    message = (
        f"the quadrature does not resolve the potential near {place(places[k])}: a finer rule "
        f"changes the energy {found.values[k]:.6g} of state {k + 1} by about {change[k]:.2g}; "
        "refine, smooth the formula there, or move its singularity to a corner of the cells"
    )
    if not spurious.any() and abs(shares[k]) > margins.UNRESOLVED and comm.rank == 0:
        logger.warning(message)
    return message if spurious.any() else None


def _changes(
    snapshot: Snapshot, states: Iterator[_Cells], values: Array
) -> list[tuple[float, float, float, float, tuple[float, ...]]]:
    """For each state: the change, ∫(λ − V)₊u² by both rules, the largest change and its place."""
    result = []
    for cells, value in zip(states, values * snapshot.weight.usual, strict=True):
        # A state avoids a high cell, so that no wall weighs more than the kinetic energy can.
        high = value + snapshot.diffusion.usual * cells.volumes ** (-2 / cells.middles.shape[1])
        rule, finer = np.fmin(cells.rule, high), np.fmin(cells.finer, high)
        changes = np.nan_to_num(cells.masses * (finer - rule), neginf=0)
        worst = np.argsort(np.abs(changes))[-1:]
        before, after = (float(cells.masses @ np.maximum(value - v, 0)) for v in (rule, finer))
        largest, where = float(np.abs(changes[worst]).sum()), tuple(cells.middles[worst].ravel())
        result.append((float(changes.sum()), before, after, largest, where))
    return result


def _mesh_cells(snapshot: Snapshot, fields: Fields) -> Iterator[_Cells]:
    discrete = snapshot.model.discrete
    means = discrete.two_means()
    return (_Cells(*means, discrete.masses(each)) for each in discrete.functions(fields))


def _box_cells(lattice: Lattice, fields: GridFields) -> Iterator[_Cells]:
    """For each state, the cells where its mass times the spread of V is largest."""
    potential, grid, r = lattice.medium.potential, fields.grid, lattice.refinements
    volume = math.prod(grid.spacing)
    for k in range(len(fields)):
        window, u = _main_part(fields, k)
        masses = in_cells(
            u**2 * volume, np.r_[0.5, [1] * (fields.degree - 1), 0.5][None] / fields.degree
        )
        numbers = [np.array(own) % n for own, n in zip(window, grid.cells, strict=True)]
        coarse = np.ix_(*(each >> r for each in numbers))
        with np.errstate(invalid="ignore"):
            spread = np.fmin(potential.typical[coarse] - potential.lower[coarse], 1e100)
        most = min(_SUSPECTS, masses.size)
        flat = np.argpartition((masses * spread).ravel(), -most)[-most:]
        within = np.unravel_index(flat, masses.shape)
        cells = np.transpose([each[i] for each, i in zip(numbers, within, strict=True)])
        middles = grid.origin + (cells + 0.5) * grid.spacing
        rule, finer = (potential.means(cells, splits) for splits in (0, 1))
        yield _Cells(middles, volume, rule, finer, masses[within])
