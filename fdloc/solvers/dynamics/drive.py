"""The clock and the loss of an evolution: their checks, and V(t) and W(t) at any points."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fdloc.coefficients import timed
from fdloc.coefficients.coefficient import Coefficient, placed
from fdloc.coefficients.formulas.programs import IN_NUMPY, balanced_sum, run
from fdloc.coefficients.formulas.sampling import stand_in
from fdloc.coefficients.formulas.tracing import Terms
from fdloc.coefficients.on_mesh import MeshCoefficient
from fdloc.coefficients.pointwise import OnGrid, is_pointwise
from fdloc.coefficients.potential import PotentialSum
from fdloc.fem.freezing import frozen_formulas
from fdloc.geometry.box import Box
from fdloc.operators.point_rule import Sampler
from fdloc.problem.agreement import agreed_coefficients
from fdloc.problem.pictures import cell_means
from fdloc.problem.problem import Problem
from fdloc.runtime.arrays import Array
from fdloc.runtime.backend import fd
from fdloc.runtime.parallel import private, together
from fdloc.solvers.dynamics.timeline import timeline_of

_ROUNDING = 1e-12  # of the largest loss: how far below zero a formula may fall
_SURVEYED_POINTS = 2**18  # at which the loss is checked all over a box before a run
_SNAPSHOTS = 64  # times at which a drive is taken for its fingerprint
_SNAPSHOT_POINTS = 2**12
_SKEW = math.sqrt(0.2)  # of their spacing: an offset that puts points on no special place


@contextmanager
def driving(problem: Problem, clock: Any, loss: Any, times: Array) -> Iterator["Drive"]:
    """The drive for the arguments of `evolve`. The clock stands at 0 inside the context."""
    if clock is not None:
        if not isinstance(clock, fd.Constant):
            raise TypeError(
                "clock must be the firedrake.Constant that stands for the time in the potential, "
                f"such as t = Constant(0), got {type(clock).__name__}"
            )
        if clock.ufl_shape:
            raise ValueError(f"clock must be a scalar Constant, got the shape {clock.ufl_shape}")
    with _set_to(clock, 0.0):
        yield Drive(problem, clock, loss, times)


class _Summands(NamedTuple):
    """A coefficient in the pieces that are evaluated apart. A profile is evaluated only once."""

    steady: Coefficient | None
    factors: list[list[Terms]]
    profiles: list[Coefficient]
    rest: Coefficient | None
    programs: list[Terms]  # of all that holds the clock

    @property
    def moves(self) -> bool:
        return bool(self.programs)


class Drive:
    """What makes a problem depend on time or lose mass. Creating one is collective.

    Attributes
    ----------
    loss
        W, or None.
    moves, loss_moves
        Whether V and W hold the clock.
    traceable
        Whether V and W can be evaluated without a mesh, as `on_axes` needs.
    timeline
        When something happens in V or W.
    """

    def __init__(self, problem: Problem, clock: Any, loss: Any, times: Array) -> None:
        self._problem = problem
        self._clock = clock
        self.loss = None if loss is None else _placed_loss(problem, loss)
        self._take_apart()
        self.moves = self._potential.moves
        self.loss_moves = self._loss is not None and self._loss.moves
        if clock is not None:
            self._check_clock()
        coefficients = [problem.terms.potential]
        programs = self._potential.programs
        if self.loss is not None and self._loss is not None:
            coefficients.append(self.loss)
            programs = programs + self._loss.programs
        self.traceable = all(map(is_pointwise, coefficients))
        self._largest_loss = 0.0
        self._loss_text = ""
        if self.loss is not None:
            self._largest_loss = _surveyed(problem, self.loss)
            self._loss_text = _text(problem, self.loss)
        self.timeline = problem.comm.bcast(timeline_of(programs, problem.domain.tiling, times))

    @property
    def description(self) -> dict[str, Any]:
        """What a result records of the drive, as plain values."""
        description: dict[str, Any] = {}
        if self._clock is not None:
            description["clock"] = str(self._clock)
        if self.loss is not None:
            description["loss"] = self._loss_text
        return description

    def snapshots(self) -> dict[str, Array]:
        """Some values of V(t) and W(t) on a box, by which to recognize this drive. Collective."""
        box = self._problem.domain.tiling
        knots = self.timeline.knots
        # The knots crowd where something happens, so that these times also fall on short pulses.
        places = (np.arange(_SNAPSHOTS) + _SKEW) / _SNAPSHOTS * (len(knots) - 1)
        times = np.interp(places, range(len(knots)), knots)
        moving = {}
        found = {}
        if self.moves:
            moving["course in time of the potential"] = self._problem.terms.potential
        if self.loss is not None and is_pointwise(self.loss):
            found["loss"] = cell_means(self._problem, self.loss)
            if self.loss_moves:
                moving["course in time of the loss"] = self.loss
        for name, coefficient in moving.items():
            if not is_pointwise(coefficient):
                continue
            grid = OnGrid(coefficient, _spread_over(box, _SNAPSHOT_POINTS))
            values = []
            for time in times:
                with _set_to(self._clock, time):
                    values.append(grid.values())
            found[name] = np.array(values)
        return found

    def for_problem(self, problem: Problem) -> "Drive":
        """This drive for its problem at another resolution. Collective."""
        if self.traceable or problem.domain is self._problem.domain:
            return self
        other = copy.copy(self)
        other._problem = problem  # noqa: SLF001
        other._take_apart()  # noqa: SLF001
        return other

    def set_clock(self, time: float) -> None:
        """Let the clock stand at a time, so that the problem is the one of that time."""
        if self._clock is not None:
            self._clock.assign(time)

    def changes(
        self, sampler: Callable[[Coefficient], Sampler], matter: Array | None = None
    ) -> "Changes":
        """The drive at the points of a `sampler`, relative to the time at which the clock stands.

        `matter` is a mask of the points off the hard walls. By default, V is finite there.
        """
        potential = None
        if self.moves:
            potential = _Sampled(self._potential._replace(steady=None), self._clock, sampler)
        loss = None if self._loss is None else _Sampled(self._loss, self._clock, sampler)
        now = 0.0 if self._clock is None else float(self._clock)
        return Changes(potential, loss, now, matter, self._largest_loss)

    def on_axes(self, axes: Sequence[Array]) -> "Changes":
        """The `changes` on the grid with some coordinates along each axis. Not collective."""
        return self.changes(lambda coefficient: OnGrid(coefficient, axes).values)

    def _take_apart(self) -> None:
        problem = self._problem
        self._potential = _summands(problem, problem.terms.potential, self._clock)
        self._loss = None if self.loss is None else _summands(problem, self.loss, self._clock)

    def _check_clock(self) -> None:
        """Refuse a clock that drives nothing, or more than V and W."""
        problem = self._problem
        terms = problem.terms
        others = {
            each.name: _expressions(problem, each)[0]
            for each in terms.coefficients
            if each is not terms.potential
        }
        if terms.user is not None:
            others["terms"] = problem.forms.user_form.inputs
        for name, expressions in others.items():
            if any(timed.holds(each, self._clock) for each in expressions):
                raise ValueError(
                    f"clock occurs in the {name}, but only the potential and the loss can change "
                    f"with time; give the {name} a Constant of its own"
                )
        if not (self.moves or self.loss_moves):
            raise ValueError(
                "clock occurs neither in the potential nor in the loss; write the Constant itself "
                "into a formula, not float(clock) or another Constant, and pass your own problem, "
                "as that of a result has its Constants frozen. A factor of 0 removes the clock "
                "from a formula, while Constant(0) keeps it"
            )


class Changes:
    """What a drive adds to a potential at some points. No method is collective.

    Arrays broadcast to the shape of the points, and must not be written to.
    """

    def __init__(
        self,
        potential: "_Sampled | None",
        loss: "_Sampled | None",
        base_time: float,
        matter: Array | None,
        largest_loss: float,
    ) -> None:
        self._potential = potential
        self._loss = loss
        self._largest_loss = largest_loss
        self._matter = matter
        self._steady_loss: Array | None = None
        self._walls = None
        if potential is not None:
            self._base = potential.at(base_time)
            if (self._base == np.inf).any():
                self._walls = self._base == np.inf
                self._matter = ~self._walls if matter is None else matter
        if self._matter is not None and self._matter.all():
            self._matter = None

    def potential(self, time: float) -> Array | None:
        """V at a time, less V at the time of creation. None if V holds no clock."""
        if self._potential is None:
            return None
        values = self._potential.at(time)
        with np.errstate(invalid="ignore"):  # walls give inf − inf
            change = values - self._base
        if self._matter is not None:
            change = np.where(self._matter, change, 0)
        opens = self._walls is not None and (self._walls & (values != np.inf)).any()
        if opens or not np.isfinite(change).all():
            raise ValueError(
                f"at t = {time:.6g} the potential's formula gives NaN, or a wall of +inf has "
                "moved; a wall that moves must be finite and smooth, as with tanh"
            )
        return change

    def loss(self, time: float) -> Array | None:
        """W at a time, or None if there is no loss."""
        if self._loss is None or self._steady_loss is not None:
            return self._steady_loss
        values = self._loss.at(time)
        if self._matter is not None:
            values = np.where(self._matter, values, 0)
        self._largest_loss = _checked_loss(values, self._largest_loss, time)
        if not self._loss.moves:
            self._steady_loss = values
        return values


class _Sampled:
    """The `_Summands` of a coefficient at some points."""

    def __init__(
        self, summands: _Summands, clock: Any, sampler: Callable[[Coefficient], Sampler]
    ) -> None:
        self.moves = summands.moves
        self._clock = clock
        self._steady = np.zeros(()) if summands.steady is None else sampler(summands.steady)()
        self._factors = summands.factors
        self._profiles = [sampler(each)() for each in summands.profiles]
        self._rest = None if summands.rest is None else sampler(summands.rest)

    def at(self, time: float) -> Array:
        """The sum at a time."""
        total = self._steady
        with np.errstate(all="ignore"):
            for factor, profile in zip(self._factors, self._profiles, strict=True):
                total = total + _value_at(factor, time) * profile
            if self._rest is not None:
                with _set_to(self._clock, time):
                    total = total + self._rest()
        return total


@contextmanager
def _set_to(clock: Any, time: float) -> Iterator[None]:
    """A context in which a clock, if there is one, stands at a time."""
    if clock is None:
        yield
        return
    before = float(clock)
    clock.assign(time)
    try:
        yield
    finally:
        clock.assign(before)


def _value_at(groups: list[Terms], time: float) -> float:
    """The value of some programs of nothing but time."""
    x = [np.float64(time)] * (timed.TIME_AXIS + 1)
    values = (run(program, IN_NUMPY, x, [*parameters.T]) for program, parameters in groups)
    return float(sum(np.sum(each) for each in values))


def _expressions(problem: Problem, coefficient: Coefficient) -> tuple[list[Any], Any]:
    """The UFL of a coefficient's formulas, and the mesh of its x. Collective."""
    if not coefficient.given.symbolic:
        return [], None
    if problem.box is not None and coefficient.expressions.traceable:
        return coefficient.in_ufl.terms, stand_in(problem.dim)
    if coefficient in problem.terms.coefficients:
        on_mesh = problem.forms.coefficients[coefficient.name]
    else:
        on_mesh = MeshCoefficient(coefficient.name, coefficient.for_the_mesh, problem.domain)
    return on_mesh.returned, problem.domain.fine_mesh.mesh


