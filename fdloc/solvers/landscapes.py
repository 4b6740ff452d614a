"""Landscape functions, and what their effective potential predicts without an eigensolver."""

import math
from typing import Any

import numpy as np

from fdloc.fields.conversion import to_functions
from fdloc.fields.protocol import Fields
from fdloc.fields.quadrature import quadrature_on
from fdloc.fields.quadrature.slab import Slab
from fdloc.fields.wells import Wells
from fdloc.linalg import cg
from fdloc.linalg.factor import Factor, affordable_after
from fdloc.linalg.lobpcg import reserve
from fdloc.linalg.pencil import Preconditioner, dots
from fdloc.operators.discretization import Discretization
from fdloc.operators.selection import discretize
from fdloc.operators.system import System, placed_noise
from fdloc.problem.matrix_diffusion import weyl_diffusion
from fdloc.problem.problem import Problem, solvable, up_to_date
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.eigen.auto import lowest_states
from fdloc.solvers.eigen.solution import Task
from fdloc.solvers.watershed import cubes, wells_of

_MAX_UNIT_VECTORS = 40_000  # f_p takes `power` solves for each unknown
_BLOCK = 32  # unit vectors that are solved for together
_TOL = 1e-12  # relative, of the residual of a solve
_ROUNDING = 1e-11  # relative: a shift this far below min V leaves A − shift·M definite in doubles
_EIGENVALUE_TOL = 1e-8  # of the λ₁ that tells whether A is positive
_STEPS_PER_SOLVE = 15  # of conjugate gradients, which a factorization would save
_FEW_SOLVES = 8  # which are never worth a factorization
_SQUARED_NORMS = (1e-250, 1e250)  # the range of doubles, with a safety margin
_TINY = 1e-300  # stands for an underflow to zero, in a vector of norm 1 whose logarithm is taken


def _room_below(discretization: Discretization, least: float) -> float:
    """How far below `least` = min V/ρ a shift must lie, for A − shift·M to be definite."""
    room = max(discretization.scale.least, _ROUNDING * abs(least))
    if not discretization.domain.boundary.has("dirichlet"):
        return room
    # A Dirichlet boundary makes room by itself. But a periodic mesh has none, whatever its kind
    # says, and there a constant V leaves the constant function without energy.
    system = discretization.system
    ones = system.free.astype(float)[None]
    stiffness_image, mass_image = system.apply(ones)
    energy = dots(system, ones, stiffness_image)[0] / dots(system, ones, mass_image)[0]
    return 0.0 if energy - least > room else room


def _require_positive(discretization: Discretization) -> None:
    """Refuse an operator that is not positive definite. Most problems need no eigenvalue for it."""
    floor = discretization.system.floor
    if floor > 0 or (floor == 0 and _room_below(discretization, floor) == 0):
        return
    scale = discretization.scale
    lowest = lowest_states(discretization, Task(1, _EIGENVALUE_TOL, scale)).values[0]
    if lowest <= 10 * _EIGENVALUE_TOL * scale(0.0):
        enough = (1e3 * scale.least - 2 * floor) * discretization.weight.most
        raise ValueError(
            f"a landscape needs a positive operator, but λ₁ = {lowest:.6g}; "
            f"add a constant such as {enough:.6g} to the potential, or use landscapes.wells"
        )


def _inverse(discretization: Discretization, solves: int) -> Preconditioner:
    """A⁻¹ to about twelve digits. Many solves pay for a factorization, which keeps tails exact."""
    _require_positive(discretization)
    system = discretization.system
    if solves > _FEW_SOLVES and _STEPS_PER_SOLVE * solves > affordable_after(system):
        return Factor(system, 0.0)
    precondition = system.preconditioner(0.0)
    return lambda b, out=None: cg.solve(system, precondition, b, _TOL)


def _system(discretization: Discretization, vectors: int = 1) -> System:
    """The system, after a check that there is memory to iterate on so many vectors."""
    reserve(discretization.system, vectors)
    return discretization.system


def _function(discretization: Discretization, fields: Fields) -> Any:
    return to_functions(discretization.domain, fields)[0]


def iterated(discretization: Discretization, power: int) -> Fields:
    """(A⁻¹M)^power 1, which `landscape` turns into a Firedrake function."""
    power = checks.integer("power", power, 1)
    system = _system(discretization)
    least, most = _SQUARED_NORMS
    with one_thread():
        inverse = _inverse(discretization, power)
        x = inverse(system.integrals()[None])
        for _ in range(power - 1):
            x = inverse(system.apply(x)[1])
            if not least < dots(system, x, x)[0] < most:
                raise ValueError(
                    f"power={power} leaves the range of floating point; lower it, or use "
                    "landscapes.randomized, which works with logarithms"
                )
    return discretization.common(system.fields(x))


