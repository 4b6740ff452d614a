"""Preconditioned conjugate gradients for a block of right-hand sides."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from .arrays import Array, Block
from .errors import ConvergenceError
from .system import Pencil, Preconditioner, dots

Inner = Callable[[Block, Block], Array]
"""The inner products of two blocks, in a shape that broadcasts against a block."""

_MAX_STEPS = 20_000


def _iterates(
    system: Pencil, precondition: Preconditioner, b: Block, inner: Inner
) -> Iterator[tuple[Block, Block]]:
    """The solution and the residual after each step for Ax = b from x = 0. Overwrites b."""
    x, r, p = np.zeros_like(b), b, precondition(b)
    rho = inner(r, p)
    while True:
        ap = system.apply(p)[0]
        step = _quotient(rho, inner(p, ap))
        x += step * p
        r -= step * ap
        yield x, r
        z = precondition(r)
        before, rho = rho, inner(r, z)
        p *= _quotient(rho, before)
        p += z


def _quotient(a: Array, b: Array) -> Array:
    """a/b, and 0 for what has converged exactly."""
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)


def pcg_steps(
    system: Pencil, precondition: Preconditioner, b: Block, steps: int, inner: Inner
) -> Block:
    """The paper's 𝒫ⱼ(b): exactly `steps` steps from zero."""
    return next(islice(_iterates(system, precondition, b.copy(), inner), steps - 1, None))[0]


def solve(system: Pencil, precondition: Preconditioner, b: Block, tol: float) -> Block:
    """A⁻¹b, with each residual reduced by `tol`."""
    norms = np.sqrt(dots(system, b, b))[:, None]
    scaled = _quotient(b, norms)

    def inner(x: Block, y: Block) -> Array:
        return dots(system, x, y)[:, None]

    for x, r in islice(_iterates(system, precondition, scaled, inner), _MAX_STEPS):
        if inner(r, r).max() <= tol**2:
            return x * norms
    raise ConvergenceError(f"conjugate gradients did not reach {tol:g} in {_MAX_STEPS} steps")
