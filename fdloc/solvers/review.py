"""What can only be judged once the states are known: the scale of `tol`, and the quadrature."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fdloc import margins
from fdloc.coefficients.scale import Scale
from fdloc.coefficients.walls import place
from fdloc.fields.observables import kinetic_energy
from fdloc.fields.protocol import Fields
from fdloc.operators.discretization import Discretization, Posed, PotentialMeans
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import together

logger = logging.getLogger(__name__)


class Found(Protocol):
    """Normalized functions with their energies λ."""

    @property
    def values(self) -> Array: ...

    @property
    def fields(self) -> Fields: ...

    @property
    def converged(self) -> bool: ...


F = TypeVar("F", bound=Found)


def with_true_scale(discretization: Discretization, solve: Callable[[Scale], F]) -> tuple[F, Scale]:
    """Solve, and solve again if the scale of `tol` has turned out too large.

    The scale may not exceed |λ| plus the state's kinetic energy, which is only guessed beforehand.
    The scale that held comes with the solution.
    """
    scale = discretization.scale
    while True:
        found = solve(scale)
        if not found.converged:
            return found, scale
        too_low = _kinetic_energies_below(discretization, found, scale)
        if not len(too_low):
            return found, scale
        scale = replace(scale, kinetic=0.5 * float(too_low.min()))


def _kinetic_energies_below(discretization: Discretization, found: Found, scale: Scale) -> Array:
    """The kinetic energies of those states whose scale exceeds |λ| by more. Equal on all ranks."""
    comm = discretization.comm
    if not len(found.fields):  # states that were dropped have been reviewed before
        return np.empty(0)
    excess = comm.bcast(scale(found.values) - np.maximum(np.abs(found.values), scale.least))
    doubtful = np.flatnonzero(excess > 0)
    integrals = [kinetic_energy(discretization.domain, found.fields, k) for k in doubtful.tolist()]
    kinetic = discretization.diffusion.least * np.array(integrals)
    return comm.bcast(kinetic[kinetic < 0.999 * excess[doubtful]])


def too_high(discretization: Posed, energy: float, tol: float) -> str | None:
    """Why a finite wall is not hard enough for states up to an energy, if so. Collective."""
    height = float(energy - max(discretization.scale.floor, 0)) * discretization.weight.most
    needed = discretization.comm.bcast(height / max(tol, 1e-12))
    wall = discretization.softest_wall(needed)
    if wall < needed:
        return f"the states reach too high for V = {wall:.3g} to count as a hard wall; write +inf"
    return None


class _Change(NamedTuple):
    """What a finer quadrature does to one state.

    Attributes
    ----------
    energy
        The change in ∫Vu².
    attraction, finer_attraction
        ∫(λ − V)₊u², by the problem's rule and by the finer one.
    largest, middle
        The largest change in one cell, and the middle of that cell.
    """

    energy: float
    attraction: float
    finer_attraction: float
    largest: float
    middle: tuple[float, ...]


def flaw(discretization: Posed, found: Found, scale: Scale, tol: float) -> str | None:
    """Why some states must not be trusted, if so. Lesser doubts are logged as warnings."""
    if not len(found.fields):
        return None
    reason = too_high(discretization, found.values[-1], tol)
    if reason is not None or not discretization.problem.terms.potential.formulas:
        return reason
    changes = _quadrature_changes(discretization, found)
    if not changes:
        return None
    sizes = scale(found.values)
    shares = np.abs([each.energy for each in changes]) / sizes
    attraction = np.array([each.attraction for each in changes])
    lost = attraction - [each.finer_attraction for each in changes]
    # A state that owes much of its binding to the quadrature may not exist at all.
    spurious = lost > margins.SPURIOUS * np.maximum(attraction, sizes / 2)
    k = int((spurious if spurious.any() else shares).argmax())
    message = (
        f"the quadrature does not resolve the potential near {place(changes[k].middle)}: a finer "
        f"rule changes the energy {found.values[k]:.6g} of state {k + 1} by about "
        f"{changes[k].energy:.2g}; refine, smooth the formula there, or move its singularity to a "
        "corner of the cells"
    )
    if spurious.any():
        return message
    if shares[k] > margins.UNRESOLVED and discretization.comm.rank == 0:
        logger.warning(message)
    return None


def _quadrature_changes(discretization: Posed, found: Found) -> list[_Change]:
    """What a finer quadrature of V does to each state. Collective."""
    with together(discretization.comm) as by_rank:
        states = zip(discretization.potential_means(found.fields), found.values, strict=False)
        own = [_change(discretization, cells, value) for cells, value in states]
        if own:
            by_rank.append(own)
    return [_summed(parts) for parts in zip(*by_rank, strict=True)]


def _summed(parts: Sequence[_Change]) -> _Change:
    """One state's change, from those on the cells of each rank."""
    return max(parts, key=lambda part: (part.largest, part.middle))._replace(
        energy=sum(part.energy for part in parts),
        attraction=sum(part.attraction for part in parts),
        finer_attraction=sum(part.finer_attraction for part in parts),
    )


def _change(discretization: Posed, cells: PotentialMeans, eigenvalue: float) -> _Change:
    """What a finer quadrature does to one state on some cells."""
    weighted_energy = eigenvalue * discretization.weight.usual
    # A state avoids a high cell, so that no wall weighs more than the kinetic energy can.
    confinement = discretization.diffusion.usual * cells.volumes ** (-2 / discretization.domain.dim)
    ceiling = weighted_energy + confinement
    rule = np.fmin(cells.rule, ceiling)
    finer = np.fmin(cells.finer, ceiling)
    changes = np.nan_to_num(cells.masses * (finer - rule), neginf=0)
    worst = np.argsort(np.abs(changes))[-1:]  # which is empty on a rank without cells
    return _Change(
        energy=float(changes.sum()),
        attraction=float(cells.masses @ np.maximum(weighted_energy - rule, 0)),
        finer_attraction=float(cells.masses @ np.maximum(weighted_energy - finer, 0)),
        largest=float(np.abs(changes[worst]).sum()),
        middle=tuple(cells.middles[worst].ravel()),
    )
