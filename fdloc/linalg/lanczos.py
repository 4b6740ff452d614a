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
    weighted = np.empty_like(basis)  # M times the basis
    projected = np.zeros((len(basis), len(basis)))
    shares = _append(mass, basis, weighted, 0, start)
    first = 0
    size = len(shares)
    while size <= largest_basis:
        coefficients = _append(mass, basis, weighted, size, solve(weighted[first:size]))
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


def _append(mass: Any, basis: Block, weighted: Block, size: int, vectors: Block) -> Array:
    """Extend an M-orthonormal basis of `size` rows by what some vectors add to it.

    Returns the coefficients of the vectors in the extended basis, as columns.
    """
    coefficients = np.zeros((size + len(vectors), len(vectors)))
    coefficients[:size] = weighted[:size] @ vectors.T
    vectors = vectors - coefficients[:size].T @ basis[:size]
    known = size
    for vector, column in zip(vectors, coefficients.T, strict=True):
        column[known:size] = weighted[known:size] @ vector
        vector -= column[known:size] @ basis[known:size]
        # A second pass removes what rounding has left of the basis.
        again = weighted[:size] @ vector
        vector -= again @ basis[:size]
        column[:size] += again
        image = mass @ vector
        norm = np.sqrt(abs(vector @ image))
        if norm > _EXHAUSTED * np.linalg.norm(column) and size < len(vector):
            column[size] = norm
            np.divide(vector, norm, out=basis[size])
            np.divide(image, norm, out=weighted[size])
            size += 1
    return coefficients[:size]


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
