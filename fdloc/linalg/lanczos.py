"""Block Lanczos with shift-and-invert, on one rank: the eigenpairs that some vectors draw on.

SLEPc's solver asks for a number of pairs. This one is given a range of energies, and its Krylov
space also yields the Green's function on the starting vectors, anywhere in that range. A sweep
needs both from a single factorization for each window.

Vectors are rows over the unknowns alone. The operator is T = (A − σM)⁻¹M, which is symmetric in the
inner product of M. Its eigenvalue θ belongs to the energy σ + 1/θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdloc.runtime.arrays import Array, Block

_EXHAUSTED = 1e-11  # of a new vector's norm: what is left of one that adds nothing to the basis
_CANCELLED = 1e-2  # a squared norm that has fallen by this factor calls for another pass
_RESOLVED = 1e-4  # the residual of the Green's function, against a state's share of a start


class Spectrum(NamedTuple):
    """What a Krylov space knows of a range of energies.

    Attributes
    ----------
    vectors
        The eigenvectors in the range that the starting vectors draw on.
    responses
        (A − EM)⁻¹M applied to each starting vector at each probe energy E, without those
        eigenvectors' parts.
    """

    vectors: Block
    responses: Block


class Crowded(Exception):
    """The range holds more pairs than the basis may resolve."""


class _Ritz(NamedTuple):
    """The Ritz values θ of T, their coefficient columns, and the columns of their residuals."""

    inverted: Array
    columns: Array
    remainders: Array


def spectrum_between(
    mass: Any,
    solve: Callable[[Block], Block],
    start: Block,
    ends: tuple[float, float],
    probes: tuple[float, ...],
    residual: float,
    largest_basis: int,
) -> Spectrum:
    """The eigenvectors with energies between two ends, to a given norm of the residual.

    `solve` applies (A − σM)⁻¹, and `ends` and `probes` are measured from σ, which lies between the
    ends. An eigenvector counts if its inner product with a starting vector is of order one.
    """
    basis = np.empty((largest_basis + len(start), start.shape[1]))
    projected = np.zeros((len(basis), len(basis)))
    shares, images = _append(mass, basis, 0, start, start[:0])
    earlier = images[:0]
    first = 0
    size = len(shares)
    while size <= largest_basis:
        # But for rounding, T maps a block into the span of its neighbours.
        recent = np.vstack([earlier, images])
        earlier = images
        coefficients, images = _append(mass, basis, size, solve(earlier), recent)
        stop = len(coefficients)
        projected[:stop, first:size] = coefficients
        # The dense problem costs more than a step on a line, so it is not solved after each.
        if stop == size or size < 32 or size // 8 > first // 8:
            inverted, columns = np.linalg.eigh(projected[:size, :size], "U")
            ritz = _Ritz(inverted, columns, coefficients[size:] @ columns[first:])
            weights = columns[: len(shares)].T @ shares
            inside = (inverted * ends[0] > 1) | (inverted * ends[1] > 1)
            if _has_converged(ritz, weights, inside, ends, residual):
                return _spectrum(ritz, weights, inside, probes, basis[:stop])
        first = size
        size = stop
    raise Crowded


def _append(
    mass: Any, basis: Block, size: int, vectors: Block, recent: Block
) -> tuple[Array, Block]:
    """Extend an M-orthonormal basis of `size` rows by what some vectors add to it.

    `recent` is M times the last rows of the basis, along which the vectors mostly lie. Returns the
    coefficients of the vectors in the extended basis, as columns, and M times the new rows.
    """
    known = size
    coefficients = np.zeros((size + len(vectors), len(vectors)))
    last = slice(size - len(recent), size)
    coefficients[last] = recent @ vectors.T
    vectors = vectors - coefficients[last].T @ basis[last]
    # The whole basis is read twice for the block, and that is most of the time on a line.
    lost = basis[:size] @ np.array([mass @ vector for vector in vectors]).T
    vectors -= lost.T @ basis[:size]
    coefficients[:size] += lost
    images = np.empty_like(vectors)
    for vector, column, removed in zip(vectors, coefficients.T, lost.T, strict=True):
        column[known:size] = images[: size - known] @ vector
        vector -= column[known:size] @ basis[known:size]
        image = mass @ vector
        square = vector @ image
        if square < _CANCELLED * (removed @ removed + column[known:] @ column[known:]):
            again = basis[:size] @ image
            vector -= again @ basis[:size]
            column[:size] += again
            image = mass @ vector
            square = vector @ image
        norm = np.sqrt(abs(square))
        if norm > _EXHAUSTED * np.linalg.norm(column) and size < len(vector):
            column[size] = norm
            np.divide(vector, norm, out=basis[size])
            np.divide(image, norm, out=images[size - known])
            size += 1
    return coefficients[:size], images[: size - known]


def _has_converged(
    ritz: _Ritz, weights: Array, inside: Array, ends: tuple[float, float], residual: float
) -> bool:
    """Whether the pairs inside the range are accurate, and the starts draw on no other there.

    An eigenvector in the range that no pair stands for would keep its share of a start in the
    residual of the Green's function at the nearer end.
    """
    norms = np.linalg.norm(ritz.remainders[:, inside], axis=0) / ritz.inverted[inside] ** 2
    importance = np.linalg.norm(weights[inside], axis=1).clip(max=1)
    if (norms * importance**2 > residual).any():
        return False
    for end in ends:
        amplified = end / (1 - end * ritz.inverted[~inside])
        unresolved = (ritz.remainders[:, ~inside] * amplified) @ weights[~inside]
        if np.linalg.norm(unresolved) > _RESOLVED:
            return False
    return True


def _spectrum(
    ritz: _Ritz, weights: Array, inside: Array, probes: tuple[float, ...], basis: Block
) -> Spectrum:
    """The vectors that a converged Krylov space gives."""
    # One more application of T comes free, and damps the rough part of each residual.
    images = np.vstack([ritz.columns * ritz.inverted, ritz.remainders])
    vectors = (images[:, inside] / ritz.inverted[inside]).T @ basis
    responses = [np.empty((0, basis.shape[1]))]
    for probe in probes:
        amplified = weights[~inside] / (1 - probe * ritz.inverted[~inside, None])
        responses.append((images[:, ~inside] @ amplified).T @ basis)
    return Spectrum(vectors, np.vstack(responses))
