"""Split steps for iuₜ = −Σcᵢ∂ᵢ²u + (v − iw)u + g|u|²u on a basis of waves.

A step alternates *kicks*, which solve the equation without its derivatives at each point, and
*drifts*, which solve the free equation for each wave. Both are exact. Time passes in the drifts.
"""

from collections.abc import Callable
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdloc.operators.waves.basis import Basis
from fdloc.runtime.arrays import Array
from fdloc.runtime.compiled import address, load

_HIGHEST = 1e30  # of a frequency in the steps' unit of time, so that single precision holds it


class Scheme(NamedTuple):
    """The shares of a step that its kicks take, and those of the drifts between the kicks."""

    order: int
    kicks: tuple[float, ...]
    drifts: tuple[float, ...]


def _around_one(*first: float) -> tuple[float, ...]:
    """The symmetric shares that begin with these, and have one more in the middle."""
    return (*first, 1 - 2 * sum(first), *first[::-1])


def _around_two(*first: float) -> tuple[float, ...]:
    """The symmetric shares that begin with these, and have two more in the middle."""
    middle = 0.5 - sum(first)
    return (*first, middle, middle, *first[::-1])


# Blanes and Moan's Runge–Kutta–Nyström splittings. All their kicks fall within the step, and none
# goes back by more than 4 % of it.
FOURTH = Scheme(
    4,
    _around_one(0.0829844064174052, 0.396309801498368, -0.0390563049223486),
    _around_two(0.245298957184271, 0.604872665711080),
)
SIXTH = Scheme(
    6,
    _around_two(
        0.0414649985182624,
        0.198128671918067,
        -0.0400061921041533,
        0.0752539843015807,
        -0.0115113874206879,
    ),
    _around_one(
        0.123229775946271,
        0.290553797799558,
        -0.127049212625417,
        -0.246331761062075,
        0.357208872795928,
    ),
)
"""With both a loss and an interaction its order is only 4, as kicks then change the density."""


class Rates(NamedTuple):
    """v and w at the points at one time. None stands for w = 0."""

    potential: Array
    loss: Array | None


@cache
def _kernel(single: bool) -> Any:
    real = np.float32 if single else np.float64
    return load(Path(__file__).with_name("phases.c"), {"turn": "lppdd"}, real).turn


class SplitSteps:
    """Steps of one scheme on one basis, in the precision of the complex type `dtype`.

    Parameters
    ----------
    factors, coupling
        The cᵢ and g.
    unit
        A time that is typical of the run. Frequencies are kept in its inverse.
    """

    def __init__(
        self,
        basis: Basis,
        scheme: Scheme,
        factors: tuple[float, ...],
        coupling: float,
        unit: float,
        dtype: type,
    ) -> None:
        self._basis = basis
        self._scheme = scheme
        self._coupling = coupling
        self._unit = unit
        self._dtype = dtype
        self._real: Any = np.float32 if dtype is np.complex64 else np.float64
        self._turn = _kernel(dtype is np.complex64)
        self._symbol = self._stored(basis.symbol(factors))
        self._last_potential: tuple[Array | None, Array] = None, self._symbol

    def advanced(
        self, u: Array, rates_at: Callable[[float], Rates], start: float, end: float, count: int
    ) -> Array:
        """The function at the time `end`, after `count` equal steps from u at the time `start`."""
        _, kicks, drifts = self._scheme
        step = (end - start) / count
        moments = [0.0, *accumulate(drifts)]
        u = np.array(u, self._dtype, order="C")
        self._kick(u, rates_at(start), kicks[0] * step)
        for number in range(count):
            for stage, drift in enumerate(drifts, 1):
                u = self._drifted(u, drift * step)
                share = kicks[stage]
                if stage == len(drifts) and number + 1 < count:
                    share += kicks[0]  # the next step begins with a kick at the same time
                self._kick(u, rates_at(start + (number + moments[stage]) * step), share * step)
        return u

    def _drifted(self, u: Array, time: float) -> Array:
        """The free motion of u, whose array is used up."""
        waves = np.ascontiguousarray(self._basis.forward(u, overwrite=True))
        self._turn(waves.size, address(waves), address(self._symbol), time / self._unit, 0.0)
        return np.ascontiguousarray(self._basis.inverse(waves, overwrite=True))

    def _kick(self, u: Array, rates: Rates, time: float) -> None:
        """Solve the equation without its derivatives, in place."""
        if rates.potential is not self._last_potential[0]:
            self._last_potential = rates.potential, self._stored(rates.potential)
        frequencies = self._last_potential[1]
        coupling = self._coupling * time
        if rates.loss is not None and coupling:
            from scipy.special import exprel

            # The density decays during the kick, and the phase gains its mean over that time.
            density = np.square(np.abs(u)) * exprel(-2 * time * rates.loss)
            frequencies = self._stored(rates.potential + self._coupling * density)
            coupling = 0.0
        self._turn(u.size, address(u), address(frequencies), time / self._unit, coupling)
        if rates.loss is not None:
            u *= np.exp(-time * rates.loss)

    def _stored(self, frequencies: Array) -> Array:
        """Some frequencies as the kernel takes them."""
        scaled = np.broadcast_to(frequencies * self._unit, self._basis.shape)
        return scaled.clip(-_HIGHEST, _HIGHEST).astype(self._real, order="C")
