"""The quadrature by which a system integrates formulas, for coefficients that change in time."""

from collections.abc import Callable
from typing import Protocol

from fdloc.coefficients.coefficient import Coefficient
from fdloc.runtime.arrays import Array, Block

Sampler = Callable[[], Array]
"""Gives a coefficient at some points, with its `Constant`s as they stand. It compiles nothing."""


class PointRule(Protocol):
    """The quadrature points in this rank's cells. All methods are collective.

    ``moments(c * values(x))`` is the product of x with the matrix of ∫cuv.
    """

    def sampler(self, coefficient: Coefficient) -> Sampler:
        """The way to a coefficient's values at the points."""

    def values(self, x: Block) -> Array:
        """The functions of a block at the points. The first axis counts the functions."""

    def moments(self, values: Array) -> Block:
        """∫fφᵢ for each unknown, for some functions f that are given as `values` gives them."""
