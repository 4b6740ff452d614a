"""Matplotlib pictures of potentials and results. They need no screen."""

from fdloc.plotting.canvas import draw, panels, save
from fdloc.plotting.exponents import exponents_figure
from fdloc.plotting.options import Options
from fdloc.plotting.states import (
    condensate_figure,
    empty_figure,
    evolution_figure,
    states_figure,
)
from fdloc.plotting.summaries import (
    average_figure,
    curve_figure,
    ensemble_figure,
    lengths_figure,
    levels_figure,
    wells_figure,
)

__all__ = [
    "Options",
    "average_figure",
    "condensate_figure",
    "curve_figure",
    "draw",
    "empty_figure",
    "ensemble_figure",
    "evolution_figure",
    "exponents_figure",
    "lengths_figure",
    "levels_figure",
    "panels",
    "save",
    "states_figure",
    "wells_figure",
]
