"""Locally optimal block preconditioned conjugate gradients, one step at a time.

Why it is built this way:

- The Ritz vectors X and the directions P are kept M-orthonormal by choosing their coefficients so
  (Hetmaniuk and Lehoucq). Their Gram matrices are then known, and a step forms only those of the
  preconditioned residuals W. Rounding errors in them grow wherever W lies close to X and P. So a
  bound on these is carried along, and all are formed afresh when it is large, or every few steps.
- AX and MX are recomputed and never updated. With a stencil that is the cheaper way, it saves six
  blocks of memory, and the residuals are the true ones.
- Directions that are nearly dependent are dropped by an eigendecomposition, where a Cholesky
  factorization would break down.
- In a wide block the dense products are nearly all of the work. So it takes fewer and better
  steps, with W from `corrections` and without P.
"""

import numpy as np

from fdloc import margins
from fdloc.linalg import dense
from fdloc.linalg.corrections import correct
from fdloc.linalg.pencil import Pencil, Preconditioner, gram, residual_norms, root_mass
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block

# The squared sine of the angle below which a direction counts as dependent.
_DEPENDENT: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-3}
_DRIFT = 0.03  # of that: the error in the known Gram matrices that calls for a refresh
_WIDE = 48  # vectors
_REFRESH = 12  # steps
_LARGE = 100_000  # unknowns, from which fresh memory costs more than calls


def orthonormalizer(mass: Array, norms: Array | None = None, dtype: type = np.float64) -> Array:
    """Coefficients, as columns, of an orthonormal basis for vectors with this Gram matrix.

    Dependence is judged against the squared `norms`, by default the vectors' own.
    """
    norms = mass.diagonal() if norms is None else norms
    scale = 1 / np.sqrt(np.where(norms > 0, norms, np.inf))
    weights, vectors = np.linalg.eigh(mass * scale * scale[:, None])
    keep = weights > _DEPENDENT[dtype]
    return scale[:, None] * vectors[:, keep] / np.sqrt(weights[keep])


def rayleigh_ritz(stiffness: Array, mass: Array, dtype: type = np.float64) -> tuple[Array, Array]:
    """Ascending Ritz values and their coefficient columns. Dependent vectors give fewer pairs."""
    if len(mass) == 1 and mass[0, 0] > 0:
        return stiffness[0] / mass[0], mass**-0.5
    basis = orthonormalizer(mass, dtype=dtype)
    values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
    return values, basis @ vectors


def residual_target(tol: float, scale: Array, gap: Array | float) -> Array:
    """The residual norm that keeps an eigenvalue's error below tol·scale.

    The error is at most the residual r (Weinstein), and at most r²/gap if the eigenvalues outside
    the block are a gap away (Kato and Temple).
    """
    return margins.RESIDUAL_SAFETY * np.sqrt(tol * scale * np.maximum(gap, tol * scale))


def reserve(system: Pencil, vectors: int) -> None:
    """Refuse a block that cannot fit in memory."""
    entries = system.unknowns / system.comm.size
    what = f"iterating on {vectors} functions of {system.unknowns:,} unknowns"
    memory.require(8 * entries * (6 * vectors + 10), what)


