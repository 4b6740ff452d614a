"""The decay of the Green's function along a strip or a bar.

A − E·M is block tridiagonal in the layers of nodes across the axis. Eliminating one layer of cells
after another carries a source from the first layer along, and the source falls like the Green's
function between the ends: by the least Lyapunov exponent. No coupling between layers is inverted,
as a transfer matrix would need, so the couplings may be singular and hard walls may narrow the way.
"""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdloc.operators.stencil.windows import StencilSubdomain
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load

_ENTRIES = 2**18  # of the matrices on one window
_FEWEST_LAYERS = 4  # of ε-cells in a window, beside one more at each end
_WIDE = 96  # unknowns in a layer of cells, from which LAPACK's blocks beat the kernel's loops
_LARGEST_FACTOR = 2.0**33  # beyond which a layer is left to the kernel, which mends small pivots
_SIGNATURES = {
    "advance": "lllpppppdpppp",
    "load_front": "llpppppdppp",
    "eliminate": "pllp",
    "keep_front": "llppp",
}


class _Layers(NamedTuple):
    """The entries of A and M by layers of fine cells, with their places among a layer's nodes.

    The entries among the nodes between two layers belong to the later one.
    """

    starts: Array
    rows: Array
    columns: Array
    stiffness: Array
    mass: Array


@cache
def _library() -> Any:
    return load(Path(__file__).with_name("strip.c"), _SIGNATURES, np.float64)


def decay(
    whole: StencilSubdomain, axis: int, energies: Array, marks: Array, averaged: int
) -> Array:
    """The logarithm of the source's size after some numbers of fine cells, for each energy.

    Each is the mean over the last `averaged` cells, which evens out the resonances of the part that
    has been eliminated. Hard walls that block the way give −inf. The axis must have free ends.
    """
    degree = whole.element.degree
    width = whole.unknowns // len(whole.nodes[axis])
    size = (degree + 1) * width
    what = f"a cross-section of {width:,} unknowns at {len(energies):,} energies"
    memory.require(8 * (size**2 + len(energies) * width**2), what, "take a thinner strip")
    carried = np.zeros((len(energies), width, width + 1))
    # A source of one sign is close to the slowest mode, and the noise breaks any symmetry.
    carried[:, :, width] = np.random.default_rng(0).uniform(0.5, 1.5, width)

    cells = whole.window[axis]
    step = max(_ENTRIES // (width * whole.per_cell * whole.element.couplings), _FEWEST_LAYERS)
    reached = np.zeros(len(energies))
    sums = np.zeros((len(energies), len(marks)))
    for first in range(0, len(cells), step):
        layers = _layers(whole, axis, cells[first : first + step], width)
        passed = (first << whole.refinements) + np.arange(1, len(layers.starts))
        next_mark = marks.searchsorted(passed)
        noted = marks[next_mark] - passed < averaged
        for k, energy in enumerate(energies.tolist()):
            norms = _advance(layers, degree, energy, carried[k])
            with np.errstate(divide="ignore"):
                logarithms = reached[k] + np.cumsum(np.log(norms))
            reached[k] = logarithms[-1]
            sums[k] += np.bincount(next_mark[noted], logarithms[noted], len(marks))
        if np.isinf(reached).all():
            return np.full_like(sums, -np.inf)
    return sums / averaged


def _advance(layers: _Layers, degree: int, energy: float, carried: Array) -> Array:
    """Eliminate some layers in turn, which updates `carried`. Gives the source's factor in each."""
    kernels = _library()
    width = len(carried)
    inner = degree * width
    front = np.empty((inner + width, inner + width + 1))
    scales = np.empty(len(front))
    norms = np.empty(len(layers.starts) - 1)
    entries = [each.ctypes.data for each in layers[1:]]
    work = [address(each) for each in (carried, front, scales)]
    if inner < _WIDE:
        starts = address(layers.starts)
        kernels.advance(len(norms), width, degree, starts, *entries, energy, *work, address(norms))
        return norms
    for layer in range(len(norms)):
        kernels.load_front(width, degree, address(layers.starts[layer:]), *entries, energy, *work)
        if not _eliminated_by_lapack(front, inner):
            kernels.eliminate(address(front), inner, len(front), address(scales))
        kernels.keep_front(width, degree, address(front), address(carried), address(norms[layer:]))
    return norms


def _eliminated_by_lapack(front: Array, inner: int) -> bool:
    """Eliminate a front's first unknowns in place, unless their block is all but singular."""
    try:
        factors = np.linalg.solve(front[:inner, :inner], front[:inner, inner:])
    except np.linalg.LinAlgError:
        return False
    if not np.abs(factors[:, :-1]).max() < _LARGEST_FACTOR:
        return False
    front[inner:, inner:] -= front[inner:, :inner] @ factors
    return True


def _layers(whole: StencilSubdomain, axis: int, cells: range, width: int) -> _Layers:
    """The entries on some layers of ε-cells, from the matrices of a slightly longer window."""
    window = list(whole.window)
    window[axis] = range(cells.start - 1, cells.stop + 1)
    part = whole.on(tuple(window))
    system = part.system()
    stiffness, mass = system.rows()

    # Number the nodes layer by layer, from the first one of the cells.
    indices = list(np.unravel_index(np.flatnonzero(system.free), system.layout.shape))
    along = indices.pop(axis) - 1 + part.nodes[axis].start - cells.start * whole.per_cell
    sides = [len(nodes) for other, nodes in enumerate(part.nodes) if other != axis]
    across = np.ravel_multi_index(tuple(each - 1 for each in indices), sides)
    numbers = along * width + across

    rows = numbers.repeat(np.diff(stiffness.indptr))
    columns = numbers[stiffness.indices]
    per_layer = whole.element.degree * width
    owners = np.minimum(rows, columns) // per_layer
    order = np.argsort(owners, kind="stable")
    firsts = (owners * per_layer)[order]
    return _Layers(
        starts=owners[order].searchsorted(np.arange((len(cells) << whole.refinements) + 1)),
        rows=rows[order] - firsts,
        columns=columns[order] - firsts,
        stiffness=stiffness.data[order],
        mass=mass.data[order],
    )
