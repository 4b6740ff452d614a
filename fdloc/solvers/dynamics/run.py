"""The loop over an evolution's times, which is the same whatever moves the packet."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from fdloc.fields.protocol import Fields, joined
from fdloc.problem.problem import Problem
from fdloc.results.evolution import Evolution
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError

if TYPE_CHECKING:  # which imports Firedrake
    from fdloc.solvers.dynamics.drive import Drive


class Request(NamedTuple):
    """The checked arguments of `evolve`.

    Attributes
    ----------
    initial
        The start, as the user gave it.
    drive
        The clock and the loss, or None if there is neither.
    check_interrupt
        Raises KeyboardInterrupt on all ranks after a Ctrl-C. Collective.
    """

    problem: Problem
    initial: Any
    times: Array
    delta: float
    tol: float
    keep_states: bool
    drive: "Drive | None"
    check_interrupt: Callable[[], None]


class Frame(NamedTuple):
    """What is kept of one requested time. `error` is that against the differential equation."""

    state: Fields | None
    norm: float
    energy: float
    centre: Array
    variances: Array
    on_window: bool
    error: float | None = None


class Motion(Protocol):
    """A packet on its way from t = 0. All methods are collective."""

    problem: Problem
    """The problem on whose elements the states of the frames lie."""
    method: str
    """The name of the scheme."""

    def frame_at(self, time: float, with_state: bool) -> Frame:
        """Move on to a time and measure there. Without `with_state`, the state may be left out."""

    def parameters(self, time: float) -> dict[str, Any]:
        """What a result that ends at this time records beside δ and `tol`."""

    def no_fields(self) -> Fields:
        """An empty set of functions."""


def run(request: Request, motion: Motion) -> Evolution:
    """Go through all times. An error or a Ctrl-C has the finished ones as its `result`."""
    frames: list[Frame] = []
    try:
        for number, time in enumerate(request.times.tolist(), 1):
            is_last = number == len(request.times)
            frame = motion.frame_at(time, request.keep_states or is_last)
            if frames and not request.keep_states:
                frames[-1] = frames[-1]._replace(state=None)
            frames.append(frame)
    except (ConvergenceError, KeyboardInterrupt, MemoryError) as error:
        vars(error)["result"] = _result(request, motion, frames, converged=False)
        raise
    return _result(request, motion, frames, converged=True)


def _result(request: Request, motion: Motion, frames: list[Frame], converged: bool) -> Evolution:
    """The evolution that consists of some frames."""
    times = request.times[: len(frames)]
    states = [frame.state for frame in frames if frame.state is not None]
    errors = [frame.error for frame in frames if frame.error is not None]
    shape = len(frames), motion.problem.dim
    parameters: dict[str, Any] = {"delta": request.delta, "tol": request.tol}
    if request.drive is not None:
        parameters |= request.drive.description
    parameters |= motion.parameters(float(times.max(initial=0)))
    return Evolution(
        problem=motion.problem,
        method=motion.method,
        route="windows" if frames and frames[-1].on_window else "global",
        converged=converged,
        parameters=parameters,
        _fields=joined(states) if states else motion.no_fields(),
        times=times,
        norms=np.array([frame.norm for frame in frames]),
        energies=np.array([frame.energy for frame in frames]),
        centres=np.reshape([frame.centre for frame in frames], shape),
        variances=np.reshape([frame.variances for frame in frames], shape),
        errors=np.array(errors) if errors else None,
    )
