"""The element tensors of the ε-cells under a solve's windows, each assembled only once.

A well's seed, its first window and its grown windows cover the same cells again and again, and
with a formula the assembly costs more than the iteration.
"""

import numpy as np

from fdloc.fem.parts import Part
from fdloc.problem.part_forms import CellTensors, PartForms, PartMatrices, summed

_MOST_BYTES = 4e8  # beyond which all tensors are dropped, as the windows have moved on


class CellStore:
    """Assembles parts from the tensors that it has kept, and from new ones. It sends no message."""

    def __init__(self, forms: PartForms, cell_count: int) -> None:
        self._forms = forms
        self._batches: list[CellTensors] = []
        # For each ε-cell, the batch that holds it or else −1, and its place in that batch
        self._homes = np.full(cell_count, -1)
        self._places = np.zeros(cell_count, int)

    def matrices(self, part: Part) -> PartMatrices:
        """A and M on all nodes of a part."""
        if sum(array.nbytes for batch in self._batches for array in batch) > _MOST_BYTES:
            self._batches.clear()
            self._homes[:] = -1
        new = part.cells[self._homes[part.cells] < 0]
        if len(new):
            self._homes[new] = len(self._batches)
            self._places[new] = np.arange(len(new))
            self._batches.append(self._forms.cell_tensors(part.numbering.part(new)))
        homes = self._homes[part.cells]
        count = len(part.cells) * part.children
        example = self._batches[0]
        tensors = CellTensors(*(np.empty((count, *each.shape[1:]), each.dtype) for each in example))
        for home in np.unique(homes).tolist():
            own = np.flatnonzero(homes == home)
            places = self._places[part.cells[own]]
            for target, source in zip(tensors, self._batches[home], strict=True):
                by_cell = target.reshape(len(part.cells), -1)
                by_cell[own] = source.reshape(-1, by_cell.shape[1])[places]
        return summed(part, tensors)
