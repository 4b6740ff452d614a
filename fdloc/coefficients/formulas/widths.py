"""How close the points of a grid must lie, so that no feature of a formula falls between them.

A sum or a product has no feature that its operands lack, so each other operation is looked at by
itself. Its bounds on a box are held against the range of values that it has been seen to take. A
box on which it may cross most of that range is halved. So a narrow peak is found wherever it lies,
and however low it is beside the rest of the formula.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fdloc.coefficients.formulas.intervals import enclosure
from fdloc.coefficients.formulas.programs import (
    COMPARISONS,
    IN_NUMPY,
    Program,
    Terms,
    leading_to,
    run,
)
from fdloc.geometry.box import Box
from fdloc.runtime.arrays import Array

_FEATURELESS = ("x", "parameter", "sum", "product", "atan2", *COMPARISONS)
_BOUNDED = ("exp", "tanh", "erf")  # pure numbers, whose changes below rounding do not count
_CROSSED = 0.6  # of an operation's range, from which a box is halved
_MISSED = 0.05  # of a table's range: what one point may miss of it on a box
_NARROWEST = 2.0**-24  # of the domain: a feature that is still narrower counts as singular
_BOXES = 64  # that are followed for a lone term. Each of many alike terms gets an eighth as many.


class Widths(NamedTuple):
    """The largest spacing along each axis that shows all features.

    `singular` names the operations that have a jump or a pole.
    """

    spacings: Array
    singular: frozenset[str]


def feature_widths(groups: Iterable[Terms], box: Box) -> Widths:
    """The widths of the features that the terms of some formulas have on a box."""
    spacings = np.array(box.lengths)
    singular = set()
    for program, parameters in groups:
        for number, (name, _, _) in enumerate(program):
            if name in _FEATURELESS or name.endswith("_condition"):
                continue
            part = leading_to(program, number)
            if not any(step.name == "x" for step in part):
                continue
            sides, is_singular = _narrowest_boxes(part, parameters, box)
            if is_singular:
                singular.add(name)
            # The boxes are a third to two thirds as wide as a peak is at half its height.
            spacings = np.minimum(spacings, 2 * sides)
    return Widths(spacings, frozenset(singular))


def _narrowest_boxes(program: Program, parameters: Array, box: Box) -> tuple[Array, bool]:
    """The least sides to which boxes are halved for a program's last step, and whether without end.

    In that case the sides are those at which boxes first fitted on both sides of a jump.
    """
    terms = np.arange(len(parameters))  # that each box belongs to
    middles = np.tile(box.origin + np.divide(box.lengths, 2), (len(terms), 1))
    sides = np.tile(box.lengths, (len(terms), 1))
    lowest = np.full(len(terms), np.inf)
    highest = np.full(len(terms), -np.inf)
    plain_lowest = lowest.copy()  # on the boxes that were not halved
    plain_highest = highest.copy()
    least = unseen = np.array(box.lengths)
    most_boxes = _BOXES if len(terms) == 1 else _BOXES // 8
    while True:
        own = [*parameters[terms].T]
        with np.errstate(all="ignore"):
            values = run(program, IN_NUMPY, [*middles.T], own)
            values = np.where(np.isfinite(values), values, np.nan)
            np.fmin.at(lowest, terms, values)
            np.fmax.at(highest, terms, values)
            ranges = np.maximum(highest - lowest, 0)[terms]
            changes, without_axis = _changes(program, own, middles, sides)
            rounding = 1e-9 * np.nan_to_num(np.abs(values))
            if program[-1].name in _BOUNDED:
                rounding += 1e-16
            wide = np.flatnonzero(changes > _CROSSED * ranges + rounding)
            # Halve along the axis that causes most of the change, or else along the longest.
            left = np.fmin(without_axis / changes[:, None], 1)
        if not len(wide):
            return least, False
        # A middle may hit a barrier by chance. Only a box that lies within it shows its width.
        plain = np.delete(np.arange(len(terms)), wide)
        np.fmin.at(plain_lowest, terms[plain], values[plain])
        np.fmax.at(plain_highest, terms[plain], values[plain])
        if ((plain_highest - plain_lowest)[terms[wide]] <= rounding[wide]).any():
            unseen = least
        kept = wide[_largest_of_each(terms[wide], changes[wide], most_boxes)]
        axes = (left - 0.2 * sides / sides.max(axis=1, keepdims=True))[kept].argmin(axis=1)
        shifts = np.eye(box.dim)[axes] * sides[kept] / 4
        middles = np.concatenate([middles[kept] - shifts, middles[kept] + shifts])
        sides = np.tile(sides[kept] - 2 * shifts, (2, 1))
        terms = np.tile(terms[kept], 2)
        least = np.minimum(least, sides.min(axis=0))
        if (least < _NARROWEST * np.array(box.lengths)).any():
            if (unseen < 4 * _NARROWEST * np.array(box.lengths)).any():
                return np.array(box.lengths), True  # as for a jump on the boundary
            return unseen / 4, True


def _changes(
    program: Program, parameters: list[Array], middles: Array, sides: Array
) -> tuple[Array, Array]:
    """Bounds for a program's change on some boxes, and on each box with each axis collapsed."""
    dim = middles.shape[1]
    extents = np.vstack([np.ones(dim), 1 - np.eye(dim)])[:, None] * sides / 2
    x = [(middles[:, a] - extents[..., a], middles[:, a] + extents[..., a]) for a in range(dim)]
    name, _, table = program[-1]
    if name == "table":  # whose bounds would take a pass over all of its values
        changes = table.features(x, 1) * (_CROSSED / _MISSED)
    else:
        low, high = enclosure(program, x, parameters)
        changes = high - low
    changes = np.broadcast_to(np.fmin(changes, np.inf), extents.shape[:2])  # NaN becomes inf
    return changes[0], changes[1:].T


def _largest_of_each(groups: Array, sizes: Array, count: int) -> Array:
    """The places of up to `count` largest sizes in each group."""
    order = np.lexsort((-sizes, groups))
    ranks = np.arange(len(order)) - groups[order].searchsorted(groups[order])
    return order[ranks < count]
