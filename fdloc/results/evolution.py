"""What `evolve` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from fdloc.fields.protocol import Fields
from fdloc.results.base import ResultWithStates, position, selection
from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import PathLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolution(ResultWithStates):
    """A wave packet at some times. Each array has a row for each, and is equal on all ranks.

    ``evolution[k]`` and ``evolution[a:b]`` are the `Evolution` at those times.

    Attributes
    ----------
    norms, energies
        ‖u‖, and ½a(u, u) + (δ/4)∫|u|⁴ with the potential of that time.
    centres, variances
        Those of the density ρ|u|²/‖u‖², with a column for each axis.
    errors
        With ``continuum=True``, the estimated L² errors against the differential equation, relative
        to the initial norm. Otherwise None.
    converged
        Whether all requested times were reached within `tol`.
    parameters
        ``delta`` and ``tol``. Without ``continuum=True`` also ``mesh_error``: an estimate of the
        last state's L² error against the differential equation, relative to the initial norm.
        ``clock`` and ``loss`` have those arguments as text, if they were given.
    problem
        With a clock, that of t = 0.
    route
        "windows" if the packet ended on a part of the box, and otherwise "global".
    """

    times: Array
    norms: Array
    energies: Array
    centres: Array
    variances: Array
    errors: Array | None = None

    _KIND = "evolution"

    @property
    def widths(self) -> Array:
        """The root mean square distance from the centre."""
        return np.sqrt(self.variances.sum(axis=1))

    def array(self, index: int = 0) -> Array:
        """The complex state at one of the times, on the grid of `Problem.array`."""
        real = self._real_part("index", index)
        return self._array(real) + 1j * self._array(real + 1)

    def write_vtk(self, path: PathLike) -> None:
        """Write a time series for ParaView: a .pvd file, with a file for each state beside it."""
        from fdloc.io.vtk import write_series

        write_series(path, self.problem, self._fields, self._kept_times)

    def __getitem__(self, key: int | slice) -> "Evolution":
        rows = selection(key, len(self))
        kept = [row - self._dropped for row in rows if row >= self._dropped]
        return replace(
            self,
            times=self.times[rows],
            norms=self.norms[rows],
            energies=self.energies[rows],
            centres=self.centres[rows],
            variances=self.variances[rows],
            errors=None if self.errors is None else self.errors[rows],
            _fields=self._fields.chosen(2 * k + part for k in kept for part in (0, 1)),
        )

    def __iter__(self) -> Iterator["Evolution"]:
        return (self[k] for k in range(len(self)))

    @property
    def _dropped(self) -> int:
        """The number of early times without a state. Each later one has two real functions."""
        return len(self) - len(self._fields) // 2

    @property
    def _kept_times(self) -> Array:
        return self.times[self._dropped :]

    def _real_part(self, name: str, index: Any) -> int:
        """The number of the real part at the time that the argument with this name selects."""
        k = position(name, index, len(self)) - self._dropped
        if k < 0:
            raise ValueError(
                f"with keep_states=False only the last state is kept, so {name} must be -1, got "
                f"{index}; use array(-1) or local(-1)"
            )
        return 2 * k

    def _state(self, name: str, index: Any) -> Fields:
        real = self._real_part(name, index)
        return self._fields.chosen([real, real + 1])

    def _states(self) -> list[Fields]:
        if self._dropped:
            raise ValueError(
                "with keep_states=False only the last state is kept: measure evolution[-1]"
            )
        return [self._state("index", k) for k in range(len(self))]

    def _row_count(self) -> int:
        return len(self)

    def _columns(self, rows: list[int]) -> dict[str, Any]:
        columns = {
            "time": self.times[rows],
            "norm": self.norms[rows],
            "energy": self.energies[rows],
            "centre": self.centres[rows],
            "width": self.widths[rows],
        }
        if self.errors is not None:
            columns["error"] = self.errors[rows]
        return columns

    def _figure(self, plotting: ModuleType, options: Any) -> Any:
        if not len(self._fields):
            raise ValueError("the result holds no states")
        energy = float(2 * self.energies[0] / self.norms[0] ** 2)
        curve = self.times, self.widths
        return plotting.evolution_figure(
            self.problem, self._fields, self._kept_times, energy, curve, options=options
        )

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        last = f" up to {self.times[-1]:g}, width={self.widths[-1]:.6g}" if len(self) else ""
        errors = f"tol={self.parameters['tol']:g} of the discrete problem"
        if self.errors is not None:
            errors = f"estimated error={self.errors.max(initial=0):.1e}"
        elif "mesh_error" in self.parameters:  # older files have no estimate
            errors += f", estimated mesh error={self.parameters['mesh_error']:.1e}"
        return (
            f"Evolution({len(self)} times{last}, {errors}, route={self.route!r}, "
            f"converged={self.converged})"
        )
