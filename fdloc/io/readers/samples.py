"""A file's values as samples of a function, on the box that the file's coordinates give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.coefficients.potential import Potential, SampledPotential
from fdloc.geometry.box import Box
from fdloc.io.readers import axes, grids, periods
from fdloc.io.readers.contents import Contents, noted
from fdloc.runtime.arrays import Array

_DEGREES = {"linear": 1, "cubic": 3}
_MOST_CELLS_PER_SAMPLE = 8  # on a graded grid, whose shortest step would otherwise set the cells


@dataclass(frozen=True)
class Reading:
    """The samples in a file, and in words how they were read."""

    potential: SampledPotential
    how: str


def as_samples(contents: Contents, interpolation: str, lengths: Any = None) -> Reading:
    """The samples of a file on its own box. Given `lengths` only settle an ambiguous period."""
    points = list(contents.middles) or [None] * contents.values.ndim
    for name, x in zip("xyz", points, strict=False):
        if x is not None and not axes.is_monotone(x):
            repeated = x[np.diff(x).argmin()]
            raise ValueError(
                f"its coordinates along {name} repeat or turn back at {repeated:g}; samples need "
                "one value at each point, so move the two points of a jump slightly apart"
            )
    # This checks the values, in the words that a user of arrays gets.
    plain = Potential.from_samples(contents.values, interpolation=interpolation)
    if interpolation == "fourier":
        return _one_period(contents, plain.values, points, lengths)
    return _with_both_ends(contents, plain.values, points, interpolation)


def with_axes_beside(contents: Contents) -> Contents:
    """The contents with the file's vectors x, y and z as coordinates, if they have no others."""
    values = contents.values
    if contents.middles or not contents.beside:
        return contents
    names = sorted(contents.beside)
    points = [contents.beside[name] for name in names]
    sizes = [len(x) for x in points]
    note = f"on its arrays {', '.join(names)}"
    if len(sizes) > 1 and sizes != [*values.shape] == [sizes[1], sizes[0], *sizes[2:]]:
        values = values.swapaxes(0, 1)  # as meshgrid arranges it
        note += ", with y down the rows"
    if sizes != [*values.shape]:
        return noted(contents, f"without its arrays {', '.join(names)}, which do not fit it")
    return noted(grids.rising(values, points, contents.how), note)


def _with_both_ends(
    contents: Contents, values: Array, points: list[Array | None], interpolation: str
) -> Reading:
    """Samples whose first and last points are the ends of the box."""
    how = contents.how
    lines = []
    for axis, x in enumerate(points):
        if x is None:
            lines.append(np.linspace(0, 1, values.shape[axis]))
            continue
        if axes.is_rounded_even(x):
            x = np.linspace(x[0], x[-1], len(x))
        if axis in contents.periodic:
            values = np.concatenate([values, values.take([0], axis)], axis)
            x = np.linspace(x[0], x[-1] + (x[1] - x[0]), len(x) + 1)
        elif contents.on_cells:
            start, end = _outer_faces(contents, axis, x)
            first, last = (_extrapolated(values, axis, x, at, interpolation) for at in (start, end))
            values = np.concatenate([first, values, last], axis)
            x = np.r_[start, x, end]
        lines.append(x)
    if contents.periodic:
        how += ", with its first values repeated at the end of the period"
    if contents.on_cells:
        how += ", extrapolated from the cells' middles to the ends"

    box = Box(_cells_for(lines), [x[-1] - x[0] for x in lines], [x[0] for x in lines])
    coordinates = None if all(map(axes.is_rounded_even, lines)) else tuple(lines)
    return Reading(SampledPotential(values, box, interpolation, coordinates), how)


def _outer_faces(contents: Contents, axis: int, middles: Array) -> tuple[float, float]:
    """Where the cells with the given middles start and end."""
    if contents.faces:
        return contents.faces[axis][0], contents.faces[axis][-1]
    length, start = axes.extent(middles)
    return start, start + length


def _extrapolated(values: Array, axis: int, x: Array, at: float, interpolation: str) -> Array:
    """The plane of values at a place beyond the points `x`, by the polynomial of the nearest."""
    nearest = np.argsort(np.abs(x - at))[: _DEGREES[interpolation] + 1]
    plane = np.zeros_like(values.take([0], axis))
    for index in nearest:
        others = x[nearest[nearest != index]]
        lagrange = np.prod((at - others) / (x[index] - others))
        plane += lagrange * values.take([index], axis)
    return plane


def _cells_for(lines: list[Array]) -> list[int]:
    """The ε-cells along each axis: as short as its shortest step, if that takes not too many."""
    growth = _MOST_CELLS_PER_SAMPLE ** (1 / len(lines))
    cells = []
    for x in lines:
        steps = np.diff(x)
        cells.append(round(min(steps.sum() / steps.min(), growth * len(steps))))
    return cells


def _one_period(
    contents: Contents, values: Array, points: list[Array | None], lengths: Any
) -> Reading:
    """Samples on one period without its last end, which is dropped if the file has it."""
    for name, x in zip("xyz", contents.faces or points, strict=False):
        if x is not None and not axes.is_even(x):
            steps = np.diff(x)
            raise ValueError(
                f"interpolation 'fourier' needs evenly spaced points, but the steps along {name} "
                f"run from {steps.min():g} to {steps.max():g}; take 'cubic' or 'linear'"
            )
    repeating = []
    if not contents.on_cells:
        given = None if lengths is None else Box(values.shape, lengths).lengths
        repeating = periods.repeating_axes(values, points, given, contents.periodic)
    how = contents.how
    if repeating:
        names = " and ".join("xyz"[axis] for axis in repeating)
        how += f", without the last points along {names}, which repeat the first"

    sides = []
    starts = []
    for axis, x in enumerate(points):
        if axis in repeating:
            values = np.delete(values, -1, axis)
        if x is None:
            side = 1.0
            start = 0.0
        elif contents.on_cells:
            side, start = axes.extent(x)
        else:
            side = x[-1] - x[0] if axis in repeating else axes.extent(x)[0]
            start = x[0]
        sides.append(side)
        starts.append(start)
    box = Box(values.shape, sides, starts)
    if contents.on_cells:
        values = periods.from_middles(values)
    return Reading(SampledPotential(values, box, "fourier"), how)


def moved(samples: SampledPotential, lengths: Any, origin: Any) -> SampledPotential:
    """Samples on a box with other `lengths` or another `origin`, where these are not None."""
    own = samples.box
    box = Box(
        own.cells,
        own.lengths if lengths is None else lengths,
        own.origin if origin is None else origin,
    )
    if box == own:
        return samples
    coordinates = None
    if samples.coordinates is not None:
        sides = zip(samples.coordinates, box.origin, box.lengths, strict=True)
        coordinates = tuple(start + side * ((x - x[0]) / np.ptp(x)) for x, start, side in sides)
    return SampledPotential(samples.values, box, samples.interpolation, coordinates)
