"""A gallery of disorder potentials on 2**level cells along each of `dim` axes.

Every family takes `seed`, the range `alpha` and `beta` of its values (by default 1 and 5/ε²), and
the `lengths` and `origin` of its box (by default the unit box; ε is the shortest side of a cell).
Each rank draws the whole potential from the seed, so the number of ranks does not matter. With
`lazy=True`, cell values and speckles are drawn only where they are needed, and are never held.

>>> uniform(dim=2, level=7, seed=45).values.shape
(128, 128)
"""

from fdloc.problem.gallery import (
    bumps,
    checkerboard,
    periodic,
    quasiperiodic,
    speckle,
    tensorized,
    uniform,
)

__all__ = ["bumps", "checkerboard", "periodic", "quasiperiodic", "speckle", "tensorized", "uniform"]
