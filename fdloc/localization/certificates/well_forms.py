"""Steps 3 and 5 of the local count: two forms on a well, between which its count of states lies.

A *well* is a connected part of the set W of ε-cells. Both forms are a(u, u) − τ(u, u) inside the
well, and they differ only at the faces that lead out of it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdloc.geometry.windows import Window, widened
from fdloc.localization.certificates.cell_bounds import outflow
from fdloc.localization.certificates.well_mesh import WellMesh
from fdloc.localization.screening.cells import enclosing, flat_numbers
from fdloc.runtime.arrays import Array


def relaxed_form(mesh: WellMesh, phi: Callable[[Window], Array]) -> Any:
    """Step 3: the matrix of the form q whose negative pivots bound a well's count from above.

    Its functions are free on the well's rim. `phi` gives φ on a window.

    Along each axis, a cell's ∫a(∂u)² is shared between its two faces by their tents, 1 − t and t.
    A face inside W or on a wall of the box keeps its true term. A face that leads out of W loses
    its tent, and the cell gains that face's bound from step 2 instead: the outflow times ∫u².
    """
    subdomain = mesh.subdomain
    cells = mesh.cells
    own = flat_numbers(cells, subdomain.shape)
    around = widened(enclosing(cells), 1)
    corner = [each.start for each in around]
    values = phi(around).astype(float)
    tents = np.ones((len(cells), subdomain.box.dim, 2))
    outflows = np.zeros(len(cells))
    for axis, n in enumerate(subdomain.shape):
        for end, step in enumerate((-1, 1)):
            neighbours = cells.copy()
            neighbours[:, axis] += step
            beside = flat_numbers(neighbours, subdomain.shape)
            leads_out = ~np.isin(beside, own)
            if not subdomain.wraps[axis]:
                leads_out &= (neighbours[:, axis] >= 0) & (neighbours[:, axis] < n)
            tents[leads_out, axis, end] = 0
            inner = cells[leads_out]
            outer = neighbours[leads_out]
            ratios = values[*(outer - corner).T] / values[*(inner - corner).T]
            outflows[leads_out] += outflow(subdomain, ratios, inner, outer, axis)
    return mesh.matrix(tents, outflows, mesh.free)


def clamped_form(mesh: WellMesh) -> Any:
    """Step 5: the matrix of the true form on the functions that vanish outside a well.

    These are functions of the whole problem, so its negative pivots bound the count from below.
    """
    count, dim = mesh.cells.shape
    return mesh.matrix(np.ones((count, dim, 2)), np.zeros(count), mesh.free & mesh.interior())
