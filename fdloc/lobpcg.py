"""Locally optimal block preconditioned conjugate gradients, one step at a time.

Why it is built this way:

- The Ritz vectors X and the directions P are kept M-orthonormal by choosing their coefficients so
  (Hetmaniuk and Lehoucq). Their Gram matrices are then known, and a step forms only those of the
  preconditioned residuals W. Every few steps all are formed afresh, so rounding cannot pile up.
- AX and MX are recomputed and never updated. With a stencil that is the cheaper way, it saves six
  blocks of memory, and the residuals are the true ones.
- Directions that are nearly dependent are dropped by an eigendecomposition, where a Cholesky
  factorization would break down.
"""

import numpy as np

from . import memory
from .arrays import Array, Block
from .system import Pencil, Preconditioner, dots, gram, residual_norms, root_mass

_DEPENDENT = 1e-9  # squared sine of the angle below which a direction counts as dependent
_REFRESH = 12  # steps
_CHUNK = 1 << 16  # numbers that are combined at a time, so that they stay in cache


def orthonormalizer(mass: Array, norms: Array | None = None) -> Array:
    """Coefficients, as columns, of an orthonormal basis for vectors with this Gram matrix.

    Dependence is judged against the squared `norms`, by default the vectors' own.
    """
    norms = mass.diagonal() if norms is None else norms
    scale = 1 / np.sqrt(np.where(norms > 0, norms, np.inf))
    weights, vectors = np.linalg.eigh(mass * scale * scale[:, None])
    keep = weights > _DEPENDENT
    return scale[:, None] * vectors[:, keep] / np.sqrt(weights[keep])


def rayleigh_ritz(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """Ascending Ritz values and their coefficient columns. Dependent vectors give fewer pairs."""
    basis = orthonormalizer(mass)
    values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
    return values, basis @ vectors


def residual_target(tol: float, scale: Array, gap: Array | float) -> Array:
    """The residual norm that keeps an eigenvalue's error below tol·scale.

    The error is at most the residual r (Weinstein), and at most r²/gap if the eigenvalues outside
    the block are a gap away (Kato and Temple). The factor allows for errors that add in a cluster.
    """
    return 0.5 * np.sqrt(tol * scale * np.maximum(gap, tol * scale))


def reserve(system: Pencil, vectors: int) -> None:
    """Refuse a block that cannot fit in memory."""
    entries = system.unknowns / system.comm.size
    what = f"iterating on {vectors} functions of {system.unknowns:,} unknowns"
    memory.require(8 * entries * (6 * vectors + 10), what)


class Lobpcg:
    """A block of Ritz pairs, which `step` improves.

    Parameters
    ----------
    start
        Vectors that span the first block. Dependent ones are dropped.
    against
        Orthonormal vectors Y and MY. The block then stays orthogonal to Y.

    Attributes
    ----------
    values, residuals
        The Ritz values in ascending order, and the L² norms of their residuals.
    """

    def __init__(
        self, system: Pencil, start: Block, against: tuple[Block, Block] | None = None
    ) -> None:
        self._system, self._against, self._unit = system, against, 1 / root_mass(system)
        self._basis = np.empty((3 * len(start), system.size))  # X, then P, then W
        self._images = np.zeros((2 * len(start), system.size))
        self._width, self._directions, self._steps = len(start), 0, 0
        self._basis[: len(start)] = start
        self._deflate(self.x)
        self.refresh()

    @property
    def x(self) -> Block:
        """The M-orthonormal Ritz vectors. The next step overwrites them."""
        return self._basis[: self._width]

    def step(self, precondition: Preconditioner, active: Array) -> None:
        """One step, with new directions for the pairs that the mask `active` marks."""
        known, rows = self._width + self._directions, np.flatnonzero(active & (self.residuals > 0))
        w = self._basis[known : known + len(rows)]
        for target, row in zip(w, rows, strict=True):
            np.multiply(self._images[row], self._unit / self.residuals[row], out=target)
        self._deflate(precondition(w, out=w))
        stiffness, mass = self._grams(w, known + len(w))
        basis = np.eye(known + len(w), known)
        overlap = mass[:known]
        new = orthonormalizer(mass[known:] - overlap.T @ overlap, mass[known:].diagonal())
        basis = np.hstack([basis, np.vstack([-overlap @ new, new])])
        projected = np.hstack([np.vstack([self._projected, stiffness[:known].T]), stiffness])
        self._advance(projected, basis, rows)
        self._steps += 1
        if self._steps % _REFRESH == 0:
            self.refresh()
        else:
            self._measure()

    def refresh(self) -> None:
        """Form the Gram matrices from scratch, which undoes any loss of orthogonality."""
        width, known = self._width, self._width + self._directions
        stiffness, mass = self._grams(self.x, known)
        if self._directions:
            more = self._grams(self._basis[width:known], known)
            stiffness, mass = np.hstack([stiffness, more[0]]), np.hstack([mass, more[1]])
        basis = orthonormalizer(mass)
        self._projected = basis.T @ stiffness @ basis
        values, vectors = np.linalg.eigh(self._projected)
        self._width = min(width, len(values))
        self._directions, self._projected = len(values) - self._width, np.diag(values)
        self._combine(basis @ vectors)
        self._measure(exact=True)

    def _grams(self, block: Block, rows: int) -> tuple[Array, Array]:
        """The A and M inner products of the first basis vectors with a block."""
        k = len(block)
        self._system.apply(block, (self._images[:k], self._images[k : 2 * k]))
        both = gram(self._system, self._basis[:rows], self._images[: 2 * k])
        return both[:, :k], both[:, k:]

    def _advance(self, stiffness: Array, basis: Array, active: Array) -> None:
        """Rayleigh–Ritz in an orthonormal basis that begins with X."""
        width = self._width
        values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
        # P spans what the active vectors have moved by, as far as that lies outside the new X.
        moves = vectors[width:, width:].T @ vectors[width:, active]
        p = np.linalg.qr(moves)[0] if moves.size else moves[:, :0]
        self._directions = p.shape[1]
        self._projected = np.diag(values[: width + self._directions])
        self._projected[width:, width:] = p.T @ (values[width:, None] * p)
        self._combine(basis @ np.hstack([vectors[:, :width], vectors[:, width:] @ p]))

    def _combine(self, coefficients: Array) -> None:
        """Replace the first basis vectors by combinations, one for each column."""
        used, made = coefficients.shape
        columns = max(_CHUNK // max(used, 1), 1024)
        for first in range(0, self._system.size, columns):
            part = self._basis[:, first : first + columns]
            part[:made] = coefficients.T @ part[:used]

    def _measure(self, exact: bool = False) -> None:
        """Leave the residuals in the first images."""
        system, width = self._system, self._width
        r, mx = system.apply(self.x, (self._images[:width], self._images[width : 2 * width]))
        self.values = self._projected.diagonal()[:width].copy()
        if exact:
            self.values = dots(system, self.x, r) / dots(system, self.x, mx)
        mx *= self.values[:, None]
        r -= mx
        if self._against is not None:
            y, my = self._against
            r -= gram(system, r, y) @ my
        self.residuals = residual_norms(system, r)

    def _deflate(self, block: Block) -> None:
        if self._against is not None:
            y, my = self._against
            block -= gram(self._system, block, my) @ y
