"""Windows around different wells as one system, with each window held by one rank."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from fdloc.fields.protocol import Fields
from fdloc.geometry.windows import Window, meet
from fdloc.linalg.pencil import Pencil, Preconditioner
from fdloc.localization.windows.states import LocalStates, measure
from fdloc.operators.subdomain import Subdomain, SubdomainSystem
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import together
from fdloc.runtime.sharing import balance

_CLEARANCE = 2  # ε-cells between a window and the wells of another

Holdings = dict[Window, list[Window]]
"""Windows, each with the first windows of the wells that it holds."""


def merged(whole: Subdomain, windows: Sequence[tuple[Window, list[Window]]]) -> Holdings:
    """Windows that cover the given ones, of which none comes near the wells of another.

    They may overlap elsewhere, where one of two functions is as faint as on its rim. Hulls of all
    windows that touch would soon fill the domain.
    """
    period = whole.cell_period

    def reaches(window: Window, wells: list[Window]) -> bool:
        wide = tuple(range(cells.start - _CLEARANCE, cells.stop + _CLEARANCE) for cells in window)
        return any(meet(wide, well, period) for well in wells)

    waiting = list(windows)
    done: Holdings = {}
    while waiting:
        window, wells = waiting.pop()
        near = (other for other in done if reaches(window, [other]))
        for other in near:
            if reaches(window, done[other]) or reaches(other, wells):
                hull = whole.on(_hull(window, other, period)).window
                waiting.append((hull, wells + done.pop(other)))
                break
        else:
            done[window] = wells
    return done


def _hull(first: Window, second: Window, period: tuple[int, ...]) -> Window:
    """The smallest window that holds two others, which may be across a periodic seam."""
    hull = []
    for a, b, n in zip(first, second, period, strict=True):
        spans = (range(min(a.start, b.start + t), max(a.stop, b.stop + t)) for t in (-n, 0, n))
        hull.append(min(spans, key=len))
    return tuple(hull)


class WindowUnion(Pencil):
    """The direct sum of the systems on some windows, as the `Operators` of a nonlinear iteration.

    A rank's part of a vector is the vectors of its own windows, one after another.
    """

    def __init__(self, whole: Subdomain, windows: Sequence[Window], comm: MPI.Comm) -> None:
        self.comm = comm
        self.floor = whole.floor
        with together(comm) as counts:
            mine = balance(comm, [*map(whole.load, windows)])
            self._subdomains = [whole.on(windows[index]) for index in mine]
            self._systems = [subdomain.system() for subdomain in self._subdomains]
            counts += [system.unknowns for system in self._systems]
        self.unknowns = sum(counts)
        ends = [0, *itertools.accumulate(system.size for system in self._systems)]
        self._parts = [slice(first, stop) for first, stop in itertools.pairwise(ends)]
        self.size = int(ends[-1])
        self.lumped_mass = np.array(whole.node_mass)
        if not whole.has_equal_masses:
            self.lumped_mass = self._joined(1, lambda system, _: system.lumped_mass)[0]
        self.free = np.concatenate([np.zeros(0, bool), *(system.free for system in self._systems)])

    def apply(self, x: Block, out: tuple[Block, Block] | None = None) -> tuple[Block, Block]:
        ax, mx = out or (np.zeros(x.shape), np.zeros(x.shape))
        # One row at a time, as only then is a window's part contiguous.
        for system, part in zip(self._systems, self._parts, strict=True):
            for k in range(len(x)):
                system.apply(x[k, None, part], (ax[k, None, part], mx[k, None, part]))
        return ax, mx

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        for system, part in zip(self._systems, self._parts, strict=True):
            for k in range(len(x)):
                system.residuals(x[k, None, part], values[k, None], out[k, None, part])

    def interaction(self, state: Array, x: Block) -> Block:
        return self._joined(
            len(x), lambda system, part: system.interaction(state[part], x[:, part])
        )

    def preconditioner(
        self, shift: float, density: Array | None = None, spare: Preconditioner | None = None
    ) -> Preconditioner:
        cycles = [
            system.preconditioner(shift, None if density is None else density[part])
            for system, part in zip(self._systems, self._parts, strict=True)
        ]

        def precondition(b: Block, out: Block | None = None) -> Block:
            out = np.empty_like(b) if out is None else out
            for cycle, part in zip(cycles, self._parts, strict=True):
                cycle(b[:, part], out[:, part])
            return out

        return precondition

    def vectors(self, fields: Fields) -> Block:
        """Cut functions to the windows."""
        return self._joined(len(fields), lambda system, _: system.vectors(fields))

    def measure(self, u: Array, value: float) -> list[LocalStates]:
        """A function's piece on each window, on all ranks, with its linear residual on the rim.

        The cubic term is left out: on the rim it is smaller by the square of a tiny amplitude.
        """
        own = zip(self._subdomains, self._systems, self._parts, strict=True)
        mine = [
            measure(subdomain, system.patch(u[None, part]), np.array([value]), np.zeros(1))
            for subdomain, system, part in own
        ]
        return [piece for pieces in self.comm.allgather(mine) for piece in pieces]

    def _joined(self, rows: int, piece: Callable[[SubdomainSystem, slice], Block]) -> Block:
        """A block, from a function that gives the piece of each window."""
        result = np.empty((rows, self.size))
        for system, part in zip(self._systems, self._parts, strict=True):
            result[:, part] = piece(system, part)
        return result
