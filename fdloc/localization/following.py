"""The window of a function that moves.

Nothing travels faster than the elements' highest group velocity. So during a step, only what lies
within that reach of a cut face can feel it, and the error is at most twice that part's norm.
"""

import math
from collections.abc import Sequence

import numpy as np

from fdloc.model.fields import GridFields
from fdloc.model.lattice import Face, Lattice
from fdloc.model.windows import Window, volume
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import total
from fdloc.systems.stencil.element import modes
from fdloc.systems.stencil.system import StencilSystem

_SPEED = 0.65  # of the highest energy along an axis, times a cell's side: Q1 has 0.634, others less
_CUT = 1e-3  # of a negligible norm: what may be cut off, whose edge then radiates unnoticed
_SPARE = 0.1  # of the extent, on each side of a new window


def top_energies(lattice: Lattice) -> Array:
    """A bound for the kinetic energy along each axis."""
    highest = modes(lattice.element.degree)[0][-1] * lattice.medium.kinetic.most
    return highest / np.square(lattice.fine.spacing)


def longest_step(lattice: Lattice) -> float:
    """A time in which no more than a small part of the window is crossed."""
    steps = [math.inf]
    for n, faces, energy in zip(lattice.shape, lattice.faces, top_energies(lattice), strict=True):
        if Face.CUT in faces:
            cells = max((n << lattice.refinements) / (4 * lattice.box.dim + 4), 16)
            steps.append(cells / (_SPEED * energy))
    return min(steps)


def _reach(lattice: Lattice, step: float, share: float) -> Array:
    """The ε-cells along each axis, beyond which under a `share` of a function gets in a step."""
    cells = _SPEED * top_energies(lattice) * step
    # The front has Airy's tail, and the inverse of the mass matrix an exponential one.
    tails = 4 * np.cbrt(cells) - math.log(share) / math.log(2 * lattice.element.degree + 1.7)
    return np.minimum((cells + tails) / 2**lattice.refinements, lattice.box.cells)


def _extent(masses: Array, first: int, wraps: bool, share: float) -> range:
    """The cells from `first` on, less a `share` of the norm at each end."""
    turn = int(masses.argmin()) if wraps else 0
    masses, least = np.roll(masses, -turn), share**2 * masses.sum()
    low, high = (
        int(np.cumsum(each).searchsorted(least, "right")) for each in (masses, masses[::-1])
    )
    return range(first + turn + low, first + turn + max(len(masses) - high, low + 1))


def _fitted(lattice: Lattice, profiles: Sequence[Array], step: float, share: float) -> Window:
    window = []
    axes = zip(
        profiles, lattice.window, lattice.periodic, _reach(lattice, step, share), strict=True
    )
    for masses, cells, wraps, reach in axes:
        core, kept = (_extent(masses, cells.start, wraps, s) for s in (share, _CUT * share))
        margin = math.ceil(1.2 * reach + _SPARE * len(core))
        window.append(
            range(min(kept.start - 1, core.start - margin), max(kept.stop + 1, core.stop + margin))
        )
    return lattice.on(tuple(window)).window


def _add_profiles(profiles: list[Array], squares: Array, cells: Sequence[Array]) -> None:
    for axis, (profile, numbers) in enumerate(zip(profiles, cells, strict=True)):
        sums = squares.sum(axis=tuple(a for a in range(squares.ndim) if a != axis))
        profile += np.bincount(numbers.clip(0, len(profile) - 1), sums, len(profile))


def first_window(lattice: Lattice, parts: Sequence[GridFields], share: float) -> Window:
    """A window of the whole box that holds some functions."""
    profiles = [np.zeros(n) for n in lattice.shape]
    for nodes, values in (piece for each in parts for piece in each.pieces(0)):
        numbers = (np.arange(own.start, own.stop) for own in nodes)
        cells = [
            (k % n if n else k) // lattice.per_cell
            for k, n in zip(numbers, lattice.period, strict=True)
        ]
        _add_profiles(profiles, np.nan_to_num(values, nan=1, posinf=1, neginf=1) ** 2, cells)
    if not profiles[0].any():
        return lattice.window
    return _fitted(lattice, profiles, 0.0, share)


def next_window(system: StencilSystem, u: Block, step: float, share: float) -> Window:
    """A window whose faces are felt by no more than a `share` of the norm in the next step.

    That is the system's own, unless it is too small or far too large.
    """
    lattice, layout = system.lattice, system.layout
    if not any(Face.CUT in faces for faces in lattice.faces):
        return lattice.window
    squares = layout.view(np.einsum("ij,ij->j", u, u) * system.lumped_mass)[0]
    profiles = [np.zeros(n) for n in lattice.shape]
    _add_profiles(
        profiles, squares, [layout.numbers(a) // lattice.per_cell for a in range(system.dim)]
    )
    profiles = [total(system.comm, each) for each in profiles]
    fitted = _fitted(lattice, profiles, step, share)
    for masses, faces, reach in zip(
        profiles, lattice.faces, _reach(lattice, step, share), strict=True
    ):
        core = _extent(masses, 0, False, share)
        for face, room in zip(faces, (core.start, len(masses) - core.stop), strict=True):
            if face is Face.CUT and room < reach:
                return fitted
    return fitted if 2 * volume(fitted) < volume(lattice.window) else lattice.window