def _summands(problem: Problem, coefficient: Coefficient, clock: Any) -> _Summands:
    """A coefficient in pieces, each of which can then be evaluated by one rank. Collective."""
    expressions, mesh = ([], None) if clock is None else _expressions(problem, coefficient)
    steady, products, rest = timed.separated(expressions, clock)
    if not products and not rest:
        return _Summands(coefficient, [], [], None, [])

    def piece(summands: list[Any], cells: Any = None) -> Coefficient | None:
        if not summands and cells is None:
            return None
        formulas = frozen_formulas([balanced_sum(*summands)], mesh, {}) if summands else ()
        result = Coefficient(coefficient.name, PotentialSum(cells, formulas), problem.domain)
        is_pointwise(result)  # which calls the formulas, and must do so on all ranks
        return result

    factors = [timed.programs_in_time(each.factor, clock) for each in products]
    profiles: list[Any] = [piece([each.profile]) for each in products]
    programs = [group for factor in factors for group in factor]
    if rest:
        programs += timed.programs_in_time(balanced_sum(*rest), clock)
    return _Summands(
        piece(steady, coefficient.given.cells), factors, profiles, piece(rest), programs
    )


def _placed_loss(problem: Problem, given: Any) -> Coefficient:
    """The argument `loss` on a problem's domain. Collective."""
    domain = problem.domain
    with together(domain.comm):
        try:
            sums, _ = placed({"loss": given}, (), domain.tiling, domain.box is not None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"loss must be given as a finite potential is: {error}") from None
    shared = agreed_coefficients(private(domain.comm), sums, (), problem.terms.anisotropy)
    return Coefficient("loss", shared["loss"], domain)