def landscape(problem: Problem, power: int = 1) -> Any:
    """The landscape function ψ with a(ψ, v) = (1, v), or its iterate (A⁻¹M)^power 1.

    Returns a Firedrake function. ``1 / ψ`` is the effective potential.
    """
    discretization = discretize(problem)
    return _function(discretization, iterated(discretization, power))


def _powers(system: System, step: Preconditioner, x: Block, power: int) -> tuple[Block, float]:
    """step^power x, as a block of order one and the logarithm of its scale."""
    scale = 0.0
    for _ in range(power):
        x = step(x)
        norm = math.sqrt(dots(system, x, x).max())
        x = x / norm
        scale += math.log(norm)
    return x, scale


def _inverse_power_step(discretization: Discretization, solves: int) -> Preconditioner:
    """A⁻¹M, for about so many right-hand sides."""
    inverse = _inverse(discretization, solves)
    return lambda b, out=None: inverse(discretization.system.apply(b)[1])


def _richardson_step(system: System) -> Preconditioner:
    """I − A/‖A‖_∞, which damps the high energies without a solve."""
    stiffness, _ = system.rows()
    norm = max(system.comm.allgather(abs(stiffness).sum(axis=1).max(initial=0)))
    return lambda b, out=None: b - system.apply(b)[0] / norm


def lu_steinerberger(problem: Problem, power: int) -> Any:
    """f_p(k) = log‖(A⁻¹M)^power e_k‖ at each node k, and 0 on the boundary.

    It takes `power` solves for every unknown, so it is for small problems.
    """
    power = checks.integer("power", power, 1)
    discretization = discretize(problem)
    system = _system(discretization, _BLOCK)
    if system.unknowns > _MAX_UNIT_VECTORS:
        raise ValueError(
            f"f_p takes solves for each of the {system.unknowns:,} unknowns and is limited to "
            f"{_MAX_UNIT_VECTORS:,}; use landscapes.randomized"
        )
    entries = np.flatnonzero(system.free)
    # The numbers of this rank's unknowns among those of all ranks.
    numbers = system.comm.scan(len(entries)) - len(entries) + np.arange(len(entries))
    result = np.zeros((1, system.size))
    with one_thread():
        step = _inverse_power_step(discretization, power * system.unknowns)
        for first in range(0, system.unknowns, _BLOCK):
            mine = (numbers >= first) & (numbers < first + _BLOCK)
            x = np.zeros((min(_BLOCK, system.unknowns - first), system.size))
            x[numbers[mine] - first, entries[mine]] = 1
            x, scale = _powers(system, step, x, power)
            logarithms = scale + np.log(dots(system, x, x).clip(_TINY)) / 2
            result[0, entries[mine]] = logarithms[numbers[mine] - first]
    return _function(discretization, system.fields(result))


def randomized_fields(
    discretization: Discretization, power: int, vectors: int, seed: int, inverse: bool
) -> Fields:
    """f_{R,p}, which `randomized` turns into a Firedrake function."""
    power = checks.integer("power", power, 1)
    vectors = checks.integer("vectors", vectors, 1)
    seed = checks.integer("seed", seed)
    system = _system(discretization, vectors)
    start = placed_noise(system, discretization.problem, range(vectors), seed)
    with one_thread():
        if inverse:
            step = _inverse_power_step(discretization, power * vectors)
        else:
            step = _richardson_step(system)
        x, scale = _powers(system, step, start, power)
    logarithms = scale + np.log(np.linalg.norm(x, axis=0).clip(_TINY))
    return system.fields(np.where(system.free, logarithms, 0.0)[None])


def randomized(
    problem: Problem, power: int, vectors: int = 3, *, seed: int = 0, inverse: bool = True
) -> Any:
    """f_{R,p}(k) = log‖e_kᵀ(A⁻¹M)^power R‖ at each node k, and 0 on the boundary.

    R has `vectors` columns, uniform on [−1, 1]. With ``inverse=False``, I − A/‖A‖_∞ takes the place
    of A⁻¹M: no solves, but it needs a much higher power.
    """
    discretization = discretize(problem)
    fields = randomized_fields(discretization, power, vectors, seed, inverse)
    return _function(discretization, fields)


def _shifted_landscape(discretization: Discretization, least: float) -> tuple[Fields, float]:
    """The landscape of V − shift·ρ and that shift, which is `least` = min V/ρ or a little less."""
    system = _system(discretization)
    if discretization.problem.terms.further:  # which may take the spectrum below min V/ρ
        least = min(least, discretization.scale.floor)
    shift = least - _room_below(discretization, least)
    with one_thread():
        precondition = system.preconditioner(shift)
        psi = cg.solve(system, precondition, system.integrals()[None], _TOL, shift)
    return discretization.common(system.fields(psi)), shift


