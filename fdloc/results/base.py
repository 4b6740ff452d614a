"""What all results share, and what those with states share."""

import numbers
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from fdloc.fields.local import local_array
from fdloc.fields.momentum import momentum_density
from fdloc.fields.observables import integral
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature import quadrature_on
from fdloc.fields.quadrature.slab import Slab
from fdloc.problem.problem import Problem, frozen
from fdloc.results.measurements import expectations
from fdloc.results.tables import html_table, shown_rows
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PathLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What all results share. Under MPI, all ranks must call each method.

    A result is a frozen record: its `problem` keeps the values that the `Constant`s and `Function`s
    had in the solve. So it must be created before control returns to the user.
    """

    problem: Problem
    method: str
    route: str
    converged: bool
    parameters: Mapping[str, Any] = field(default_factory=dict)
    _fields: Fields

    _KIND: ClassVar[str]
    """The name of this type of result in a file."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", frozen(self.problem))

    def array(self, index: int = 0) -> Array:
        """A state's values on the grid of `Problem.array`, without building a Firedrake mesh."""
        self._require_states()
        return self._array(position("index", index, len(self._fields)))

    def save(self, path: PathLike) -> None:
        """Write the result to an HDF5 file, which `fdloc.load` reads."""
        from fdloc.io.storage import save

        attributes = self._attributes_to_save()
        with self._as_solved():
            save(path, self.problem, self._fields, attributes)

    def write_vtk(self, path: PathLike) -> None:
        """Write the states for ParaView: to a .vti file from a box, to a .vtu file from a mesh."""
        from fdloc.io.vtk import write_vtk

        self._require_states()
        write_vtk(path, self.problem, self._fields)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        states: Any = None,
        units: Any = None,
        size: Any = None,
        plane: Any = None,
    ) -> Any:
        """A Matplotlib figure of the result, which is also saved if a path is given.

        Parameters
        ----------
        states
            Which states or times to show, counted as in `array`: an index, a list or a slice.
        units
            Names for the labels, as in ``{"length": "nm", "energy": "eV", "time": "fs"}``. A pair
            such as ``("meV", 1000)`` also multiplies the numbers.
        size
            The width and height in inches, or the width alone.
        plane
            The cut through a 3D state: "xy", "xz" or "yz" through its peak, or ``("z", 0.5)``.
        """
        from fdloc import plotting

        options = plotting.Options.checked(states=states, units=units, size=size, plane=plane)
        with self._as_solved():
            figure = self._figure(plotting, options)
        if path is not None:
            plotting.save(figure, path, self.problem.comm)
        return figure

    def _repr_html_(self) -> str | None:
        """The table that a notebook shows."""
        count = self._row_count()
        caption = f"{type(self).__name__}: {self._summary()}"
        return html_table(caption, self._columns(shown_rows(count)), count)

    def _require_states(self) -> None:
        """Raise `ValueError` if the result has dropped its states."""

    def _as_solved(self) -> AbstractContextManager[None]:
        """A context in which the meshes stand where they stood in the solve."""
        return self.problem.domain.unmoved()

    def _array(self, k: int) -> Array:
        with self._as_solved():
            return self._fields.array(k)

    def _attributes_to_save(self) -> dict[str, Any]:
        return {"kind": self._KIND} | {each.name: getattr(self, each.name) for each in fields(self)}

    def _summary(self) -> str:
        """How the solve went, for the caption of the table."""
        return f"route={self.route!r}, converged={self.converged}"

    def _row_count(self) -> int:
        """The number of rows of the whole table."""
        raise NotImplementedError

    def _columns(self, rows: list[int]) -> dict[str, Any]:
        """The entries of the table in some rows, by the columns' titles."""
        raise NotImplementedError

    def _figure(self, plotting: ModuleType, options: Any) -> Any:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultWithStates(Result):
    """A result whose states can be measured. On a box, that costs what their windows cost."""

    def local(self, k: int = 0, *, cutoff: float = 1e-8) -> tuple[tuple[Array, ...], Array]:
        """The part of ``array(k)`` around all entries above the share `cutoff` of the peak.

        Returns the coordinates along each axis, and the values. Where a state lies across the seam
        of a periodic box, it comes in one piece, and the coordinates run on past the box's end.
        """
        state = self._state("k", k)
        cutoff = checks.real("cutoff", cutoff, 0, 1)
        with self._as_solved():
            return local_array(state, cutoff)

    def expectation(self, f: Any) -> Any:
        """∫fρ|u|² for each state, where f is given in any way that a potential can be."""
        states = self._states()
        with self._as_solved():
            return expectations(self.problem, states, f)

    def momentum_density(self, k: int = 0) -> tuple[tuple[Array, ...], Array]:
        """|û|² for state k, where û(q) = (2π)^(−d/2) ∫u·exp(−iq·x). Its integral is ∫|u|².

        Returns the ascending, equispaced wave numbers along each axis, and the values on their
        grid. On a mesh, the transform is that of the picture ``array(k)``.
        """
        state = self._state("k", k)
        with self._as_solved():
            mass = integral(quadrature_on(self.problem.domain), state, Slab.squares)
            return momentum_density(state, mass)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """A result is one object to NumPy, which would otherwise index it without end."""
        if dtype is not None and np.dtype(dtype) != object:
            raise TypeError(f"{type(self).__name__} is no array of numbers; use its .array()")
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def _state(self, name: str, index: Any) -> Fields:
        """The functions of the state that the argument with this name selects."""
        self._require_states()
        return self._fields.chosen([position(name, index, len(self._fields))])

    def _states(self) -> list[Fields]:
        """The functions of each state."""
        self._require_states()
        return [self._fields.chosen([k]) for k in range(len(self._fields))]


def position(name: str, index: Any, count: int) -> int:
    """The number of the state that an argument selects. A negative one counts from the end."""
    if not count:
        raise ValueError("the result holds no states")
    return checks.integer(name, index, -count, count - 1) % count


def selection(key: Any, count: int) -> list[int]:
    """The ascending numbers that ``result[key]`` selects, for an integer or a slice."""
    if isinstance(key, slice):
        if key.step is not None and key.step < 1:
            raise ValueError(f"a slice of a result must have a positive step, got {key.step}")
        return list(range(count)[key])
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise TypeError(f"the index of a result must be an integer or a slice, got {key!r}")
    if not -count <= int(key) < count:
        raise IndexError(f"index {key} is out of range for a result with {count} states")
    return [int(key) % count]
