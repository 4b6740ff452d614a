"""Element matrices, taken from the UFL forms by assembling them on a single cell."""

from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.model.element import MAX_DEGREE, basis, gauss, lobatto, slopes
from fdloc.runtime.arrays import Array
from fdloc.runtime.cache import cached


def _stored(name: str, assemble: Callable[[Any], Any]) -> Array:
    """What a function makes of Firedrake's `one_cell_matrices`, cached with the kernels."""

    def make(target: Path) -> None:
        from fdloc.model.hierarchy import one_cell_matrices

        np.save(target, assemble(one_cell_matrices))

    sources = (Path(__file__), Path(__file__).parents[2] / "model" / "forms.py")
    key = "".join(path.read_text(encoding="utf-8") for path in sources) + name
    return np.load(cached("element.npy", key, make))


@cache
def _unit_cell(dim: int) -> Array:
    """Q1's mass matrix, and each axis' part of its stiffness matrix."""

    def assemble(matrices: Any) -> Array:
        laplacian, mass = matrices(dim, 1)
        # Stretching the cell by 2 doubles its volume and quarters that axis' part of the stiffness.
        stretched = [matrices(dim, 1, 1.0 + row)[0] for row in np.eye(dim)]
        parts = np.array([mass, *((laplacian - matrix / 2) * 4 / 3 for matrix in stretched)])
        return parts[:, 0].reshape(-1, *[2] * dim)

    return _stored(f"Q1 in {dim}D", assemble)


@lru_cache(maxsize=256)
def element(spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """The first rows of Q1's stiffness and mass matrices on a cell with these side lengths.

    Both have shape (2,) * dim. By symmetry, an entry couples any two corners that differ along
    the axes where its index is 1.
    """
    mass, *parts = _unit_cell(len(spacing))
    stiffness = sum(part / side**2 for part, side in zip(parts, spacing, strict=True))
    return np.prod(spacing) * stiffness, np.prod(spacing) * mass


@cache
def interval(degree: int) -> tuple[Array, Array]:
    """The stiffness and mass matrices of the unit interval, from those of the highest degree."""
    nested = basis(degree, lobatto(MAX_DEGREE))
    both = nested.T @ _stored("interval", lambda matrices: matrices(1, MAX_DEGREE)) @ nested
    both = (both + both.swapaxes(1, 2)) / 2
    stiffness, mass = (both + both[:, ::-1, ::-1]) / 2
    return stiffness - np.diag(stiffness.sum(axis=1)), mass


@cache
def ramped(degree: int) -> Array:
    """The matrix of ∫t·φᵢ′φⱼ′ on the unit interval."""
    points, weights = gauss(degree + 1)
    odd = slopes(degree, points).T * (weights * (points - 0.5)) @ slopes(degree, points)
    return interval(degree)[0] / 2 + odd


def _diagonalized(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    root = np.linalg.inv(np.linalg.cholesky(mass))
    energies, vectors = np.linalg.eigh(root @ stiffness @ root.T)
    return energies, vectors.T @ root


@cache
def modes(degree: int) -> tuple[Array, Array]:
    """Energies Λ and a matrix B, so that the interval has the stiffness BᵀΛB and the mass BᵀB.

    The first mode is the constant, and the others vanish on it to rounding. That keeps smooth
    functions accurate on fine meshes.
    """
    stiffness, mass = interval(degree)
    energies, rows = _diagonalized(stiffness, mass)
    rows, energies[0] = rows @ mass, 0
    rows[0] = mass.sum(axis=0)
    rows[1:] -= rows[1:].sum(axis=1, keepdims=True) * rows[0]
    return energies, rows


@cache
def overlapping_modes(degree: int) -> tuple[Array, Array]:
    """Energies Λ and a matrix S, so that Sᵀ(Λ + V)⁻¹S solves on the nodes of one cell in a line."""
    shares = np.ones((degree + 1,) * 2)
    shares[0, 0] = shares[-1, -1] = 2
    return _diagonalized(*(shares * each for each in interval(degree)))
