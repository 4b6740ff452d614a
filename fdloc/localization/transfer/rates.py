"""The least Lyapunov exponent along an axis, with its standard error from separate stretches."""

from dataclasses import replace

import numpy as np

from fdloc.geometry.boundary import Boundary
from fdloc.localization.transfer import line, strip
from fdloc.operators.stencil.windows import StencilSubdomain
from fdloc.runtime.arrays import Array

FEWEST_CELLS = 8
"""The fine cells along the axis that a run-in and a few stretches need."""

_STRETCHES = 32  # whose scatter gives an error that is itself good to an eighth
_RUN_IN = 1 / 16  # of the length, over which a solution forgets how it was started
_LONGEST_PERIOD = 2**16  # fine cells
_AVERAGED = 1 / 8  # of a stretch: the layers of a strip over which a note is averaged


def exponents(whole: StencilSubdomain, axis: int, energies: Array) -> tuple[Array, Array]:
    """The exponent at each energy and its standard error, on this rank alone.

    Where hard walls block the way, they are +inf and 0.
    """
    cells = whole.fine.cells[axis]
    measured = cells - _run_in(cells)
    count = min(_STRETCHES, measured)
    marks = cells - measured + np.arange(count + 1) * measured // count
    if whole.dim == 1:
        growth = line.growth(whole, energies, marks)
    else:
        averaged = max(min(int(_AVERAGED * measured / count), marks[0] // 2), 1)
        growth = -strip.decay(_opened(whole, axis), axis, energies, marks, averaged)
    blocked = np.isinf(growth).any(axis=1)
    growth[blocked] = 0

    lengths = np.diff(marks) * whole.fine.spacing[axis]
    gains = np.diff(growth)
    means = gains.sum(axis=1) / lengths.sum()
    # Each gain scatters like a random walk, with a variance in proportion to its length.
    variances = ((gains - means[:, None] * lengths) ** 2 / lengths).sum(axis=1) / (count - 1)
    return np.where(blocked, np.inf, means.clip(0)), np.sqrt(variances / lengths.sum())


def _run_in(cells: int) -> int:
    """The cells to leave out. They make whole periods of as many periodic media as can be."""
    most = max(int(_RUN_IN * cells), 1)
    periods = np.arange(1, min(most, _LONGEST_PERIOD) + 1)
    periods = periods[cells % periods == 0]
    divisors = (periods[:, None] % periods == 0).sum(axis=1)
    step = int(periods[divisors.argmax()])
    return most // step * step


def _opened(whole: StencilSubdomain, axis: int) -> StencilSubdomain:
    """The box with free ends along an axis. What happens there has no bearing on an exponent."""
    ends = list(whole.boundary.ends)
    ends[axis] = ("neumann", "neumann")
    return replace(whole, boundary=Boundary(tuple(ends)))
