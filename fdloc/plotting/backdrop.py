"""The potential in grey, as an overview and beneath the states."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgb

from fdloc.coefficients.lazy.array import is_large, thinned_grid
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, cut
from fdloc.plotting.canvas import WALL_COLOUR, aspect, colour_bar
from fdloc.plotting.options import AXIS_NAMES, Plane, Unit, Units
from fdloc.plotting.places import strides
from fdloc.problem.pictures import lazy_means
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array

WALL = 100
"""A cell is drawn as a wall if it rises this many times as far above min V as the states do."""

_MOST_STEPS = 1 << 10  # of a curve
_MOST_PIXELS = 1 << 16  # of a picture; a panel on a screen has hardly more
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0.04, 0.75, 256)))
_BENEATH_STATES = 0.75  # the share of the greys in a close-up, where dark ones would hide the tails


@dataclass(frozen=True)
class _Shown:
    """The coefficient that is drawn: V, or ρ or a if V is constant.

    Its cells count as walls if they lie more than `WALL` times `height` above the lowest. The
    `values` may be lazy, and the `sample` is then a part of them, and otherwise all.
    """

    values: Any
    sample: Array
    name: str
    symbol: str
    unit: Unit
    height: float


@dataclass(frozen=True)
class _Scale:
    """The values that get the lightest and the darkest grey, and the highest one off the walls."""

    low: float
    top: float
    highest: float


@dataclass(frozen=True)
class _Blocks:
    """Blocks of cells: the mean off the walls, and the shares that are walls or off the mesh."""

    means: Array
    walls: Array
    outside: Array


class Backdrop:
    """A problem's potential, ready to be drawn. Creating one is collective.

    Windows count the cells of `grid`. Walls lie off the scale, which would otherwise leave no greys
    for the values that states of about the given `energy` feel.
    """

    def __init__(self, problem: Problem, grid: Box, energy: float, units: Units) -> None:
        self.grid = grid
        self.units = units
        self._tiling = problem.domain.tiling
        self._shown = _shown_coefficient(problem, energy, units)
        values = self._shown.sample
        low = float(np.min(values, initial=np.inf, where=np.isfinite(values)))
        if low == np.inf:
            low = energy
        self._wall_above = low + WALL * self._shown.height
        flat = _Scale(low, low + max(self._shown.height, 1e-3 * abs(low)), low)
        self._scale = self._scale_of(values) or flat

    def overview(self, axes: Any, plane: Plane) -> None:
        """Draw the whole box with a scale. In 3D it is the cut along a plane."""
        window = tuple(map(range, self.grid.cells))
        axes.set_title(self._shown.name + self.where(plane))
        if self.grid.dim == 1:
            self.draw(axes, window, plane)
            return
        values, edges, steps = self._part(window, plane)
        blocks = self._blocks(values, steps)
        scale = self._scale_on(plane)
        symbol = self._shown.symbol
        if max(steps) > 1:
            # Means over blocks vary less than cells do, and would be one flat grey on their scale.
            symbol += f", mean of {steps[0]}×{steps[1]} cells"
            narrower = self._scale_of(blocks.means)
            if narrower and narrower.top - narrower.low > 1e-3 * (scale.top - scale.low):
                scale = narrower
        self._image(axes, blocks, edges, scale, contrast=1)
        self._frame(axes, window, plane)

        unit = self._shown.unit
        walled = bool(blocks.walls.any())
        colours = _GREYS.with_extremes(over=WALL_COLOUR) if walled else _GREYS
        key = ScalarMappable(Normalize(scale.low * unit.factor, scale.top * unit.factor), colours)
        colour_bar(axes, key, unit.label(symbol), tip=walled or scale.highest > scale.top)

    def draw(self, axes: Any, window: Window, plane: Plane) -> None:
        """Fill the axes with the potential on a window, pale enough to lie beneath a state."""
        values, edges, steps = self._part(window, plane)
        if self.grid.dim == 1:
            self._stairs(axes, values, steps[0], edges[0])
        else:
            blocks = self._blocks(values, steps)
            self._image(axes, blocks, edges, self._scale_on(plane), contrast=_BENEATH_STATES)
        self._frame(axes, window, plane)

    def where(self, plane: Plane) -> str:
        """The end of a title that says where a plane lies. It is empty below 3D."""
        if plane.position is None:
            return ""
        length = self.units.length
        half_cell = length.factor * self.grid.spacing[plane.normal] / 2
        position = round(length.factor * plane.position, -math.floor(math.log10(half_cell)))
        return f" at ${AXIS_NAMES[plane.normal]}$ = {position:z.10g} {length.name}".rstrip()

    def _layer(self, plane: Plane) -> Array:
        """The values on all cells, or in 3D on those that a plane cuts."""
        values = self._shown.values
        if self.grid.dim < 3:
            return values
        layer, _ = plane.layer(self._tiling)
        return values.take(layer, plane.normal)

    def _scale_on(self, plane: Plane) -> _Scale:
        """In 3D each cut has its own scale, as it may hold little of the whole box's range."""
        if self.grid.dim < 3 or is_large(self._shown.values):
            return self._scale
        return self._scale_of(self._layer(plane)) or self._scale

    def _scale_of(self, values: Array) -> _Scale | None:
        """The scale for some values, or None if all those off the walls are equal."""
        usual = np.isfinite(values) & (values <= self._wall_above)
        low = float(np.min(values, initial=np.inf, where=usual))
        highest = float(np.max(values, initial=-np.inf, where=usual))
        if not low < highest:
            return None
        if values.ndim == 1:
            return _Scale(low, highest, highest)
        # A few high peaks, as in a speckle, would leave only the palest greys for all the rest.
        # So the scale ends at the top of the bulk, if that lies well below the highest value.
        sample = values
        if values.size > _MOST_PIXELS:
            sample = values.flat[np.random.default_rng(0).integers(values.size, size=_MOST_PIXELS)]
        sample = sample[np.isfinite(sample) & (sample <= self._wall_above)]
        bulk = float(np.percentile(sample, 95)) if sample.size else highest
        spread = highest - low
        if bulk - low > 2 / 3 * spread:
            return _Scale(low, highest, highest)
        return _Scale(low, max(bulk, low + spread / 5), highest)

    def _part(self, window: Window, plane: Plane) -> tuple[Array, list[Array], list[int]]:
        """The values under a window, the edges of their blocks, and a block's cells by axis."""
        tiling = self._tiling
        per_cell = self.grid.cells[0] // tiling.cells[0]
        shown_axes = plane.shown_axes(tiling.dim)
        cells = tuple(
            range(window[axis].start // per_cell, math.ceil(window[axis].stop / per_cell))
            for axis in shown_axes
        )
        values = self._values_on(cells, plane)
        steps = strides(values.shape, _MOST_STEPS if tiling.dim == 1 else _MOST_PIXELS)
        edges = []
        for axis, own, step, count in zip(shown_axes, cells, steps, values.shape, strict=True):
            nodes = own.start + np.array([*range(0, count, step), count]) * (len(own) / count)
            coordinates = tiling.origin[axis] + tiling.spacing[axis] * nodes
            edges.append(self.units.length.factor * coordinates)
        return values, edges, steps

    def _values_on(self, cells: Window, plane: Plane) -> Array:
        """The values on some cells of a plane. Lazy ones are thinned to the pixels of a picture."""
        values = self._shown.values
        if not is_large(values):
            return cut(self._layer(plane), cells)
        lines = thinned_grid(cells, _MOST_PIXELS)
        shape = [len(line) for line in lines]
        if self.grid.dim == 3:
            lines.insert(plane.normal, np.array([plane.layer(self._tiling)[0]]))
        inside = (line % n for line, n in zip(lines, values.shape, strict=True))
        return np.asarray(values[np.ix_(*inside)].reshape(shape))

    def _frame(self, axes: Any, window: Window, plane: Plane) -> None:
        """Limit the axes to a window, and label them."""
        grid = self.grid
        length = self.units.length
        sides = []
        for direction, axis in zip("xy", plane.shown_axes(grid.dim), strict=False):
            nodes = np.array([window[axis].start, window[axis].stop])
            limits = length.factor * (grid.origin[axis] + grid.spacing[axis] * nodes)
            label = length.label(f"${AXIS_NAMES[axis]}$")
            axes.set(**{f"{direction}lim": limits, f"{direction}label": label})
            sides.append(np.ptp(limits))
        if len(sides) == 2:
            axes.set_aspect(aspect(*sides))

    def _stairs(self, axes: Any, values: Array, step: int, edges: Array) -> None:
        """Draw a 1D potential. Where a step stands for many cells, a paler band has the highest."""
        unit = self._shown.unit
        spread = self._scale.top - self._scale.low
        floor = self._scale.low - 0.03 * spread
        ceiling = self._scale.top + 0.15 * spread
        firsts = np.arange(0, len(values), step)
        least = np.fmin.reduceat(values, firsts)
        most = np.fmax.reduceat(values, firsts)
        bands = [(most, "0.87"), (least, "0.75")]
        walls = least > self._wall_above
        if walls.any():
            bands.append((np.where(walls, ceiling, floor), WALL_COLOUR))
        style = {"baseline": unit.factor * floor, "fill": True, "linewidth": 0}
        for heights, colour in bands:
            heights = np.nan_to_num(heights.clip(floor, ceiling), nan=floor)
            axes.stairs(unit.factor * heights, edges, color=colour, **style)
        axes.set_ylim(unit.factor * floor, unit.factor * ceiling)
        axes.set_ylabel(unit.label(self._shown.symbol))
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))

    def _blocks(self, values: Array, steps: list[int]) -> _Blocks:
        """Gather cells into blocks, a row of blocks at a time to spare memory."""
        firsts = np.arange(0, values.shape[1], steps[1])
        low = self._scale.low
        rows = []
        for first in range(0, len(values), steps[0]):
            part = values[first : first + steps[0]]
            usual = part <= self._wall_above
            rise = np.where(usual, part - low, 0).clip(0)
            summands = (rise, usual, part > self._wall_above, np.isnan(part))
            rows.append([np.add.reduceat(each.sum(0), firsts) for each in summands])
        rises, usual, walls, outside = np.swapaxes(rows, 0, 1)
        means = np.where(usual > 0, low + rises / usual.clip(1), np.nan)
        cells = usual + walls + outside
        return _Blocks(means, walls / cells, outside / cells)

    def _image(
        self, axes: Any, blocks: _Blocks, edges: list[Array], scale: _Scale, contrast: float
    ) -> None:
        """Draw each block in the mean colour of its cells. Off a mesh that is white."""
        darkness = np.nan_to_num((blocks.means - scale.low) / (scale.top - scale.low))
        greys = _GREYS(contrast * darkness.clip(0, 1))[..., :3]
        walls = blocks.walls[..., None]
        outside = blocks.outside[..., None]
        colours = (1 - walls - outside) * greys + walls * to_rgb(WALL_COLOUR) + outside
        extent = [each[end] for each in edges for end in (0, -1)]
        axes.imshow(colours.clip(0, 1).swapaxes(0, 1), origin="lower", extent=extent)