def _text(problem: Problem, coefficient: Coefficient) -> str:
    """A coefficient in words: its number or the range of its cell values, and its formulas."""
    if coefficient.constant is not None:
        return repr(coefficient.constant)
    cells = coefficient.given.cells
    summands = _expressions(problem, coefficient)[0] or [*coefficient.given.samples]
    try:
        return " + ".join(map(str, summands if cells is None else [cells, *summands]))
    except RecursionError:
        return "a formula that is too long to print"


def _surveyed(problem: Problem, loss: Coefficient) -> float:
    """The largest loss at the start, after a check that also covers what no window will reach."""
    box = problem.box
    values = np.zeros(())
    if loss.given.cells is not None and not loss.formulas:
        values = loss.given.cells.values
    elif box is not None and is_pointwise(loss):
        values = OnGrid(loss, _spread_over(box, _SURVEYED_POINTS)).values()
    with together(problem.comm):
        largest = _checked_loss(values, 0.0, 0.0)
    return largest


def _spread_over(box: Box, points: int) -> list[Array]:
    """The axes of a grid with about so many points, all over a box."""
    count = round(points ** (1 / box.dim))
    shares = (np.arange(count) + _SKEW) / count
    return [start + side * shares for start, side in zip(box.origin, box.lengths, strict=True)]


def _checked_loss(values: Array, largest: float, time: float) -> float:
    """The largest loss so far, given that before these values, which must not be negative."""
    least = float(values.min(initial=0))
    most = float(values.max(initial=0))
    if not math.isfinite(least + most):
        raise ValueError(f"loss must be finite, but has NaN or an infinite value at t = {time:.6g}")
    largest = max(largest, most)
    if least < -_ROUNDING * largest:
        raise ValueError(
            f"loss must be at least 0, but falls to {least:.3g} at t = {time:.6g}; the potential "
            "gains −i·loss, so a positive loss absorbs. If samples undershoot, interpolate them "
            "linearly"
        )
    return largest
