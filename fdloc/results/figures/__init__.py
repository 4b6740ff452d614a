"""Matplotlib pictures of potentials and results. They need no screen."""

from fdloc.results.figures.canvas import draw, panels, save
from fdloc.results.figures.states import (
    condensate_figure,
    empty_figure,
    evolution_figure,
    states_figure,
)
from fdloc.results.figures.summaries import (
    average_figure,
    curve_figure,
    ensemble_figure,
    levels_figure,
    wells_figure,
)

__all__ = [
    "average_figure",
    "condensate_figure",
    "curve_figure",
    "draw",
    "empty_figure",
    "ensemble_figure",
    "evolution_figure",
    "levels_figure",
    "panels",
    "save",
    "states_figure",
    "wells_figure",
]
