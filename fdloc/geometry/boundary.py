"""The conditions on a domain's boundary."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdloc.runtime import checks

KINDS = ("dirichlet", "neumann", "periodic")

Ends = tuple[str, str]
"""The kinds of wall at the lower and the upper end of an axis."""


@dataclass(frozen=True)
class Boundary:
    """A kind for each end of each axis. On a mesh, `tags` may name the Dirichlet part instead."""

    ends: tuple[Ends, ...]
    tags: tuple[int | str, ...] | None = None

    @classmethod
    def of_box(cls, given: Any, dim: int) -> "Boundary":
        """The boundary of a box, from one kind, or from a kind or a pair of kinds for each axis."""
        axes = given if _is_sequence(given) else (given,) * dim
        if len(axes) != dim:
            example = [("neumann", "dirichlet"), *["dirichlet"] * (dim - 1)]
            raise ValueError(
                f"boundary needs one kind for each of the {dim} axes, got {given!r}; a pair gives "
                f"the two ends of an axis, as in {example}"
            )
        return cls(tuple(map(_checked_ends, axes)))

    @classmethod
    def of_mesh(cls, given: Any, dim: int, known: list[int | str]) -> "Boundary":
        """The boundary of a mesh, from one kind or from some of its `known` tags."""
        if isinstance(given, str) and given not in known:
            if given == "periodic":
                raise ValueError("boundary='periodic' needs a Box; a periodic mesh needs no option")
            return cls.of_box(checks.choice("boundary", given, KINDS[:2]), dim)
        listed = isinstance(given, tuple | list | set | np.ndarray)
        tags = list(given) if listed else [given]
        if not all(
            isinstance(tag, str | numbers.Integral) and not isinstance(tag, bool) and tag in known
            for tag in tags
        ):
            raise ValueError(
                "on a mesh, boundary must be 'dirichlet', 'neumann' or the tags of the Dirichlet "
                f"part, of which this mesh has {known}; got {given!r}"
            )
        elsewhere = cls.of_box("neumann", dim)
        return cls(elsewhere.ends, tuple(tag for tag in known if tag in tags) or None)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Which axes are periodic."""
        return tuple(low == "periodic" for low, _ in self.ends)

    @property
    def neumann_ends(self) -> tuple[tuple[bool, bool], ...]:
        """Whether the lower and the upper end of each axis are Neumann walls."""
        return tuple((low == "neumann", high == "neumann") for low, high in self.ends)

    @property
    def free_ends(self) -> tuple[tuple[bool, bool], ...]:
        """Whether each end of each axis has unknowns. Those of a periodic seam lie at the lower."""
        return tuple((low != "dirichlet", high == "neumann") for low, high in self.ends)

    def has(self, kind: str) -> bool:
        """Whether any end of any axis is of this kind."""
        return any(kind in pair for pair in self.ends)

    @property
    def plain(self) -> Any:
        """The shortest `boundary` argument of `Problem` that gives this boundary."""
        if self.tags:
            return self.tags
        axes = tuple(low if low == high else (low, high) for low, high in self.ends)
        is_one_kind = len(set(axes)) == 1 and isinstance(axes[0], str)
        return axes[0] if is_one_kind else axes


def _is_sequence(given: Any) -> bool:
    return isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _checked_ends(given: Any) -> Ends:
    """The two ends of an axis, from one kind or from a pair."""
    pair = given if _is_sequence(given) else (given, given)
    if len(pair) != 2:
        raise ValueError(
            f"boundary needs a kind or a pair of kinds for each axis, got {given!r} for one"
        )
    low, high = (checks.choice("boundary", kind, KINDS) for kind in pair)
    if low != high and "periodic" in (low, high):
        raise ValueError(
            f"boundary cannot be periodic at only one end of an axis, got {given!r}; write "
            "'periodic' for the whole axis"
        )
    return low, high
