"""A line as a chain of elements, a window at a time, and inertia counts along that chain."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from fdloc.coefficients.on_box import Detail
from fdloc.fem.element import gauss
from fdloc.geometry.windows import cut
from fdloc.linalg import chain
from fdloc.operators.stencil.cellwise import sampled_matrices
from fdloc.operators.stencil.element import interval, q1_matrices
from fdloc.operators.stencil.subdomain import BoxSubdomain, Face
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import on_first_rank
from fdloc.runtime.sharing import shared_map

_ENTRIES = 2**19  # of the element matrices on one window
_LEAST_SHARE = 2**16  # unknowns, for which it pays to call on another rank
_MOST_PARTS = 256  # whose ends make up a dense matrix
_RING_PARTS = 3
"""A ring that is cut only once has the same eigenvalues as a clean ring's degenerate pairs."""
_GOLDEN = (math.sqrt(5) - 1) / 2

_ENDS = {Face.CUT: "fixed", Face.WALL: "fixed", Face.NATURAL: "free", Face.WRAPPED: "shared"}


def stretches(line: BoxSubdomain, cells: range) -> Iterator[chain.Stretch]:
    """The elements on successive windows of some ε-cells, whose numbers may wrap around."""
    step = max(_ENTRIES // ((line.element.degree + 1) ** 2 << line.refinements), 1)
    for first in range(0, len(cells), step):
        yield _stretch(line, cells[first : first + step])


def negative_pivots(
    line: BoxSubdomain, shift: float, allowance: float, comm: MPI.Comm
) -> int | None:
    """The negative pivots of A − shift·M + allowance·D, for the D of `chain.eliminated`.

    The result is None if rounding could have changed it by more than `linalg.counts` allows for.
    Collective, and equal on all ranks.
    """
    parts = max(min(comm.size, line.unknowns // _LEAST_SHARE, _MOST_PARTS), 1)
    # Other cuts help where a part happens to have an eigenvalue at the shift.
    attempts = [parts, 1] if parts > 1 else [1]
    if line.periodic[0]:
        attempts = [max(parts, _RING_PARTS), max(parts, _RING_PARTS) + 2]
    for count in attempts:
        unevenness = 0.05 if count == parts else 0.7  # ranks need about equal parts
        cuts = _cuts(line.window[0], count, unevenness)
        found = _pivots_in_parts(line, cuts, shift, allowance, comm)
        if found is not None:
            return found
    return None


def _cuts(cells: range, parts: int, unevenness: float) -> list[range]:
    """Some parts whose lengths stand in no simple ratios, and differ by about `unevenness`."""
    shares = [(k + unevenness * (k * k * _GOLDEN % 1)) / parts for k in range(parts)]
    ends = sorted({int(share * len(cells)) for share in shares} | {len(cells)})
    return [cells[first:stop] for first, stop in itertools.pairwise(ends)]


def _pivots_in_parts(
    line: BoxSubdomain, cuts: list[range], shift: float, allowance: float, comm: MPI.Comm
) -> int | None:
    first_end, last_end = (_ENDS[face] for face in line.faces[0])

    def counted(side: int) -> tuple[int | None, bool]:
        def part(cells: range) -> chain.Part:
            start = first_end if cells == cuts[0] else "shared"
            return chain.eliminated(stretches(line, cells), start, shift, allowance, side)

        parts = shared_map(comm, part, cuts, [*map(len, cuts)])
        count = on_first_rank(comm, lambda: chain.joined(parts, last_end))
        return count, any(each.grown for each in parts)

    least, grown = counted(1)
    if least is None or not grown:
        return least
    most, _ = counted(-1)
    return least if least == most else None


def _stretch(line: BoxSubdomain, cells: range) -> chain.Stretch:
    """The elements on some ε-cells, in a unit near the usual coupling of two nodes."""
    medium = line.medium
    degree = line.element.degree
    (side,) = line.fine.spacing
    unit = math.ldexp(1.0, math.frexp(medium.stretched_diffusion.usual / side)[1])
    if degree == 1:
        stiffness, mass = (np.array([row, row[::-1]]) for row in q1_matrices((side,)))
    else:
        stiffness = interval(degree)[0] / side
        mass = interval(degree)[1] * side

    # A formula's Q1 entry on a node is complete only if the window has the cells on both sides.
    padded = range(cells.start - 1, cells.stop + 1)
    if not line.wraps[0]:
        padded = range(max(padded.start, 0), min(padded.stop, line.box.cells[0]))
    first = (cells.start - padded.start) << line.refinements
    own = slice(first, first + (len(cells) << line.refinements))

    def of_formula(detail: Detail, factor: float, axis: int | None = None) -> Array | None:
        matrices = _formula_matrices(detail, degree, axis)
        return None if matrices is None else factor / unit * matrices[own]

    potential = medium.potential.detail((padded,))
    more_stiffness = of_formula(potential, side)
    kinetic = of_formula(medium.diffusion.detail((padded,)), medium.stretch / side, axis=0)
    if kinetic is not None:
        more_stiffness = kinetic if more_stiffness is None else more_stiffness + kinetic
    return chain.Stretch(
        potential=cut(medium.potential.cells, (cells,)),
        diffusion=cut(medium.diffusion.cells, (cells,)),
        weight=cut(medium.weight.cells, (cells,)),
        refinements=line.refinements,
        stiffness=stiffness * (medium.stretch / unit),
        mass=mass / unit,
        more_stiffness=more_stiffness,
        more_mass=of_formula(medium.weight.detail((padded,)), side),
        walls=None if potential.walls is None else potential.walls[own],
    )


def _formula_matrices(detail: Detail, degree: int, axis: int | None) -> Array | None:
    """A formula's element matrices on cells of length 1, with an `axis` those of the gradients."""
    if detail.samples is not None and degree > 1:
        _, weights = gauss(detail.samples.shape[-1])
        return sampled_matrices(detail.samples * weights, degree, 1, axis)
    if detail.couplings is None:
        return None
    # Q1 keeps the sum of two cells on each node. Any split of the sum gives the same A and M.
    on_nodes = detail.couplings[::2].copy()
    on_nodes[1:-1] /= 2
    between = detail.couplings[1::2]
    return np.stack([on_nodes[:-1], between, between, on_nodes[1:]], axis=1).reshape(-1, 2, 2)
