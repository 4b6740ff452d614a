"""Spectral densities of a smooth problem, on ever more waves. Each rank does all the work."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fdloc.fields.conversion import no_fields_on_box
from fdloc.linalg.pencil import Preconditioner
from fdloc.operators.generator import Generator
from fdloc.operators.waves.system import WaveSystem
from fdloc.problem.problem import Problem
from fdloc.runtime import memory
from fdloc.runtime.arrays import Array, Block
from fdloc.solvers.dynamics import moments
from fdloc.solvers.dynamics.moments import Query, Rung
from fdloc.solvers.dynamics.wave_equation import Sampled, WaveEquation
from fdloc.solvers.dynamics.wave_pair import top_wavenumbers
from fdloc.solvers.dynamics.wave_start import wave_start

_GROWTH = 1.35  # of the points along each axis, from one grid to the next
_MOST_GRIDS = 7  # beyond which the problem is not smooth enough for waves
_SMALL = 2**12  # points, up to which a call costs more than a transform
_BATCH = 2**18  # entries that go through the recurrence together


class _Waves(WaveSystem):
    """The operator on waves, with what a `Generator` needs of its mass matrix, the identity."""

    def mass_solver(self, softness: float = 0.0) -> Preconditioner:
        """M⁻¹. Waves meet no walls of finite height that would call for a softness."""
        return _copied

    def residuals(self, x: Block, values: Array, out: Block) -> None:
        if len(x) <= 2 or self.size > _SMALL:
            super().residuals(x, values, out)
            return
        # Many short vectors of noise go through the transforms together.
        amplitudes = self.basis.forward(x.reshape(-1, *self.basis.shape))
        amplitudes *= self.symbol
        kinetic = self.basis.inverse(amplitudes, real=True, overwrite=True).reshape(x.shape)
        np.add(kinetic, (self.potential.ravel() - values[:, None]) * x, out=out)


def _copied(b: Block, out: Block | None = None) -> Block:
    return np.multiply(b, 1, out=out)


def on_finer_waves(problem: Problem, query: Query, state: Any, tol: float) -> Iterator[Rung]:
    """The densities on some grids that carry the state and the wanted energies. Collective."""
    domain = problem.domain
    comm = domain.comm
    equation = WaveEquation(problem)
    whole = equation.whole
    factors = np.array(equation.factors)
    spacings = equation.spacings
    start = None if state is None else wave_start(domain, whole, state, "state", tol)
    if start is not None:
        spectra = start.basis.spectra(start.basis.forward(start.values))
        tops = top_wavenumbers(spectra, [*start.basis.wavenumbers()], tol * spectra[0].sum())
        spacings = np.minimum(
            spacings, np.pi / (tops + np.divide(2 * np.pi, start.basis.box.lengths))
        )
    basis = whole.basis(comm.bcast(spacings))
    memory.require(160 * basis.size, "a spectral density")
    lowest = Sampled(equation, whole, basis.points, 0.0).at(0.0).potential.min()
    if query.highest > lowest:
        spacings = np.minimum(spacings, np.pi * np.sqrt(factors / (query.highest - lowest)) / 1.2)
    spacings = comm.bcast(spacings)
    no_fields = no_fields_on_box(domain)
    # The ranks' recurrences do not keep in step, so they can agree on a Ctrl-C only between grids.
    pulse = query.pulse if comm.size == 1 else lambda: None
    for _ in range(_MOST_GRIDS):
        query.pulse()
        basis = whole.basis(spacings)
        memory.require(160 * basis.size, "a spectral density")
        potential = Sampled(equation, whole, basis.points, 0.0).at(0.0).potential
        system: Any = _Waves(basis, factors, potential, query.resolution)
        sources: Any = partial(_signs, basis.size, query.seed)
        if start is not None:
            u = whole.carried(start.values, start.basis, basis).ravel()
            sources = math.sqrt(equation.weight * basis.volume) * np.array([u.real, u.imag])
        generator_for = partial(Generator, system, math.inf, pulse=pulse)
        curve = moments.on_system(system, query, generator_for, sources, comm)
        work = 16 * basis.size * float(system.symbol.max()) / query.resolution
        name = " × ".join(map(str, basis.shape)) + " waves"
        yield Rung(problem, no_fields, curve, name, not equation.is_analytic, work)
        spacings = np.divide(basis.box.spacing, _GROWTH)


def _signs(size: int, seed: int) -> Iterator[Block]:
    """Blocks of vectors with the identity as their covariance."""
    random = np.random.default_rng(seed)
    count = moments.vector_count(size)
    at_once = max(_BATCH // size, 1)
    for first in range(0, count, at_once):
        yield random.choice([-1.0, 1.0], (min(at_once, count - first), size))
