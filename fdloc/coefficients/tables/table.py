"""A table of values on a box as a function of x: its values, its bounds and its fine features.

The bounds are true ones. Between the breaks of its bases the function is a polynomial, or is within
a known distance of one, and a polynomial lies between its least and largest Bernstein coefficient.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from fdloc.coefficients.tables import contraction
from fdloc.coefficients.tables.bases import KERNEL_WIDTH, Basis, Kernels, Splines, Steps
from fdloc.coefficients.tables.contraction import Banded, is_open_grid
from fdloc.coefficients.tables.extremes import Extremes
from fdloc.coefficients.tables.fourier import Series, fast_length
from fdloc.geometry.box import Box
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array

Interval = tuple[Any, Any]

_ROUNDING = 2.0**-42  # of the values that enter a sum, by which its bounds are moved outwards
_ON_A_FACE = 1e-9  # cells: a knot this close to a face lies on it
_AT_ONCE = 2**19  # Bernstein coefficients
_MATRICES = 32  # that are kept
_PHASE = {1: 0.5, 2: 2.1, 3: 2.1}  # of the highest wave on one piece, by the dimension
_LEBESGUE = 2.0  # bounds the Lebesgue constant of five Chebyshev nodes

SMOOTH_PHASE = 1.5
"""Over the number of Gauss points: the largest angle of a wave that the rule follows, as for a
sine in a formula."""


class Table:
    """The function that a table of values stands for. All work is put off until it is needed.

    Parameters
    ----------
    values, box
        The table, and the region that it covers.
    interpolation
        "linear", "cubic", "fourier", or "steps" for cell values.
    coordinates
        For "linear" and "cubic", the nodes along each axis unless they are equispaced.
    """

    def __init__(
        self,
        values: Array,
        box: Box,
        interpolation: str,
        coordinates: Sequence[Array] | None = None,
    ) -> None:
        self.values = values
        self.box = box
        self.interpolation = interpolation
        self.coordinates = coordinates

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy takes the table, and nothing that was derived from it."""
        return Table, (self.values, self.box, self.interpolation, self.coordinates)

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.values.shape))
        if self.interpolation == "steps":
            return f"[{shape} cell values]"
        return f"[{shape} {self.interpolation} samples]"

    @property
    def digests(self) -> tuple[int, ...]:
        """Checksums of the values and the coordinates."""
        return tuple(zlib.crc32(each.data) for each in (self.values, *(self.coordinates or ())))

    @property
    def band(self) -> tuple[float, ...] | None:
        """The largest angular wave number along each axis, or None if there is no largest."""
        if self.interpolation != "fourier":
            return None
        return tuple((2 * np.pi * np.divide(self._series.highest, self.box.lengths)).tolist())

    @property
    def fastest_waves(self) -> Array:
        """The `band`, or for splines the wave numbers of a zigzag through the closest nodes."""
        if self.band is not None:
            return np.array(self.band)
        closest = [np.diff(each.breaks).min() for each in self._bases]
        return np.asarray(np.pi / np.multiply(closest, self.box.lengths))

    def joins_up(self, box: Box, wraps: Sequence[bool]) -> bool:
        """Whether the function is smooth across the ends of a box's periodic axes."""
        lengths = np.isclose(box.lengths, self.box.lengths, rtol=1e-12, atol=0)
        return bool(((lengths & (self.interpolation == "fourier")) | np.logical_not(wraps)).all())

    def at(self, *x: Any) -> Array:
        """The values at some points, from an array of coordinates for each axis.

        The arrays are broadcast. An open grid is fastest. Otherwise the points along the last axis
        of an array with several should be neighbours.
        """
        places = self._places(x)
        if is_open_grid(places) and all(each.size for each in places):
            return self._on_grid([each.ravel() for each in places])
        stacked = np.array(np.broadcast_arrays(*places))
        shape = stacked.shape[1:]
        clustered = stacked.reshape(len(x), -1, shape[-1] if len(shape) > 1 else 1)
        values = contraction.scattered(self._coefficients, self._bases, clustered)
        return self._offset + values.reshape(shape)

    def bounds(self, *x: Interval) -> Interval:
        """Bounds on some boxes, from a pair of coordinate arrays for each axis."""
        starts, ends = self._ends(x)
        firsts = []
        lasts = []
        loose = False
        for basis, start, end in zip(self._bases, starts, ends, strict=True):
            inner = basis.breaks[1:-1]
            # A box that reaches beyond a period by more than rounding may meet any value.
            wraps = (start < -_ROUNDING) | (end > 1 + _ROUNDING)
            wraps &= self.interpolation == "fourier"
            firsts.append(np.where(wraps, 0, np.searchsorted(inner, start, "right")))
            lasts.append(np.where(wraps, len(inner), np.searchsorted(inner, end, "right")))
            covered = basis.breaks[lasts[-1] + 1] - basis.breaks[firsts[-1]]
            loose |= bool(basis.degree > 0 and covered.sum() > 1.25 * (end - start).sum())
        if loose and is_open_grid(starts) and is_open_grid(ends):
            return self._hull([each.ravel() for each in starts], [each.ravel() for each in ends])
        lows, highs = self._on_pieces
        return lows.within(firsts, lasts), highs.within(firsts, lasts)

    def features(self, x: Sequence[Interval], points: int) -> Any:
        """On some boxes, the height of what a Gauss rule with so many points cannot follow.

        The height is infinite where all the variation of the function may be missed.
        """
        starts, ends = self._ends(x)
        total: Any = 0.0
        for axis, basis in enumerate(self._bases):
            gap = (ends[axis] - starts[axis]) / points
            if isinstance(basis, Kernels):
                rough = 2 * np.pi * basis.highest * gap > SMOOTH_PHASE
                if rough.any():
                    total = total + np.where(rough, np.inf, 0.0)
                continue
            first = np.searchsorted(basis.knots, starts[axis], "right")
            count = np.searchsorted(basis.knots, ends[axis], "left") - first
            if not (count > 0).any():
                continue
            height: Any = np.inf
            if isinstance(basis, Splines):
                # A jump J in the derivative of order n adds J·xⁿ/n! beyond its knot. The jumps
                # between two Gauss points may add up.
                jump = self._largest_jumps(axis, starts, ends, first, count)
                power = gap**basis.degree / (2 * math.factorial(basis.degree))
                height = jump * power * np.maximum(count / points, 1)
            total = total + np.where(count > 0, height, 0.0)
        return total

    def is_polynomial_on(self, box: Box) -> bool:
        """Whether the function is a polynomial on each cell of a box, or under half a wave."""
        if self.band is None:
            return not self.has_knots_inside(box)
        return bool(np.multiply(self.band, box.spacing).max() <= np.pi * (1 + _ON_A_FACE))

    def has_knots_inside(self, box: Box) -> bool:
        """Whether the function or a derivative jumps inside the cells of a box."""
        for axis, basis in enumerate(self._bases):
            if isinstance(basis, Kernels):
                continue
            knots = self.box.origin[axis] - box.origin[axis] + self.box.lengths[axis] * basis.knots
            cells = knots / box.spacing[axis]
            cells = cells[(cells > 0) & (cells < box.cells[axis])]
            if (np.abs(cells - cells.round()) > _ON_A_FACE).any():
                return True
        return False

    @cached_property
    def _series(self) -> Series:
        return Series(self.values)

    @cached_property
    def _bases(self) -> list[Steps | Splines | Kernels]:
        if self.interpolation == "steps":
            return [Steps(n) for n in self.values.shape]
        if self.interpolation == "fourier":
            return [
                Kernels(top, fast_length(max(4 * top, KERNEL_WIDTH)), cells, _PHASE[self.box.dim])
                for top, cells in zip(self._series.highest, self.box.cells, strict=True)
            ]
        nodes = [np.linspace(0, 1, n) for n in self.values.shape]
        if self.coordinates is not None:
            nodes = [(each - each[0]) / (each[-1] - each[0]) for each in self.coordinates]
        return [Splines(each, 1 if self.interpolation == "linear" else 3) for each in nodes]

    @property
    def _offset(self) -> float:
        """The part of the values that the coefficients leave out, so that it costs no digits."""
        return self._series.mean if self.interpolation == "fourier" else 0.0

    @cached_property
    def _coefficients(self) -> Array:
        kernels = [each for each in self._bases if isinstance(each, Kernels)]
        if kernels:
            sizes = [each.size for each in kernels]
            memory.require(24 * math.prod(sizes), f"the Fourier series of {self}")
            modes = zip(kernels, self._series.modes, strict=True)
            return self._series.on_grid(sizes, [1 / each.transform(m) for each, m in modes])
        values = self.values
        for axis, basis in enumerate(self._bases):
            if isinstance(basis, Splines):
                values = basis.fitted(values, axis)
        return np.ascontiguousarray(values)

    def _places(self, x: Sequence[Any]) -> list[Array]:
        axes = zip(x, self.box.origin, self.box.lengths, strict=True)
        return [np.asarray((each - origin) / length, float) for each, origin, length in axes]

    def _ends(self, x: Sequence[Interval]) -> tuple[list[Array], list[Array]]:
        return self._places([each[0] for each in x]), self._places([each[1] for each in x])

    def _on_grid(self, places: list[Array]) -> Array:
        if self.interpolation == "fourier" and all(map(_spans_a_period, places)):
            counts = [len(each) for each in places]
            return self._series.on_period(counts, [each[0] for each in places])
        matrices = [self._matrix(axis, each.tobytes()) for axis, each in enumerate(places)]
        values = contraction.on_grid(self._coefficients, matrices)
        values += self._offset
        return values

    @cached_property
    def _matrix(self) -> Callable[[int, bytes], Banded]:
        """The matrix for an axis and the bytes of its places, which a row of tiles shares."""
        bases = self._bases
        return lru_cache(_MATRICES)(lambda axis, places: Banded(bases[axis], np.frombuffer(places)))

    @cached_property
    def _on_pieces(self) -> tuple[Extremes, Extremes]:
        """The lower and the upper bounds between the breaks."""
        low = high = self.values
        if self.interpolation != "steps":
            breaks = [each.breaks for each in self._bases]
            low, high = self._hull([each[:-1] for each in breaks], [each[1:] for each in breaks])
        return Extremes(low, np.minimum), Extremes(high, np.maximum)

    def _hull(self, starts: list[Array], ends: list[Array]) -> Interval:
        """Bounds on a grid of boxes, from the Bernstein coefficients on their pieces."""
        cuts = [_cut(*each) for each in zip(self._bases, starts, ends, strict=True)]
        shape = [len(nodes) for nodes, _ in cuts]
        memory.require(16 * math.prod(shape), f"the bounds of {self}")
        orders = [each.degree + 1 for each in self._bases]
        mixings = [_to_bernstein(each.degree) for each in self._bases]
        others = [
            Banded(basis, nodes.ravel(), mixing)
            for basis, (nodes, _), mixing in zip(
                self._bases[1:], cuts[1:], mixings[1:], strict=True
            )
        ]
        low, high = np.empty((2, *shape))
        rows = max(_AT_ONCE // (math.prod(shape[1:]) * math.prod(orders)), 8)
        for row in range(0, shape[0], rows):
            strip = slice(row, row + rows)
            leading = Banded(self._bases[0], cuts[0][0][strip].ravel(), mixings[0])
            bernstein = contraction.on_grid(self._coefficients, [leading, *others])
            low[strip] = _by_piece(bernstein, orders, np.minimum)
            high[strip] = _by_piece(bernstein, orders, np.maximum)
        for axis, (_, firsts) in enumerate(cuts):
            if len(firsts) < shape[axis]:
                low = np.minimum.reduceat(low, firsts, axis)
                high = np.maximum.reduceat(high, firsts, axis)
        margin = self._misfit + _ROUNDING * np.maximum(-low, high)
        return low - margin + self._offset, high + margin + self._offset

    @cached_property
    def _misfit(self) -> float:
        """A bound for the distance between the function and its polynomials on the pieces."""
        if self.interpolation == "linear":
            return 0.0
        largest = float(np.abs(self._coefficients).max())
        share = _ROUNDING
        for axis, basis in enumerate(self._bases):
            if not isinstance(basis, Kernels):
                continue
            # The kernels are positive, and add up to their transform at the mode 0.
            largest *= float(basis.transform(np.zeros(1))[0])
            # Interpolation at n Chebyshev nodes errs by at most 2(width/4)ⁿ·max|f⁽ⁿ⁾|/n!. By
            # Bernstein's inequality, each derivative gains at most the highest wave number.
            order = basis.degree + 1
            share += _LEBESGUE**axis * 2 * (basis.phase / 4) ** order / math.factorial(order)
        return share * largest + 2.0**-50 * abs(self._offset)

    @cached_property
    def _jumps(self) -> list[Extremes]:
        """For each axis, the moduli of the jumps at its knots, by the other axes' coefficients."""
        return [
            Extremes(np.abs(basis.jumps(self._coefficients, axis)), np.maximum)
            for axis, basis in enumerate(self._bases)
            if isinstance(basis, Splines)
        ]

    def _largest_jumps(
        self, axis: int, starts: list[Array], ends: list[Array], first: Array, count: Array
    ) -> Array:
        """On some boxes, the largest jump at `count` knots of one axis from a first on."""
        firsts = []
        lasts = []
        for basis, start, end in zip(self._bases, starts, ends, strict=True):
            assert isinstance(basis, Splines)
            firsts.append(np.searchsorted(basis.knots, start, "right"))
            lasts.append(np.searchsorted(basis.knots, end, "right") + basis.degree)
        jumps = self._jumps[axis]
        firsts[axis] = np.minimum(first, jumps.values.shape[axis] - 1)
        lasts[axis] = firsts[axis] + np.maximum(count - 1, 0)
        return jumps.within(firsts, lasts)


def _spans_a_period(places: Array) -> bool:
    """Whether some places divide one period into equal parts, to rounding."""
    steps = np.arange(len(places)) / len(places)
    return len(places) > 1 and bool(np.abs(places - places[0] - steps).max() < 2.0**-49)


@cache
def _nodes(degree: int) -> Array:
    """Where a piece is sampled, in [0, 1]. A line takes its ends, and all else Chebyshev nodes."""
    if degree == 1:
        return np.array([0.0, 1.0])
    return (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2


@cache
def _to_bernstein(degree: int) -> Array:
    """The matrix from a polynomial's values at the `_nodes` to its Bernstein coefficients."""
    t = _nodes(degree)
    columns = [math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(degree + 1)]
    return np.linalg.inv(np.transpose(columns))


def _cut(basis: Basis, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Cut some intervals into pieces: at the breaks, or for waves into equal parts no wider.

    Returns a row of nodes for each piece, and the number of each interval's first piece.
    """
    if isinstance(basis, Kernels):
        widest = float((ends - starts).max())
        count = max(math.ceil(widest * 2 * np.pi * basis.highest / basis.phase - 1e-6), 1)
        edges = np.linspace(starts, ends, count + 1, axis=1)
        lows = edges[:, :-1].ravel()
        highs = edges[:, 1:].ravel()
        firsts = count * np.arange(len(starts))
    else:
        inner = basis.breaks[1:-1]
        first_break = np.searchsorted(inner, starts, "right")
        counts = np.maximum(np.searchsorted(inner, ends, "left") - first_break, 0) + 1
        firsts = np.cumsum(counts) - counts
        interval = np.repeat(np.arange(len(starts)), counts)
        number = first_break[interval] + np.arange(counts.sum()) - firsts[interval]
        lows = np.maximum(basis.breaks[number], starts[interval])
        highs = np.minimum(basis.breaks[number + 1], ends[interval])
    t = _nodes(basis.degree)
    return np.outer(lows, 1 - t) + np.outer(highs, t), firsts


def _by_piece(values: Array, orders: Sequence[int], choose: np.ufunc) -> Array:
    """The extreme of each piece's coefficients, of which there are `orders` along the axes."""
    for axis, order in enumerate(orders):
        lines = np.moveaxis(values, axis, 0)
        found = choose(lines[::order], lines[1::order])
        for k in range(2, order):
            choose(found, lines[k::order], out=found)
        values = np.moveaxis(found, 0, axis)
    return values