def _refuse_attractive_terms(discretization: Discretization, least: float, name: str) -> None:
    """Refuse estimates that rest on `least` = min V/ρ, if a user's form may bind states below."""
    if discretization.problem.terms.user is not None and discretization.scale.floor < least:
        raise ValueError(
            f"{name} cannot estimate states that the form in terms binds, as that form is not "
            "positive semidefinite; use count_states or eigenstates"
        )


def effective_potential(problem: Problem) -> Array:
    """W = min V + 1/ψ for the landscape ψ of V − min V, on the grid of `Problem.array`.

    W is +inf on Dirichlet boundaries and hard walls, and NaN outside a mesh. With a weight, V means
    V/ρ. Adding a constant to V adds it to W.
    """
    discretization = discretize(problem)
    psi, shift = _shifted_landscape(discretization, float(discretization.cell_minima().min()))
    return shift + _reciprocal(psi.array(0))


def _reciprocal(psi: Array) -> Array:
    """1/ψ, or +inf where ψ vanishes. The elements may undershoot zero beside a high barrier."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(psi <= 0, np.inf, 1 / psi)


def count(problem: Problem, energies: Any) -> Array:
    """An estimate of the number of states below each energy, in an array of the same shape.

    This is Weyl's law with the `effective_potential` W in the place of V: the volume of phase space
    in which a|k|²/ρ + W(x) < E, over (2π)^d. All energies share one linear solve. The estimate has
    no error bound, and `count_states` gives the exact numbers.
    """
    problem = up_to_date(problem)
    energies = checks.reals("energies", energies)
    if not problem.unknowns or not energies.size:
        return np.zeros(energies.shape)
    discretization = discretize(problem)
    least = float(discretization.cell_minima().min())
    _refuse_attractive_terms(discretization, least, "landscapes.count")
    psi, shift = _shifted_landscape(discretization, least)
    dim = problem.dim
    quadrature = quadrature_on(problem.domain, weyl_diffusion(problem), problem.terms.weight)
    integrals = np.zeros(energies.size)
    with one_thread():
        # The integrand has a kink where W = E, so the rule has a point more than ψ² would need.
        for slab in quadrature.slabs(psi, exactness=2 * problem.degree + 2):
            integrals += _weyl_integrals(slab, energies.ravel() - shift, dim)
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    counts = unit_ball / (2 * math.pi) ** dim * quadrature.total(integrals)
    return counts.reshape(energies.shape) / math.prod(map(math.sqrt, problem.terms.anisotropy))


def _weyl_integrals(slab: Slab, energies: Array, dim: int) -> Array:
    """∫(ρ/a · (E − 1/ψ))^(d/2) over the part of a slab of ψ where 1/ψ < E, for each energy E."""
    diffusion, weight = slab.factors
    heights = _reciprocal(slab.values(0))
    factors = np.broadcast_to(slab.weights * (weight / diffusion) ** (dim / 2), heights.shape)
    # In ascending order, the points that an energy reaches are the first ones.
    reached = heights < energies.max()
    order = np.argsort(heights[reached])
    heights = heights[reached][order]
    factors = factors[reached][order]
    integrals = np.zeros(len(energies))
    for k, (energy, end) in enumerate(zip(energies, heights.searchsorted(energies), strict=True)):
        integrals[k] = factors[:end] @ (energy - heights[:end]) ** (dim / 2)
    return integrals


def wells(problem: Problem) -> Wells:
    """The wells of the effective potential, their eigenvalue estimates and their basins.

    The landscape is that of V − min V, so V may have any sign, and adding a constant to V only
    adds it to the depths and the estimates.
    """
    discretization = discretize(problem)
    minima = discretization.cell_minima()
    _refuse_attractive_terms(discretization, float(minima.min()), "landscapes.wells")
    psi, shift = _shifted_landscape(discretization, float(minima.min()))
    return wells_of(discretization.problem, psi.array(0), shift, minima)


def valleys(
    problem: Problem, threshold: float | None = None, number: int | None = None
) -> tuple[Array, Array]:
    """The largest valleys: disjoint cubes of ε-cells on which V ≤ `threshold`, largest first.

    The threshold is by default halfway between the potential's extremes. Returns the numbers of
    each cube's first cell, of shape (cubes, dim), and its side in cells.
    """
    problem = solvable(problem)
    if threshold is not None:
        threshold = checks.real("threshold", threshold)
    if number is not None:
        number = checks.integer("number", number, 1)
    return cubes(problem, threshold, number)
