"""The finite number that stands in for infinity inside Firedrake's kernels.

PyOP2 compiles with ``-ffast-math``, which lets the compiler assume that no number is infinite or
NaN. Clang then drops the branch of a hard wall. So a huge finite number stands in for infinity
inside a kernel, and huge results are read as infinite afterwards.
"""

from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array

_STAND_IN = 1e200
"""Infinity inside a kernel. A cell's volume and other factors up to 1e100 do not overflow it."""

_INFINITE = 1e130
"""A kernel's results count as infinite from here on, so that a wall stays one if it is multiplied
by a small unit. Finite values this large are of no use, as the solvers square them."""


def finite(values: Any) -> Array:
    """A copy of some numbers, with the stand-in for each infinite one."""
    return np.where(np.isinf(values), np.copysign(_STAND_IN, values), values)


def with_infinities(values: Array) -> Array:
    """A copy of a kernel's results, which is infinite where they stem from the stand-in."""
    result = np.array(values, float)
    result[result >= _INFINITE] = np.inf
    result[result <= -_INFINITE] = -np.inf
    return result
