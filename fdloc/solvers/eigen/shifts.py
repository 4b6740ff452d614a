"""The preconditioner of the global iteration, whose shift follows the Ritz values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fdloc.coefficients.scale import Scale
from fdloc.linalg.factor import Factor
from fdloc.linalg.lobpcg import Lobpcg
from fdloc.linalg.pencil import Preconditioner
from fdloc.operators.system import GlobalSystem, filling
from fdloc.runtime.arrays import Array

_BAND_STEPS = 12  # after which the block may show a narrow band
_NARROW = 0.02  # of its height: the width of such a block
_BAND_LIFE = 4  # steps, after which the correction for a narrow band is built anew


@dataclass(frozen=True)
class ShiftedInverse:
    """An approximation of (A − shift·M)⁻¹.

    Attributes
    ----------
    plain
        The multigrid cycle or the factorization, or None before a shift has been chosen.
    direct
        Whether factorizations have taken the place of cycles.
    narrow
        Whether the states seem to lie in a narrow band.
    banded, banded_at
        The cycle with a correction for such a band, if there is one, and the step that built it.
    """

    shift: float = -math.inf
    plain: Preconditioner | None = None
    direct: bool = False
    narrow: bool = False
    banded: Preconditioner | None = None
    banded_at: int = 0

    @property
    def best(self) -> Preconditioner:
        """The preconditioner to apply, once `following` has chosen a shift."""
        chosen = self.banded or self.plain
        assert chosen is not None
        return chosen


def following(
    inverse: ShiftedInverse,
    system: GlobalSystem,
    block: Lobpcg,
    scale: Scale,
    first: int,
    steps: int,
) -> ShiftedInverse:
    """An inverse with its shift a little below pair `first`, the lowest that is still worked on.

    The given inverse is kept while its shift is close enough. Otherwise its memory is reused.
    """
    values = block.values
    value = values[first]
    least_distance = max(1e-12 * scale(value), 1e-14 * abs(value))
    distance = max(0.3 * (values[-1] - value), least_distance)
    if not inverse.direct:  # while the residual is large, the Ritz value may yet fall
        height = min(value - system.floor, scale(value))
        distance = max(distance, min(block.residuals[first], 0.02 * height))
    shift = max(value - distance, system.floor - max(scale.least, 1e-14 * abs(system.floor)))
    reach = values[-1] - shift
    if inverse.direct:
        if value - 8 * reach < inverse.shift < value:
            return inverse
        if isinstance(inverse.plain, Factor):
            inverse.plain.release()
        factor = _factor_below_the_unknown(system, values, shift, float(distance))
        return replace(inverse, shift=factor.shift, plain=factor)
    if not shift - 0.5 * reach < inverse.shift < shift + 0.2 * reach:
        filled = filling(system, block.x, values, shift)
        cycle = system.preconditioner(shift, filled, inverse.plain)
        inverse = replace(inverse, shift=shift, plain=cycle, banded=None)
    return _with_band_correction(inverse, system, block, scale, steps)


def shows_narrow_band(values: Array, floor: float, steps: int) -> bool:
    """Whether Ritz values that have had time to spread lie close together, far above the floor."""
    return bool(steps > _BAND_STEPS and values[-1] - values[0] < _NARROW * (values[0] - floor))


def _with_band_correction(
    inverse: ShiftedInverse, system: GlobalSystem, block: Lobpcg, scale: Scale, steps: int
) -> ShiftedInverse:
    """In a narrow band, the inverse with a correction that follows the block's lowest function."""
    if not inverse.narrow:
        return inverse
    if inverse.banded is not None and steps < inverse.banded_at + _BAND_LIFE:
        return inverse
    assert inverse.plain is not None
    values = block.values
    gap = max(values[0] - inverse.shift, 0.3 * (values[-1] - values[0]), scale.least)
    banded = system.band_preconditioner(inverse.plain, block.x[0], float(gap))
    return replace(inverse, banded=banded, banded_at=steps)


def _factor_below_the_unknown(
    system: GlobalSystem, values: Array, shift: float, step: float
) -> Factor:
    """A factorization at the shift, or lower if its inertia shows states that the values lack."""
    while True:
        factor = Factor(system, shift)
        if factor.below <= np.count_nonzero(values < shift):
            return factor
        factor.release()
        shift -= 4 * step
        step *= 8
