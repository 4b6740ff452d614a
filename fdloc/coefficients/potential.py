"""Potentials given by cell values or by samples, and their sums and products with formulas."""

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from fdloc.coefficients.lazy.array import LazyArray
from fdloc.coefficients.lazy.derived import Stretched
from fdloc.coefficients.tables.table import Table
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, cut
from fdloc.runtime import checks, memory
from fdloc.runtime.arrays import Array

INTERPOLATIONS = ("linear", "cubic", "fourier")


def _cell_values(given: Any) -> Array:
    """A checked, read-only copy of a user's array."""
    if np.ma.is_masked(given):
        raise ValueError("values has masked entries; fill them with numbers")
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"values must be a rectangular array of numbers: {error}") from None
    if values.dtype.kind not in "biuf":
        kind = "complex numbers" if values.dtype.kind == "c" else f"type {values.dtype}"
        raise TypeError(f"values must be real numbers, got {kind}")
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"values must be a 1D, 2D or 3D array, got {values.ndim} dimensions")
    if values.size == 0:
        raise ValueError(f"values must not be empty, got shape {values.shape}")
    memory.require(9 * values.size, f"a potential of shape {values.shape}")
    values = np.array(values, dtype=float, order="C")
    allowed = values > -np.inf  # which is false for NaN too
    if not allowed.all():
        place = [int(i) for i in np.unravel_index(allowed.argmin(), values.shape)]
        found = "NaN" if np.isnan(values[*place]) else "an infinite value below zero"
        raise ValueError(f"values must be finite or +inf, got {found} at index {place}")
    values.flags.writeable = False
    return values


