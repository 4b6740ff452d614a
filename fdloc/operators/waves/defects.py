"""The error of collocation, from the states' residuals on a finer grid and without a further solve.

The kinetic term is exact on every grid. So on a finer one, a state u gains the residual
d = V·Iu − I(Vu), its *defect*, where I interpolates by waves. Perturbation theory turns that into
an error of the energy: (u, d) in first order, from aliasing, and (d, (H − λ)⁻¹d) in second order,
from the waves that the basis lacks.
"""

from typing import NamedTuple

import numpy as np

from fdloc.operators.waves.system import WaveSystem
from fdloc.runtime.arrays import Array, Block

_SHORT = 4
"""Times the depth of the potential below λ: the kinetic energy from which a wave is short. For such
waves H − λ is taken to be the kinetic energy less that depth. All others may meet the gap."""

FURTHER = 1.25
"""Times the largest wavenumber of a basis: where the defects show how fast they fall."""


class Defects(NamedTuple):
    """What a finer grid shows of some states.

    Attributes
    ----------
    errors
        The size of each state's error in λ, or for a condensate in twice the energy.
    beyond
        For each state and axis, the second order from the waves that the basis lacks.
    further
        The part of `beyond` that a basis with `FURTHER` times the points would lack too.
    """

    errors: Array
    beyond: Array
    further: Array


def defects(
    system: WaveSystem, finer: WaveSystem, x: Block, values: Array, gaps: Array, delta: float
) -> Defects:
    """The defects of the first states of an orthonormal block x with the eigenvalues `values`.

    `gaps` has an entry for each of those states: its distance from all that the block lacks.
    `delta` is the strength of a condensate's interaction.
    """
    moved = finer.prolong(system, x)
    lowest = float(finer.symbol.flat[0])
    kinetic = finer.symbol - lowest
    errors = np.empty(len(gaps))
    beyond = np.empty((len(gaps), system.dim))
    further = np.empty_like(beyond)
    for k, gap in enumerate(gaps):
        force = (system.potential.ravel() - values[k]) * x[k]
        felt = finer.potential.ravel() - values[k]
        defect = felt * moved[k]
        overcount = 0.0
        if delta:
            cubic = system.strength(delta) * system.interaction(x[k], x[k])
            finer_cubic = finer.strength(delta) * finer.interaction(moved[k], moved[k])
            force += cubic
            defect += finer_cubic
            felt += 3 * finer.strength(delta) * moved[k] ** 2  # as in the Hessian
            # The interaction counts half as much in twice the energy as it does in λ.
            overcount = (moved[k] @ finer_cubic - x[k] @ cubic) / 2
        defect -= finer.prolong(system, force[None])[0]

        couplings = moved @ defect
        couplings[k] -= overcount
        first_order = _shifts(np.abs(couplings), np.abs(values - values[k])).sum()

        depth = max(-float(felt.min()) - lowest, 0.0)
        amplitudes = finer.basis.forward(finer.functions(defect[None])[0])
        is_short = kinetic > _SHORT * depth + gap
        long_part = np.sqrt(finer.basis.spectra(amplitudes * ~is_short, real=True)[0].sum())
        amplitudes /= np.sqrt(np.where(is_short, kinetic - depth, np.inf))
        spectra = finer.basis.spectra(amplitudes, real=True)
        errors[k] = first_order + _shifts(long_part, gap) + spectra[0].sum()
        beyond[k] = _above(system, finer, spectra, 1.0)
        further[k] = _above(system, finer, spectra, FURTHER)
    return Defects(errors, beyond, further)


def _shifts(couplings: Array, distances: Array) -> Array:
    """How far couplings to levels at some distances can move a level, however near those lie."""
    reach = np.maximum(couplings, distances)
    return np.asarray(couplings * (couplings / np.where(reach > 0, reach, 1)))


def _above(system: WaveSystem, finer: WaveSystem, spectra: list[Array], share: float) -> Array:
    """For each axis, the sum of a spectrum on the finer grid above a share of a system's waves."""
    axes = zip(spectra, finer.basis.wavenumbers(real=True), system.basis.box.spacing, strict=True)
    return np.array([power[np.abs(k) * h > 0.999 * share * np.pi].sum() for power, k, h in axes])
