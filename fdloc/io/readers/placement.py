"""The box that a file's coordinates mark, and whether they fit another."""

import numpy as np

from fdloc.geometry.box import Box
from fdloc.io.readers import axes
from fdloc.io.readers.contents import Contents

# The ends of two boxes agree up to this share of a cell, which covers rounded coordinates.
_SAME_END = 0.1


def own_box(contents: Contents, default: Box | None = None) -> Box:
    """The cells around a file's coordinates. Axes without any are as in `default`, or [0, 1]."""
    default = default or Box(contents.values.shape)
    lengths = list(default.lengths)
    origin = list(default.origin)
    for axis, x in enumerate(contents.middles):
        if x is not None and len(x) > 1 and x[-1] > x[0]:
            lengths[axis], origin[axis] = axes.extent(x)
    return Box(contents.values.shape, lengths, origin)


def covers(contents: Contents, box: Box) -> bool:
    """Whether a box ends where a file's cells do, or at the file's first and last coordinates."""
    if contents.values.ndim != box.dim:
        return False
    own = own_box(contents, box)
    for axis, x in enumerate(contents.middles):
        if x is None:
            continue
        ends = box.origin[axis] + np.array([0, box.lengths[axis]])
        own_ends = own.origin[axis] + np.array([0, own.lengths[axis]])
        distance = min(np.abs(ends - own_ends).max(), np.abs(ends - x[[0, -1]]).max())
        if distance > _SAME_END * min(own.spacing[axis], box.spacing[axis]):
            return False
    return True


def same_region(first: Box, second: Box) -> bool:
    """Whether two boxes have the same ends, but for rounded coordinates."""
    if first.dim != second.dim:
        return False
    starts = np.subtract(first.origin, second.origin)
    ends = starts + np.subtract(first.lengths, second.lengths)
    slack = _SAME_END * np.minimum(first.spacing, second.spacing)
    return bool((np.abs([starts, ends]) <= slack).all())


def region(box: Box) -> str:
    """A box as a product of intervals."""
    sides = zip(box.origin, box.lengths, strict=True)
    return " × ".join(f"[{start:g}, {start + length:g}]" for start, length in sides)