class Potential:
    """A potential that is constant on each ε-cell of a box.

    It can be added to a number, an array, another potential on the same box, or a callable
    ``x → UFL expression``. It can be multiplied by a number, a `Constant` or such a callable. Hard
    walls stay walls in a product with a formula. `from_samples` makes a smooth potential.

    Parameters
    ----------
    values
        Cell values of any sign, indexed ``[ix, iy, iz]``. They are copied. +inf is a hard wall.
    lengths, origin
        The box's side lengths and lowest corner. The default is the unit box.

    Attributes
    ----------
    values, box
        The read-only cell values, and their `Box`.
    source
        Where the values came from, such as a family and its seed. Saved results keep it.

    Examples
    --------
    >>> (2 * Potential([0, 1, 0], lengths=3) + 1).values
    array([1., 3., 1.])
    """

    __array_ufunc__ = None  # makes array + potential come here

    def __init__(self, values: Any, lengths: Any = None, origin: Any = None) -> None:
        self.values = _cell_values(values)
        self.box = Box(self.values.shape, lengths, origin)
        self.source: Mapping[str, Any] = {}

    @staticmethod
    def from_samples(
        values: Any, lengths: Any = None, origin: Any = None, *, interpolation: str = "cubic"
    ) -> "SampledPotential":
        """The potential that interpolates some values at equispaced points of a box.

        Its box has one ε-cell between any two neighbouring samples. A `Problem` takes others, or a
        part of the box, from its `domain`.

        Parameters
        ----------
        values
            Finite point values, indexed ``[ix, iy, iz]``. They are copied.
        lengths, origin
            The box's side lengths and lowest corner. The default is the unit box.
        interpolation
            For "linear" and "cubic", the samples include both ends of each axis. "cubic" is the
            spline with the not-a-knot condition. For "fourier" they cover one period, without its
            last end, and the potential is their trigonometric interpolant.

        Examples
        --------
        >>> Potential.from_samples([4, 1, 0, 1, 4], lengths=4, origin=-2).box.spacing
        (1.0,)
        """
        values = _samples(values, interpolation)
        cells = values.shape if interpolation == "fourier" else [n - 1 for n in values.shape]
        return SampledPotential(values, Box(cells, lengths, origin), interpolation)

    @property
    def held(self) -> Any:
        """For fdloc's own use: `values`, or for a lazy potential the array that stands for them."""
        return self.values

    def part(self, slices: Any) -> "Potential":
        """The potential on a block of its ε-cells, which stays where it lies in the box.

        Parameters
        ----------
        slices
            A slice for each axis, as they would index an array over the cells. Axes that are left
            out at the end stay whole.

        Examples
        --------
        >>> Potential([0, 1, 2, 3], lengths=8).part(slice(1, 3))
        Potential(1 to 2 on Box(cells=(2,), lengths=(4.0,), origin=(2.0,)))
        """
        window = _window_of(slices, self.box)
        result = self._on_cells(window, _box_of(window, self.box))
        result.source = {"of": self.source, "part": [[own.start, own.stop] for own in window]}
        return result

    def __repr__(self) -> str:
        return f"Potential({self.values.min():g} to {self.values.max():g} on {self.box})"

    def __add__(self, other: Any) -> "Potential | PotentialSum":
        if isinstance(other, PotentialSum | SampledPotential) or is_formula(other):
            return as_sum(self) + other
        if isinstance(other, numbers.Real):
            return self._derived(self.values + other, {"of": self.source, "plus": float(other)})
        if isinstance(self, SampledPotential):
            return as_sum(self) + other
        if not isinstance(other, Potential):
            other = Potential(other, *self._place(np.ndim(other)))
        common = self._common_box(other)
        return self._derived(
            values_on(self, common) + values_on(other, common), {"sum": [self.source, other.source]}
        )

    __radd__ = __add__

    @overload
    def __mul__(self, factor: float) -> "Potential": ...

    @overload
    def __mul__(self, factor: Callable[[Any], Any]) -> "PotentialSum": ...

    def __mul__(self, factor: Any) -> "Potential | PotentialSum":
        if is_formula(factor):
            return as_sum(self) * factor
        factor = checked_factor(factor)
        with np.errstate(all="ignore"):  # a wall stays one, or is refused with the values
            return self._derived(self.values * factor, {"of": self.source, "times": factor})

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Potential":
        return self * (1 / divisor)

    def __neg__(self) -> "Potential":
        return self * -1

    def __sub__(self, other: Any) -> "Potential | PotentialSum":
        return self + (PotentialSum(None, (other,)) * -1 if is_formula(other) else -other)

    def __rsub__(self, other: Any) -> "Potential | PotentialSum":
        return -self + other

    def scaled(self, alpha: float, beta: float) -> "Potential":
        """The potential stretched linearly to run from `alpha` to `beta`. Hard walls stay."""
        alpha = checks.real("alpha", alpha)
        beta = checks.real("beta", beta, alpha)
        finite = np.isfinite(self.values)
        low = self.values.min()
        high = self.values.max(initial=-np.inf, where=finite)
        if low == high and alpha != beta:
            raise ValueError(f"a constant potential ({low:g}) cannot be stretched to a range")
        share = (np.where(finite, self.values, high) - low) / (high - low or 1.0)
        values = np.where(finite, (1 - share) * alpha + share * beta, np.inf)
        return self._derived(values, {"of": self.source, "range": [alpha, beta]})

    def _derived(self, values: Array, source: Mapping[str, Any]) -> "Potential":
        result = Potential(values, self.box.lengths, self.box.origin)
        result.source = source
        return result

    def _on_cells(self, window: Window, box: Box) -> "Potential":
        """The potential on a window of its cells, which make up `box`."""
        return Potential(cut(self.held, window), box.lengths, box.origin)

    def _common_box(self, other: "Potential") -> Box:
        """The coarsest grid that divides the cells of both potentials."""
        cells = [math.lcm(*pair) for pair in zip(self.box.cells, other.box.cells, strict=False)]
        return Box(cells, *self._place(other.box.dim))

    def _place(self, dim: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The lengths and the origin for a summand, which must have this potential's dimension."""
        if dim != self.box.dim:
            raise ValueError(f"cannot add a {dim}D potential to a {self.box.dim}D one")
        return self.box.lengths, self.box.origin


class SampledPotential(Potential):
    """The interpolant of values at the points of a grid. See `Potential.from_samples`.

    Numbers, and `scaled`, act on the samples. A spline may overshoot their range.

    Parameters
    ----------
    values, interpolation
        The samples, and one of the `INTERPOLATIONS`.
    box
        The region that the samples span, with the ε-cells that a problem takes by default.
    coordinates
        For a graded grid, the rising coordinates along each axis, from end to end of the box.
    """

    def __init__(
        self, values: Any, box: Box, interpolation: str, coordinates: Sequence[Any] | None = None
    ) -> None:
        self.values = _samples(values, interpolation)
        if box.dim != self.values.ndim:
            raise ValueError(f"values must have the box's {box.dim} axes, got {self.values.ndim}")
        self.box = box
        self.source = {}
        self.interpolation = interpolation
        self.coordinates = None
        if coordinates is not None:
            self.coordinates = _graded(coordinates, self.values.shape, interpolation)
        self.table = Table(self.values, box, interpolation, self.coordinates)

    def __repr__(self) -> str:
        span = f"from {self.values.min():g} to {self.values.max():g}"
        return f"Potential({repr(self.table)[1:-1]} {span} on {self.box})"

    def _derived(self, values: Array, source: Mapping[str, Any]) -> "SampledPotential":
        result = SampledPotential(values, self.table.box, self.interpolation, self.coordinates)
        result.box = self.box
        result.source = source
        return result

    def _on_cells(self, window: Window, box: Box) -> Potential:
        # The interpolant depends on the samples outside too, so a part keeps them all.
        result = copy.copy(self)
        result.box = box
        return result


def _window_of(slices: Any, box: Box) -> Window:
    """The cells of a box that a user's slices select."""
    given = tuple(slices) if isinstance(slices, tuple | list) else (slices,)
    example = "such as numpy.s_[10:20, 30:40]"
    if not all(isinstance(each, slice) for each in given):
        raise TypeError(f"slices must be a slice for each axis, {example}, got {slices!r}")
    if len(given) > box.dim:
        raise ValueError(f"slices must have at most {box.dim} entries, got {slices!r}")
    given += (slice(None),) * (box.dim - len(given))
    try:
        window = tuple(range(n)[each] for each, n in zip(given, box.cells, strict=True))
    except TypeError:
        raise TypeError(f"slices must count cells in whole numbers, got {slices!r}") from None
    if any(not own or own.step != 1 for own in window):
        raise ValueError(
            f"slices must each select some of the {box.cells} cells, with a step of 1, "
            f"got {slices!r}"
        )
    return window


def _box_of(window: Window, box: Box) -> Box:
    """The box that some cells of a box make up."""
    lengths = []
    origin = []
    for own, n, length, start in zip(window, box.cells, box.lengths, box.origin, strict=True):
        lengths.append(length * (len(own) / n))
        origin.append(start + length * (own.start / n))
    return Box([len(own) for own in window], lengths, origin)


def _samples(given: Any, interpolation: str) -> Array:
    """A checked, read-only copy of a user's samples."""
    checks.choice("interpolation", interpolation, INTERPOLATIONS)
    values = _cell_values(given)
    if values.max() == np.inf:
        place = [int(i) for i in np.unravel_index(values.argmax(), values.shape)]
        raise ValueError(
            f"values must be finite to be interpolated, got +inf at index {place}; add hard walls "
            "as a Potential of cell values"
        )
    if interpolation != "fourier" and min(values.shape) < 2:
        raise ValueError(
            f"values must have a sample at both ends of each axis for {interpolation} "
            f"interpolation, got shape {values.shape}"
        )
    return values


def _graded(given: Sequence[Any], shape: tuple[int, ...], interpolation: str) -> tuple[Array, ...]:
    """Checked copies of the coordinates of samples along each axis."""
    if interpolation == "fourier":
        raise ValueError(
            'interpolation="fourier" needs equispaced samples; use "cubic" or "linear"'
        )
    axes = tuple(np.array(each, float) for each in given)
    shapes = [each.shape for each in axes]
    if shapes != [(n,) for n in shape]:
        raise ValueError(f"coordinates must match the samples' shape {shape}, got shapes {shapes}")
    if not all(np.isfinite(each).all() and (np.diff(each) > 0).all() for each in axes):
        raise ValueError("coordinates must be finite and rise along each axis")
    return axes


def values_at(potential: Potential, points: Array) -> Array:
    """The values of the cells that hold some points, whose coordinates run along the last axis."""
    box = potential.box
    # A point on a face between two cells belongs to the upper one, whatever the rounding.
    places = (points - box.origin) / box.spacing + 1e-9
    numbers = places.astype(int).clip(0, np.subtract(box.cells, 1))
    return np.asarray(potential.held[tuple(np.moveaxis(numbers, -1, 0))])


def values_on(potential: Potential, box: Box, name: str = "potential") -> Any:
    """The values on the cells of a box that covers the same region and divides the potential's.

    They are lazy if the potential is.
    """
    own = potential.box
    if box == own:
        return potential.held
    slack = 1e-12 * max(own.lengths)
    if box.dim != own.dim or not np.allclose(
        box.lengths + box.origin, own.lengths + own.origin, rtol=1e-12, atol=slack
    ):
        raise ValueError(
            f"the {name} lies on {own}, not on {box}; give both the same lengths and origin"
        )
    if any(n % m for n, m in zip(box.cells, own.cells, strict=True)):
        raise ValueError(
            f"the cells {box.cells} must be multiples of the {name}'s, whose shape is {own.cells}"
        )
    if potential.held.size == 1:
        return np.broadcast_to(potential.values, box.cells)
    if isinstance(potential.held, LazyArray):
        return potential.held if box.cells == own.cells else Stretched(potential.held, box.cells)
    memory.require(24 * math.prod(box.cells), f"a potential of shape {box.cells}")
    values = potential.values
    for axis, (n, m) in enumerate(zip(box.cells, own.cells, strict=True)):
        if n > m:
            values = values.repeat(n // m, axis)
    return values


def checked_factor(given: Any) -> float:
    """A number by which to multiply a potential."""
    is_array = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if is_array or isinstance(given, Potential | PotentialSum):
        kind = "an array" if is_array else "another potential"
        raise TypeError(
            f"the factor of a potential must be a real number or a formula, got {kind}; multiply "
            "the values, and make a Potential of the product"
        )
    return checks.real("the factor of a potential", given)


def is_formula(given: Any) -> bool:
    """Whether a coefficient is given as a callable or as a UFL expression."""
    return callable(given) or hasattr(given, "ufl_shape")


@dataclass(frozen=True, eq=False)
class Tabulated:
    """The formula that reads a potential's table, and multiplies it by a `factor` if there is one.

    The factor is a callable of x or UFL. The table of cell values has no hard walls.
    """

    potential: Potential
    table: Table
    factor: Any = None

    def with_values(self, values: Array) -> "Tabulated":
        """The summand with other values in its table."""
        old = self.potential
        if not isinstance(old, SampledPotential):
            return Tabulated(old, Table(values, old.box, "steps"), self.factor)
        new = SampledPotential(values, old.table.box, old.interpolation, old.coordinates)
        new.box = old.box
        new.source = old.source
        return Tabulated(new, new.table, self.factor)

    def __call__(self, x: Any) -> Any:
        from fdloc.coefficients.tables.symbols import Symbol
        from fdloc.fem.expressions import scalar_of

        if self.factor is None:
            return Symbol(self.table)
        return Symbol(self.table) * scalar_of(self.factor, x, "the factor of a potential")


def as_sum(given: "Potential | PotentialSum") -> "PotentialSum":
    """A potential as a sum. Later changes to the attributes of samples do not reach it."""
    if isinstance(given, PotentialSum):
        return given
    if isinstance(given, SampledPotential):
        return PotentialSum(None, (Tabulated(copy.copy(given), given.table),))
    return PotentialSum(given, ())


def plain_samples(formula: Any) -> SampledPotential | None:
    """The samples that a summand stands for, or None if it is or holds a formula."""
    if isinstance(formula, Tabulated) and formula.factor is None:
        assert isinstance(formula.potential, SampledPotential)
        return formula.potential
    return None


def with_tables_of(summand: Any, frozen: Callable[[Any], Any]) -> Any:
    """A summand's frozen copy, as a `Tabulated` again if the summand is one."""
    if not isinstance(summand, Tabulated):
        return frozen
    if summand.factor is None:
        return summand

    def factor(x: Any) -> Any:
        from fdloc.coefficients.tables.symbols import without_symbols

        return without_symbols(frozen(x))

    return Tabulated(summand.potential, summand.table, factor)


def _product(left: Any, right: Any) -> Any:
    """The product of a summand and a formula or a number, as a summand."""
    samples = plain_samples(left)
    if samples is not None and not is_formula(right):
        return as_sum(samples * right).formulas[0]
    if isinstance(left, Tabulated):
        factor = right if left.factor is None else _product(left.factor, right)
        return Tabulated(left.potential, left.table, factor)
    if hasattr(left, "ufl_shape") and (hasattr(right, "ufl_shape") or not callable(right)):
        return right * left

    def product(x: Any) -> Any:
        from fdloc.fem.expressions import scalar_of

        role = "the factor of a potential"
        return scalar_of(_callable(right), x, role) * scalar_of(_callable(left), x, role)

    return product


def _callable(given: Any) -> Any:
    """A formula as it is, or the formula for a number."""
    return given if is_formula(given) else lambda _: given


def _cells_times(cells: Potential, formula: Any) -> "PotentialSum":
    """Cell values times a formula. The sum's own cell values keep the box and the hard walls."""
    walls = cells.values == np.inf
    frame = Potential(np.where(walls, np.inf, 0.0), cells.box.lengths, cells.box.origin)
    frame.source = cells.source
    values = np.where(walls, 0.0, cells.values)
    if not values.any():
        return PotentialSum(frame, ())
    if np.ptp(values[~walls]) == 0:
        return PotentialSum(frame, (_product(formula, float(values[~walls][0])),))
    return PotentialSum(frame, (Tabulated(frame, Table(values, cells.box, "steps"), formula),))


@dataclass(frozen=True)
class PotentialSum:
    """Cell values, if any, plus formulas. It adds, subtracts and multiplies as a `Potential` does.

    Samples, and products with samples or cell values, are `Tabulated` formulas.
    """

    cells: Potential | None
    formulas: tuple[Any, ...]

    __array_ufunc__ = None

    @property
    def samples(self) -> tuple[SampledPotential, ...]:
        """The summands that are just samples."""
        return tuple(filter(None, map(plain_samples, self.formulas)))

    @property
    def symbolic(self) -> tuple[Any, ...]:
        """The summands that need UFL: formulas, and products with them."""
        return tuple(each for each in self.formulas if plain_samples(each) is None)

    @property
    def tabulated(self) -> tuple[Tabulated, ...]:
        """The summands that read a table."""
        return tuple(each for each in self.formulas if isinstance(each, Tabulated))

    @property
    def box(self) -> Box | None:
        """The box that a problem with this coefficient takes by default, if there is one."""
        return default_box([self])

    def part(self, slices: Any) -> "PotentialSum":
        """The sum on a block of the ε-cells of `box`. See `Potential.part`."""
        whole = self.box
        if whole is None:
            raise ValueError("a sum of formulas has no cells to take a part of")
        window = _window_of(slices, whole)
        box = _box_of(window, whole)
        cells = self.cells
        if cells is not None and cells.box.cells == whole.cells:
            return PotentialSum(cells.part(slices), self.formulas)
        # The first cell values set the box, so the part needs some even if the sum has none.
        values = np.zeros(box.cells) if cells is None else cut(values_on(cells, whole), window)
        return PotentialSum(Potential(values, box.lengths, box.origin), self.formulas)

    def __add__(self, other: Any) -> "PotentialSum":
        if isinstance(other, PotentialSum | SampledPotential):
            other = as_sum(other)
            formulas = PotentialSum(self.cells, self.formulas + other.formulas)
            return formulas if other.cells is None else formulas + other.cells
        if is_formula(other):
            return PotentialSum(self.cells, (*self.formulas, other))
        if self.cells is not None:
            cells = self.cells + other
            assert isinstance(cells, Potential)
            return PotentialSum(cells, self.formulas)
        if isinstance(other, numbers.Real):
            return self._shifted(checks.real("a number added to a potential", other))
        if not isinstance(other, Potential):
            other = self._on_own_box(other)
        return PotentialSum(other, self.formulas)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "PotentialSum":
        if not is_formula(factor):
            factor = checked_factor(factor)
        products = PotentialSum(None, tuple(_product(each, factor) for each in self.formulas))
        if self.cells is None:
            return products
        if is_formula(factor):
            return _cells_times(self.cells, factor) + products
        return products + self.cells * factor

    __rmul__ = __mul__

    def _shifted(self, number: float) -> "PotentialSum":
        """The sum plus a number, which goes into samples if it can, so that no UFL is needed."""
        formulas = list(self.formulas)
        for k, samples in enumerate(map(plain_samples, formulas)):
            if samples is not None:
                formulas[k] = as_sum(samples + number).formulas[0]
                return PotentialSum(None, tuple(formulas))
        return PotentialSum(None, (*formulas, _callable(number)))

    def _on_own_box(self, array: Any) -> Potential:
        """An array as cell values on the box of this sum's samples."""
        box = self.box
        assert box is not None
        cells = Potential(array)
        if cells.box.dim != box.dim:
            raise ValueError(f"cannot add a {cells.box.dim}D potential to a {box.dim}D one")
        if any(n == m + 1 for n, m in zip(cells.box.cells, box.cells, strict=True)):
            raise ValueError(
                f"an array of shape {cells.box.cells} would be added as cell values, but the box "
                f"has {box.cells} cells; wrap it in Potential.from_samples or in Potential"
            )
        return Potential(cells.values, box.lengths, box.origin)

    def __truediv__(self, divisor: float) -> "PotentialSum":
        return self * (1 / divisor)

    def __neg__(self) -> "PotentialSum":
        return self * -1

    def __sub__(self, other: Any) -> "PotentialSum":
        return self + (PotentialSum(None, (other,)) * -1 if is_formula(other) else -other)

    def __rsub__(self, other: Any) -> "PotentialSum":
        return -self + other


def default_box(sums: Sequence[PotentialSum]) -> Box | None:
    """The ε-cells for some coefficients, or None if they are all formulas.

    The first cell values set the region and must be divided by the ε-cells. Without any, the first
    samples set the region. The ε-cells are no wider than those of any samples, and have the kinks
    of linear samples on their faces where that takes at most twice as many along an axis.
    """
    steps = [each.cells.box for each in sums if each.cells is not None]
    potentials = [each.potential for one in sums for each in one.tabulated]
    samples = [each for each in potentials if isinstance(each, SampledPotential)]
    if not samples:
        return steps[0] if steps else None
    region = steps[0] if steps else samples[0].box
    samples = [each for each in samples if each.box.dim == region.dim]  # others are refused later
    cells = []
    for axis, length in enumerate(region.lengths):
        multiple = math.lcm(*(each.cells[axis] for each in steps if each.dim == region.dim))
        counts = [max(round(length / each.box.spacing[axis]), 1) for each in samples]
        count = math.ceil(max(counts, default=1) / multiple) * multiple
        kinks = [
            n for n, each in zip(counts, samples, strict=True) if each.interpolation == "linear"
        ]
        aligned = math.lcm(multiple, *kinks)
        aligned *= math.ceil(count / aligned)
        cells.append(aligned if aligned <= 2 * count else count)
    return Box(cells, region.lengths, region.origin)


@dataclass(frozen=True, eq=False)
class StoredFormula:
    """What a saved result knows of a formula: its text, and the whole coefficient as a picture."""

    text: str
    picture: Array
    tiling: Box
    source: Mapping[str, Any]

    def __call__(self, x: Any) -> Any:
        raise ValueError(
            "a saved result holds only a picture of a coefficient that was a formula or lay on a "
            "mesh; build the Problem anew to solve with it"
        )
