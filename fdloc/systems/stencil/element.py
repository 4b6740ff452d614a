"""Element matrices, taken from the UFL forms by assembling them on a single cell."""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from fdloc.runtime.arrays import Array
from fdloc.runtime.cache import cached


def _assemble(dim: int, target: Path) -> None:
    from fdloc.model.hierarchy import one_cell_matrices

    laplacian, mass = one_cell_matrices((1.0,) * dim)
    # Stretching the cell by 2 doubles its volume and quarters that axis' part of the stiffness.
    stretched = [one_cell_matrices(tuple(1.0 + row))[0] for row in np.eye(dim)]
    np.save(target, [mass, *((laplacian - matrix / 2) * 4 / 3 for matrix in stretched)])


@cache
def _unit_cell(dim: int) -> Array:
    """The mass matrix and each axis' part of the stiffness matrix, cached with the kernels."""
    sources = (Path(__file__), Path(__file__).parents[2] / "model" / "forms.py")
    key = "".join(path.read_text(encoding="utf-8") for path in sources) + str(dim)
    return np.load(cached("element.npy", key, lambda target: _assemble(dim, target)))


@lru_cache(maxsize=256)
def element(spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """The first rows of the stiffness and mass matrices of a cell with these side lengths.

    Both have shape (2,) * dim. By symmetry, an entry couples any two corners that differ along
    the axes where its index is 1.
    """
    mass, *parts = _unit_cell(len(spacing))
    stiffness = sum(part / side**2 for part, side in zip(parts, spacing, strict=True))
    return np.prod(spacing) * stiffness, np.prod(spacing) * mass
