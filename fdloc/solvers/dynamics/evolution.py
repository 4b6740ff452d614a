"""Wave packets in time."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from fdloc.problem.problem import Problem, solvable
from fdloc.results.evolution import Evolution
from fdloc.runtime import checks, interrupts
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.dynamics import mesh_warning
from fdloc.solvers.dynamics.elements import on_elements
from fdloc.solvers.dynamics.packet import Task
from fdloc.solvers.dynamics.run import Request


def evolve(
    problem: Problem,
    initial: Any,
    times: Any,
    *,
    delta: float = 0,
    tol: float = 1e-8,
    keep_states: bool = True,
    continuum: bool = False,
    clock: Any = None,
    loss: Any = None,
) -> Evolution:
    """Solve iMu′ = Au + δN(u)u from t = 0, which discretizes iρuₜ = −∇·(a∇u) + Vu + δ|u|²u.

    Parameters
    ----------
    initial
        A result, a real or complex array shaped as `Problem.array`, a formula, or a pair of
        formulas for the real and imaginary part. It is not normalized. Eigenstates give their first
        state, and an evolution its last. A result on a smaller box is extended by zero.
    times
        When to take the state and its observables, in ascending order.
    delta
        The interaction, of either sign.
    tol
        The error allowed against the discrete problem, in L² at each time and relative to the
        initial norm. With δ ≠ 0, a clock or a loss, it bounds the sum of the steps' errors, and the
        relative errors in the balance of the norm and the energy. The mesh adds an error against
        the differential equation, which ``parameters["mesh_error"]`` estimates for the last time.
    keep_states
        If false, only the last state is kept beside the observables.
    continuum
        Let `tol` be the L² error against the differential equation, and choose the resolution and
        the steps. The result's `errors` has the estimates.
    clock
        A Firedrake `Constant` in the potential or the loss, which runs with the time from 0 on.
        Afterwards it has the value that it had before.
    loss
        W ≥ 0, given in any way that a potential can be. The potential becomes V − iW.

    Raises
    ------
    ValueError
        If the mesh cannot carry a formula or a finer result, or the last time is out of reach.
        Also if a released result would be cut off, or the clock or the loss is not as described.
    ConvergenceError
        If the packet collapses, or `tol` is out of reach. Its ``result`` holds the times that were
        done, and so does that of a KeyboardInterrupt or a MemoryError.

    Warns
    -----
    RuntimeWarning
        If the mesh's error is estimated above 5 % and above `tol`.

    Examples
    --------
    >>> import ufl
    >>> from fdloc import Box, Problem
    >>> problem = Problem(0, refinements=0, degree=6, domain=Box(40, lengths=40, origin=-20))
    >>> evolve(problem, lambda x: ufl.exp(-x[0] ** 2 / 4), [0, 1, 2]).variances.round(5).ravel()
    array([1., 2., 5.])
    """
    problem = solvable(problem)
    delta = checks.real("delta", delta)
    tol = checks.tolerance(tol)
    times = checked_times(times)
    with (
        one_thread(),
        interrupts.deferred(problem.domain.comm) as check,
        driven(problem, clock, loss, times) as drive,
    ):
        request = Request(problem, initial, times, delta, tol, bool(keep_states), drive, check)
        if continuum:
            from fdloc.solvers.dynamics.continuum import evolve_in_continuum

            return evolve_in_continuum(request)
        result = on_elements(request)
    task = Task(delta, tol, float(times[-1]))
    mesh_warning.report(mesh_warning.of_evolution(result.parameters["mesh_error"], task))
    return result


def driven(problem: Problem, clock: Any, loss: Any, times: Array) -> AbstractContextManager[Any]:
    """A context that gives the `Drive`, or None without a clock and a loss. Collective."""
    if clock is None and loss is None:
        return nullcontext()
    from fdloc.solvers.dynamics.drive import driving  # which imports Firedrake

    return driving(problem, clock, loss, times)


def checked_times(times: Any) -> Array:
    """One time or a list of times, as a new array."""
    times = np.array(checks.reals("times", times), ndmin=1)
    if times.ndim > 1 or not len(times) or (np.diff(times, prepend=0) < 0).any():
        raise ValueError(f"times must be a list that ascends from 0 or later, got {times}")
    return times