def _shown_coefficient(problem: Problem, energy: float, units: Units) -> _Shown:
    """The first of V, ρ and a that varies, or else V. Collective."""
    terms = problem.terms

    def means(term: Any) -> tuple[Any, Array]:
        values = lazy_means(problem, term)
        if is_large(values):
            return values, values.sample.reshape(-1, *[1] * (problem.dim - 1))
        return np.asarray(values), np.asarray(values)

    lazy_potential, potential = means(terms.potential)
    if np.nanmin(potential) == np.nanmax(potential):
        for term, symbol in ((terms.weight, r"$\rho$"), (terms.diffusion, "$a$")):
            if not term.constant:
                values, sample = means(term)
                return _Shown(values, sample, term.name, symbol, Unit(), float(np.nanmax(sample)))
    weight = terms.weight.constant or float(np.nanmax(means(terms.weight)[1]))
    diffusion = terms.diffusion.constant or float(np.nanmin(means(terms.diffusion)[1]))
    reach = energy * weight  # a state enters no cell where V is much larger than λρ
    low = float(np.min(potential, initial=reach, where=potential > -np.inf))
    # A constant state has no kinetic energy. The box's own energy a/L² then sets the scale.
    diffusion *= min(terms.anisotropy)
    height = max(reach - low, diffusion / max(problem.domain.tiling.lengths) ** 2)
    if terms.further:  # a further term may pull the states into any cell
        height = max(height, float(np.max(potential, initial=low, where=potential < np.inf)) - low)
    return _Shown(lazy_potential, potential, "potential", "$V$", units.energy, height)
