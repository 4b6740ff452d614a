"""The cells of a Firedrake mesh in which formulas have features that the Gauss points miss."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fdloc.coefficients.matrices import mixed_entries
from fdloc.fields.conversion import to_functions
from fdloc.fields.protocol import Fields
from fdloc.operators.subdivision.cells import Cells, Pieces
from fdloc.operators.subdivision.mesh import MeshCells
from fdloc.operators.subdivision.suspects import Squares
from fdloc.problem.problem import Problem


class MeshSuspects:
    """`Suspects` on Firedrake's global mesh."""

    def __init__(self, problem: Problem) -> None:
        self._domain = problem.domain
        self._mesh = MeshCells(problem.domain.fine_mesh.mesh, problem.domain.element)
        self._cells: dict[str, Cells] = {}
        for coefficient in problem.terms.coefficients:
            if not coefficient.formulas:
                continue
            expression = problem.forms.coefficients[coefficient.name].with_samples()
            cells = self._mesh.cells(mixed_entries(expression))
            if cells is not None:
                self._cells[coefficient.name] = cells
        self.names = list(self._cells)

    def below(self, name: str, threshold: float, ceiling: float, points: int) -> Cells:
        return self._rough(name, threshold, ceiling, points)[0]

    def under(self, name: str, threshold: float, fields: Fields) -> tuple[Cells, Squares]:
        cells, which = self._rough(name, threshold, math.inf, self._cells[name].points)
        functions = to_functions(self._domain, fields)
        return cells, lambda k, gradient: self._mesh.squares(functions[k], which, gradient)

    def _rough(self, name: str, least: float, ceiling: float, points: int) -> tuple[Cells, Any]:
        cells = replace(self._cells[name], negligible=least)
        if not len(cells):
            return cells, slice(None)
        bounds = replace(cells, points=points).bounds(Pieces.whole(len(cells), cells.dim))
        which = np.flatnonzero((bounds.feature > least) & ~(bounds.low >= ceiling))
        return cells.chosen(which), which
