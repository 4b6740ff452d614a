"""Functions of an operator with a real spectrum, by Chebyshev's recurrence.

A complex vector is a block of two rows: its real and its imaginary part.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.linalg.pencil import Pencil, Preconditioner, dots, random_block
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.compiled import address, load
from fdloc.runtime.parallel import on_first_rank

_LANCZOS_STEPS = 40  # which find a spectrum's ends to 4 % of its width, even among 1e7 unknowns


@cache
def _recur() -> Any:
    source = Path(__file__).with_name("chebyshev.c")
    return load(source, {"recur": "lldpdpplpp"}, np.float64).recur


def nodes(count: int) -> Array:
    """The points of the Gauss–Chebyshev rule, in descending order."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def series(function: Callable[[Array], Array], least: float, accuracy: float) -> Array:
    """The coefficients of a function on [−1, 1], with a row for each degree.

    It may have a column for each of several functions. Its degree must be about `least` or more.
    Each is followed down to `accuracy` times its largest value, or to the noise of its values.
    """
    from scipy.fft import dct

    count = 1 << math.ceil(math.log2(1.3 * least + 24))
    while True:
        values = function(nodes(count))
        coefficients = dct(values, axis=0) / count
        coefficients[0] /= 2
        sizes = (np.abs(coefficients) / np.abs(values).max(axis=0).clip(1e-300)).reshape(count, -1)
        sizes = sizes.max(axis=1)
        noise = sizes[-count // 8 :].max()
        if noise < max(accuracy, 1e-15 * count**0.5):
            return coefficients[
                : np.flatnonzero(sizes > max(accuracy, 2 * noise)).max(initial=0) + 1
            ]
        count *= 2


def spectrum_ends(
    system: Pencil, products: Callable[[Block], tuple[Block, Block]], solve: Preconditioner
) -> tuple[float, float]:
    """Lanczos' inner estimates for a pencil that gives Ax and Bx, and solves with B."""
    x, previous = random_block(system, 1) / np.sqrt(system.lumped_mass), np.zeros((1, system.size))
    diagonal, beside = list[float](), list[float]()
    for _ in range(min(_LANCZOS_STEPS, system.unknowns)):
        ax, bx = products(x)
        norm = math.sqrt(max(dots(system, x, bx)[0], 0))
        if diagonal and norm <= 1e-12 * max(map(abs, diagonal)):
            break
        x, ax = x / norm, ax / norm
        diagonal.append(dots(system, x, ax)[0])
        beside.append(norm)
        x, previous = solve(ax) - diagonal[-1] * x - norm * previous, x
    matrix = np.diag(diagonal) + np.diag(beside[1:], -1)
    values = on_first_rank(system.comm, lambda: np.linalg.eigvalsh(matrix))
    return float(values[0]), float(values[-1])


class Recurrence:
    """The polynomials T_k(X), for the X that takes an operator from `low` and `high` to ∓1.

    `apply` sets its second block to the operator times the first. `pulse` is called now and then.
    """

    def __init__(
        self,
        apply: Callable[[Block, Block], None],
        low: float,
        high: float,
        pulse: Callable[[], None] = lambda: None,
    ) -> None:
        self._apply, self._pulse = apply, pulse
        self.middle, self.radius = (high + low) / 2, (high - low) / 2

    def terms(self, x: Block) -> Iterator[Block]:
        """T_k(X)x for k = 0, 1, 2, … Each lasts until the next but one."""
        last, (older, image) = x.copy(), np.zeros((2, *x.shape))
        for k in range(2**62):
            yield last
            self._step(k, 2 if k else 1, image, last, older, 0, None, None)
            last, older = older, last

    def summed(self, coefficients: Array, sources: Block) -> Block:
        """Σ c_ki T_k(X) s_i, for complex vectors s_i in pairs of rows, by Clenshaw's rule."""
        c = np.array(coefficients, complex, order="C").reshape(len(coefficients), -1)
        last, older, image = np.zeros((3, 2, sources.shape[1]))
        first, given = address(c.view(float)), address(sources)
        for k in reversed(range(len(c))):
            factor = 0 if k == len(c) - 1 else 2 if k else 1
            self._step(k, factor, image, last, older, c.shape[1], first + k * c.strides[0], given)
            last, older = older, last
        return last

    def _step(
        self, k: int, factor: int, image: Block, last: Block, older: Block, *sources: Any
    ) -> None:
        if k % 16 == 0:
            self._pulse()
        if factor:
            self._apply(last, image)
        alpha = factor / self.radius
        _recur()(
            *last.shape,
            alpha,
            address(image),
            -alpha * self.middle,
            address(last),
            address(older),
            *sources,
        )
