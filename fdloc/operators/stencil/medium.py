"""V, a and ρ on a box, and the energies that they set together."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fdloc.coefficients.lazy.array import Bounds, is_large
from fdloc.coefficients.lazy.derived import Mapped
from fdloc.coefficients.lazy.inspection import lazy_varying_axes
from fdloc.coefficients.on_box import BoxCoefficient, is_constant, lowest, thinned
from fdloc.coefficients.quotient import Quotient
from fdloc.coefficients.ranges import Range, geometric_mean
from fdloc.coefficients.roughness import Roughness, combined, reached, varying_axes
from fdloc.geometry.box import Box
from fdloc.geometry.windows import Window, cut
from fdloc.runtime.arrays import Array

_GENTLE = 5  # times a/ε²: a range of V that saves looking for its jumps
_FEW = 50  # the lowest cells of a sample, which may be spikes
_LOOSE = 0.02  # of a height: what bounds must give away for it to pay to evaluate everything


class Medium:
    """The coefficients of −∇·(a∇u) + Vu = λρu.

    Attributes
    ----------
    lower, typical
        On each ε-cell, a lower bound for V/ρ, and about its mean.
    floor
        The least of the lower bounds, which lies below every eigenvalue.
    bottom, spiked
        The least typical value, and whether a few far deeper cells were left out of that.
    attained
        The lowest value that V/ρ is known to reach, if that is negative.
    kinetic
        The `Range` of a/ρ, which turns a squared wavenumber into an energy.
    anisotropy, kinetic_spacing
        The factors c on a, and the sides ε/√c of an ε-cell. In the coordinates x/√c the medium is
        isotropic, so wavenumbers, decay rates and widths all refer to those.
    stretch, stretched_spacing
        The geometric mean of c, and the sides of a cell of an ε-cell's volume on which the
        isotropic diffusion stretch·a gives the same matrices. The kernels work on such cells.
    """

    def __init__(
        self,
        potential: BoxCoefficient,
        diffusion: BoxCoefficient,
        weight: BoxCoefficient,
        box: Box,
        anisotropy: Sequence[float] | None = None,
    ) -> None:
        self.potential = potential
        self.diffusion = diffusion
        self.weight = weight
        self._box = box
        self.anisotropy = tuple(anisotropy or (1.0,) * box.dim)
        self.kinetic_spacing = tuple((box.spacing / np.sqrt(self.anisotropy)).tolist())
        self.stretch = geometric_mean(self.anisotropy)
        self.stretched_spacing = tuple(side * self.stretch**0.5 for side in self.kinetic_spacing)
        self._curvature = sum(side**-2 for side in self.kinetic_spacing)
        self._quotient: Quotient | None = None
        if weight.has_formula:
            self._quotient = Quotient(potential, weight, weight.comm)
            self._quotient.find_minimum(self._separate_bounds())
        self._summarize()

    @property
    def stretched_diffusion(self) -> Range:
        """The range of the diffusion that goes with `stretched_spacing`."""
        return self.diffusion.range.times([self.stretch])

    def height(self, energy: float) -> float:
        """How far an energy lies above the floor, but for spikes, which tell nothing of tails."""
        return min(energy - self.floor, abs(energy - self.bottom) + self._spike)

    def excess(self, window: Window, energy: float, guess: bool = False) -> Array:
        """A lower bound for V − energy·ρ on a window's cells, or a `guess` at its mean.

        Where there are spikes, a guess is cut off at 0, so that they do not outweigh all else.
        """
        weight = self.weight
        if guess:
            values = self.potential.typical
            weights = weight.typical
        else:
            values = self.potential.lower
            weights = weight.upper if energy > 0 else weight.lower
        cell_weights = weight.constant or cut(weights, window)
        result = np.subtract(cut(values, window), energy * cell_weights, order="C")
        if self._quotient is not None:
            result = self._by_quotient(window, energy, guess, result)
        return result.clip(0, out=result) if guess and self.spiked else result

    def tighten(self, energy: float) -> bool:
        """Draw the bounds of formulas closer, if that may matter below an energy. Collective."""
        energy_slack = _LOOSE * self.height(energy)
        potential_slack = energy_slack * self.weight.range.usual
        # ρ enters as energy·ρ, so at the energy 0 its bounds do not matter.
        weight_slack = potential_slack / abs(energy) if energy else math.inf
        done = [
            self.potential.tighten(potential_slack),
            self.diffusion.tighten(_LOOSE * self.diffusion.range.usual),
            self.weight.tighten(weight_slack),
        ]
        if self._quotient is not None and self.potential.has_formula:
            done.append(self._tighten_quotient(self._quotient, energy_slack))
        if any(done):
            self._summarize()
        return any(done)

    def roughness(self, energy: float) -> Roughness:
        """What states below an energy feel of the coefficients' jumps and corners."""
        diffusions = self.diffusion.range.times(self.anisotropy)
        weights = self.weight.range
        gentle = _GENTLE * self.diffusion.range.least * self._curvature
        values = self.potential
        zero = 0.0
        if self.weight.constant is None and not (values.has_formula or self.weight.has_formula):
            # Adding a multiple of ρ to V only moves the zero of energy, and makes no jumps.
            zero = self.floor
            values = BoxCoefficient(_less(values.lower, zero, self.weight.cells), 0)
        potential = values.roughness(reached(energy - zero, diffusions, weights, self._box), gentle)
        diffusion = self.diffusion.roughness(math.inf, math.inf)
        weight = self.weight.roughness(math.inf, math.inf)
        # Layers make no corners, and neither does a smooth formula.
        layers = self.diffusion.lower if diffusion.erratic else self.diffusion.cells
        crossing = lazy_varying_axes(layers) if is_large(layers) else varying_axes(layers)
        diffusion = diffusion._replace(corners=crossing > 1)
        found = combined(potential, diffusion, weight, self.diffusion.range, weights, energy - zero)
        found = found.with_anisotropy(self.anisotropy)
        return found._replace(floor=found.floor + zero)

    def _separate_bounds(self) -> Array:
        """A lower bound for V/ρ on each ε-cell, from the bounds for V and those for ρ."""
        lower = self.potential.lower
        return lower / np.where(lower < 0, self.weight.lower, self.weight.upper)

    def _by_quotient(self, window: Window, energy: float, guess: bool, separate: Array) -> Array:
        """`excess` as ρ·(V/ρ − energy), where that is sharper than the `separate` values."""
        assert self._quotient is not None
        known = cut(self._quotient.known, window)
        if guess:
            heights = cut(self.typical, window) - energy
            return np.where(known, heights * cut(self.weight.typical, window), separate)
        heights = cut(self.lower, window) - energy
        weights = np.where(
            heights < 0, cut(self.weight.upper, window), cut(self.weight.lower, window)
        )
        return np.maximum(heights * weights, separate)

    def _tighten_quotient(self, quotient: Quotient, slack: float) -> bool:
        """Evaluate V/ρ everywhere, if separate bounds have given away more than `slack` so far."""
        seen = quotient.known & np.isfinite(quotient.least)
        gains = quotient.least[seen] - self._separate_bounds()[seen]
        loose = len(gains) > 0 and gains.mean() > slack
        return quotient.evaluate(np.flatnonzero(~quotient.known & loose))

    def _least_exact(self) -> float:
        """The least of the lower bounds for V/ρ that are attained."""
        exact = self.potential.exact
        if exact is True:
            return self.floor
        if isinstance(exact, tuple):
            return float(self.lower[exact])
        return float(self.lower.min(initial=np.inf, where=exact))

    def _summarize(self) -> None:
        """Set the attributes from the coefficients' present bounds."""
        potential = self.potential
        weight = self.weight
        formulas = potential.has_formula or weight.has_formula
        self.kinetic = self.diffusion.range.over(weight.range)
        self._spike = self.kinetic.usual * self._curvature
        self.lower = potential.lower
        self.typical = potential.typical
        if weight.has_formula:
            self.lower = self._separate_bounds()
        elif weight.constant != 1:
            self.lower = _over(self.lower, weight)
        if not formulas:
            self.typical = self.lower
        elif weight.constant != 1:
            self.typical = _over(self.typical, weight)
        if self._quotient is not None:
            self.lower = np.where(self._quotient.known, self._quotient.least, self.lower)
            self.typical = np.where(self._quotient.known, self._quotient.mean, self.typical)
        self.floor = lowest(self.lower)
        self.attained = self.floor
        if formulas and not weight.has_formula:  # or else the quotient has found the minimum
            self.attained = self._least_exact()
        least = float(self.typical.min()) if formulas else self.floor
        # Cells are spikes if they lie below all but a few by more than a cell's kinetic energy.
        sample = thinned(self.typical)
        few = min(_FEW, len(sample) // 100)
        usual = float(np.partition(sample, few)[few])
        self.spiked = least + self._spike < usual < np.inf
        self.bottom = usual if self.spiked else least


def _over(values: Array, weight: BoxCoefficient) -> Any:
    """Values over a weight's typical ones, which stay lazy if either are."""
    if not (is_large(values) or is_large(weight.typical)):
        return values / weight.typical
    known = Bounds()
    least = lowest(values)
    if weight.constant is not None or is_constant(values) or least == 0:
        known = Bounds(min(least / weight.range.least, least / weight.range.most), sharp_low=True)
    return Mapped(np.divide, (values, weight.typical), known)


def _less(values: Array, factor: float, weights: Array) -> Any:
    """values − factor·weights, which stays lazy if either is."""
    if not (is_large(values) or is_large(weights)):
        return values - factor * weights
    return Mapped(lambda own, weight: own - factor * weight, (values, weights))