class Lobpcg:
    """A block of Ritz pairs, which `step` improves. Dependent vectors of the start are dropped.

    If the start consists of Ritz vectors already, passing their `values` saves finding them.

    Attributes
    ----------
    values, residuals
        The Ritz values in ascending order, and the L² norms of their residuals.
    fresh
        Whether all residuals are up to date. A step measures only those that it has worked on.
    orthogonal
        Whether the vectors are orthonormal to rounding, as after the refresh of a good basis.
    """

    def __init__(self, system: Pencil, start: Block, values: Array | None = None) -> None:
        self._system, self._unit = system, 1 / root_mass(system)
        # X, then P, then W.
        self._basis: Block = np.zeros((3 * len(start), system.size), system.dtype)
        self._images: Block = np.zeros((2 * len(start), system.size), system.dtype)
        self._width, self._directions, self._steps = len(start), 0, 0
        self._basis[: len(start)] = start
        if values is None:
            self.refresh()
        else:
            self._projected, self.residuals = np.diag(values), np.empty(len(values))
            self.orthogonal, self._drift = False, np.zeros_like(self._projected)
            self.measure()

    @property
    def x(self) -> Block:
        """The M-orthonormal Ritz vectors. The next step overwrites them."""
        return self._basis[: self._width]

    def step(self, precondition: Preconditioner, active: Array) -> None:
        """One step, with new directions for the pairs that the mask `active` marks."""
        if (active & ~self._measured).any():
            self.measure()
        known, rows = self._width + self._directions, np.flatnonzero(active & (self.residuals > 0))
        w = self._basis[known : known + len(rows)]
        for target, row in zip(w, rows, strict=True):
            np.multiply(self._images[row], float(self._unit / self.residuals[row]), out=target)
        if (
            self._width > _WIDE
            and self._system.unknowns > 20 * self._width * self._system.comm.size
        ):
            mx = self.mass_images(self._width)
            correct(self._system, precondition, self.x, mx, w, self.values[rows])
            moving = rows[:0]
        else:
            precondition(w, out=w)
            moving = rows
        stiffness, mass, new = self._independent(w, known)
        overlap = mass[:known]
        basis = np.eye(known + len(w), known + new.shape[1])
        basis[:known, known:], basis[known:, known:] = -overlap @ new, new
        projected = np.empty((known + len(w),) * 2)
        projected[:known, :known] = self._projected
        projected[known:], projected[:, known:] = stiffness.T, stiffness
        columns = self._advance(projected, basis, moving)
        dense.combine(self._basis, columns)
        # The old errors pass through the coefficients, and new ones grow with their size.
        weighted = columns.copy()
        weighted[known:] *= np.sqrt(mass[known:].diagonal())[:, None]
        self._drift = columns[:known].T @ self._drift @ columns[:known]
        self._drift += np.finfo(w.dtype).eps / 2 * weighted.T @ weighted
        self._steps, self.orthogonal = self._steps + 1, False
        if self._steps == _REFRESH or self._drift.max() > _DRIFT * _DEPENDENT[self._system.dtype]:
            self.refresh()
        else:
            self.measure(slice(rows[0], rows[-1] + 1) if len(rows) else slice(None))

    def refresh(self, keep_directions: bool = True) -> None:
        """Form the Gram matrices from scratch, which undoes any loss of orthogonality."""
        width = self._width
        known = width + self._directions * keep_directions
        # Half of X at a time touches no memory beyond that of its residuals.
        at_once = width if self._system.unknowns < _LARGE else (width + 1) // 2
        parts = [self._basis[:known][k : k + at_once] for k in range(0, known, at_once)]
        stiffness, mass = np.concatenate([self._grams(part, known) for part in parts], axis=2)
        _, vectors = rayleigh_ritz(stiffness, mass, self._system.dtype)
        # Quotients keep the digits of small eigenvalues that stand beside huge ones.
        values = np.sum(vectors * (stiffness @ vectors), 0) / np.sum(vectors * (mass @ vectors), 0)
        self._width = min(width, len(values))
        self._directions, self._projected = len(values) - self._width, np.diag(values)
        dense.combine(self._basis, vectors)
        self.residuals, self._steps = np.empty(self._width), 0
        self._drift = np.zeros((len(values),) * 2)
        self.orthogonal = bool(np.abs(mass - np.eye(known)).sum(axis=0).max() < 0.5)
        self.measure()

    def measure(self, rows: slice = slice(None)) -> None:
        """Compute the residuals of some pairs, by default of all."""
        self.values = self._projected.diagonal()[: self._width].copy()
        r = self._images[: self._width][rows]
        self._system.residuals(self.x[rows], self.values[rows], r)
        self.residuals[rows] = residual_norms(self._system, r)
        self._measured = np.zeros(self._width, bool)
        self._measured[rows] = True
        self.fresh = len(r) == self._width

    def mass_images(self, count: int) -> Block:
        """Mx for the first Ritz vectors, in the block's scratch space, until its next use."""
        ax, mx = self._images[:count], self._images[count : 2 * count]
        self._measured[:] = False  # the residual vectors are overwritten, but their norms hold
        return self._system.apply(self.x[:count], (ax, mx))[1]

    def _independent(self, w: Block, known: int, again: bool = True) -> tuple[Array, Array, Array]:
        """W's Gram matrices, and the coefficients of an orthonormal basis for what it adds."""
        stiffness, mass = self._grams(w, known + len(w))
        overlap, norms = mass[:known], mass[known:].diagonal()
        rest = mass[known:] - overlap.T @ overlap
        new = orthonormalizer(rest, norms, self._system.dtype)
        if new.shape[1] == len(w) or self._system.dtype is np.float64 or not again:
            return stiffness, mass, new
        # In single precision the vectors still hold directions that their Gram matrix has lost.
        dense.add(w, -overlap.T, self._basis[:known])
        scale = np.where(norms > 0, norms, 1) ** -0.5
        rotation = scale[:, None] * np.linalg.eigh(rest * scale * scale[:, None])[1]
        dense.combine(w, rotation)
        return self._independent(w, known, again=False)

    def _grams(self, block: Block, rows: int) -> tuple[Array, Array]:
        """The A and M inner products of the first basis vectors with a block."""
        k = len(block)
        self._system.apply(block, (self._images[:k], self._images[k : 2 * k]))
        both = gram(self._system, self._basis[:rows], self._images[: 2 * k])
        return both[:, :k], both[:, k:]

    def _advance(self, stiffness: Array, basis: Array, active: Array) -> Array:
        """Rayleigh–Ritz in an orthonormal basis that begins with X. Gives the new X and P."""
        width = self._width
        values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
        # `dense.combine` is most accurate near the identity.
        vectors *= np.copysign(1, vectors.diagonal())
        # P spans what the active vectors have moved by, as far as that lies outside the new X.
        moves = vectors[width:, width:].T @ vectors[width:, active]
        p = np.linalg.qr(moves)[0] if moves.size else moves[:, :0]
        self._directions = p.shape[1]
        self._projected = np.diag(values[: width + self._directions])
        self._projected[width:, width:] = p.T @ (values[width:, None] * p)
        return basis @ np.hstack([vectors[:, :width], vectors[:, width:] @ p])
