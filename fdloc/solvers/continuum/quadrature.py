"""The error from kinks, steep steps and narrow wells that the Gauss points do not resolve.

Such a feature can hide between the points at one resolution after another, so that no change in an
eigenvalue shows it. It does harm in two ways, which are bounded apart:

- It shifts the computed states. Perturbation theory gives that shift from integrals over a
  subdivision of the cells (`Features.errors`).
- It may pull down a state that was not computed, or bind a new one (`Features.hidden_wells`).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.fields.protocol import Fields
from fdloc.operators.discretization import Discretization
from fdloc.operators.subdivision.cells import Cells
from fdloc.operators.subdivision.defects import Defects, Subdivision, defects, wells
from fdloc.operators.subdivision.suspects import Suspects
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import total
from fdloc.solvers.continuum.estimates import HiddenWells, Outlook, QuadratureErrors

NEGLIGIBLE_FEATURE = 1 / 64
"""A feature below this share of the allowed error is ignored. It shifts no state by more than its
height, and then only if it fills the domain."""

QUADRATURE_SAFETY = 2.0
"""The factor on a shift by perturbation theory, which takes the discrete state for the true one."""

_BATCH = 2**19  # Gauss points of the cells that are subdivided together


class _Charges(NamedTuple):
    """Errors in an array [state, cell], and for each cell the halvings that resolve it."""

    errors: Array
    halvings: Array
    middles: Array


class Features:
    """The features of a problem's formulas, at one resolution. All methods are collective.

    `coarser` holds the features at an earlier resolution, whose search need not be repeated.
    """

    def __init__(
        self, discretization: Discretization, tol: float, coarser: "Features | None"
    ) -> None:
        self._discretization = discretization
        self._tol = tol
        # The range of a includes the anisotropy, by which a feature of its formula is multiplied.
        self._stretch = max(discretization.problem.terms.anisotropy)
        # No state is known yet, so these heights must be negligible for any.
        share = NEGLIGIBLE_FEATURE * tol
        negligible = {
            "potential": share * discretization.scale.least * discretization.weight.least,
            "diffusion": share * discretization.diffusion.least / self._stretch / 100,
            "weight": share * discretization.weight.least / 100,
        }
        earlier = None if coarser is None else coarser.suspects
        self.suspects: Suspects = discretization.suspects(negligible, earlier)

    def hidden_wells(self, outlook: Outlook) -> HiddenWells:
        """How far unseen features may lower any state below the outlook's energy."""
        discretization = self._discretization
        dim = discretization.domain.dim
        diffusion = discretization.diffusion.least
        weight = discretization.weight
        energy = outlook.energy
        slack = self._tol * float(discretization.scale(energy))
        # What the Gauss points nearly resolve, or what is this low, is in the outlook's own bound.
        points = 2 * outlook.element.points
        least = max(NEGLIGIBLE_FEATURE * slack, outlook.error_bound / 8)
        kinetic = outlook.wavenumber**2 * diffusion
        highest_well = max(energy * weight.least, energy * weight.most) + kinetic
        as_potential = {"potential": 1.0, "diffusion": kinetic, "weight": abs(energy)}
        exponent = (dim + 1) / 2
        norm = 0.0
        step = 0.0
        for name in self.suspects.names:
            ceiling = highest_well if name == "potential" else None
            threshold = least / self._energy_per_value(name, outlook)
            cells = self.suspects.below(
                name, threshold, math.inf if ceiling is None else ceiling, points
            )
            subdivisions = self._split(name, cells, outlook)
            found = [wells(each, ceiling, name == "diffusion") for each in subdivisions]
            integrals = np.concatenate([[], *(each.powers for each in found)]) * cells.volumes
            local = self._largest_sum(integrals, cells.middles * outlook.wavenumber)
            norm += as_potential[name] * local ** (1 / exponent) / diffusion
            if name == "potential":
                own = max((float(each.steps.max()) for each in found), default=0.0)
                step = max(discretization.comm.allgather(own)) / diffusion
        # By Hölder and Gagliardo–Nirenberg, ∫Wu² ≤ ‖W‖·K^power for a state with the wavenumber K.
        # That is the outlook's, or the one at which the well binds a state of its own.
        power = dim / exponent
        binding = min(norm ** (1 / (2 - power)), 1e30 * outlook.resolution)
        depth = norm * (outlook.wavenumber + binding) ** power * outlook.roughness.unit
        return HiddenWells(depth, step)

    def errors(self, outlook: Outlook, fields: Fields, energies: Array) -> QuadratureErrors:
        """How far the unresolved features shift the energies λ of some normalized states."""
        comm = self._discretization.comm
        slack = self._tol * float(self._discretization.scale(energies).min())
        errors = np.zeros(len(energies))
        worst: tuple[float, float, str, tuple[float, ...]] = 0.0, 0.0, "", ()
        for name in self.suspects.names:
            charges = self._charges(name, outlook, fields, energies, slack)
            errors += total(comm, charges.errors.sum(axis=1))
            by_cell = charges.errors.max(axis=0, initial=0)
            if by_cell.any():
                k = by_cell.argmax()
                own = by_cell[k], charges.halvings[k], name, tuple(charges.middles[k].tolist())
                worst = max(worst, own)
        _, halvings, name, middle = max(comm.allgather(worst))
        # A feature mixes states that lie closer together than it shifts them, and their shifts add.
        errors *= QUADRATURE_SAFETY
        mixed = np.abs(energies[:, None] - energies) <= errors[:, None] + errors
        return QuadratureErrors(comm.bcast(mixed @ errors), halvings, name, middle)

    def _charges(
        self, name: str, outlook: Outlook, fields: Fields, energies: Array, slack: float
    ) -> _Charges:
        """One coefficient's part of the errors, on this rank's cells."""
        threshold = NEGLIGIBLE_FEATURE * slack / self._energy_per_value(name, outlook)
        cells, squares = self.suspects.under(name, threshold, fields)
        errors = np.zeros((len(energies), len(cells)))
        if not self._discretization.comm.allreduce(len(cells)):
            return _Charges(errors, np.zeros(0), cells.middles)
        degree = outlook.element.degree
        parts = []
        halvings = [np.zeros(0)]
        for subdivision in self._split(name, cells, outlook):
            parts.append(defects(subdivision, 2 * degree, name == "diffusion"))
            halvings.append(subdivision.halvings)
        found = Defects(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
        # The kinetic energy of a function that falls to zero within a cell.
        confinement = self._discretization.diffusion.least / cells.sides**2
        for k, energy in enumerate(energies):
            density = squares(k, name == "diffusion")
            if found is None:
                continue
            if name == "diffusion":
                errors[k] = self._stretch * _shifts(found, density, None)
                continue
            factor = abs(energy) if name == "weight" else 1.0
            errors[k] = factor * _shifts(found, density, factor / (degree * confinement))
            if name == "potential":
                # However high a wall is, it can do no more than to empty the cell.
                peaks = density.reshape(len(cells), -1).max(axis=1)
                contrast = outlook.roughness.contrast
                errors[k] = np.fmin(errors[k], 4 * cells.dim * contrast * confinement * peaks)
        return _Charges(errors * cells.volumes, np.concatenate(halvings), cells.middles)

    def _split(self, name: str, cells: Cells, outlook: Outlook) -> Iterator[Subdivision]:
        """Subdivisions of all the cells, in batches."""
        size = max(_BATCH // cells.points**cells.dim, 1)
        usual = {
            "potential": self._discretization.diffusion.most / outlook.side**2,
            "diffusion": self._discretization.diffusion.most / self._stretch,
            "weight": self._discretization.weight.most,
        }
        limit = margins.HARD_WALL * usual[name]
        if name == "potential":
            limit += max(outlook.energy, 0) * self._discretization.weight.most
        for first in range(0, len(cells), size):
            batch = cells.chosen(slice(first, first + size))
            yield Subdivision(batch, limit, len(batch) / len(cells))

    def _energy_per_value(self, name: str, outlook: Outlook) -> float:
        """The most by which a state below the outlook's energy moves, if a coefficient gains 1."""
        least_scale = self._discretization.scale.least
        least_weight = self._discretization.weight.least
        if name == "potential":
            return 1 / least_weight
        if name == "weight":
            return max(abs(outlook.energy), least_scale) / least_weight
        height = outlook.energy - outlook.roughness.floor
        return self._stretch * max(height, least_scale) / self._discretization.diffusion.least

    def _largest_sum(self, integrals: Array, places: Array) -> float:
        """The most that any unit cube holds of some integrals at some places, over all ranks."""
        parts = self._discretization.comm.allgather((integrals, np.floor(places)))
        integrals, cubes = map(np.concatenate, zip(*parts, strict=True))
        if not len(integrals):
            return 0.0
        return float(
            np.bincount(np.unique(cubes, axis=0, return_inverse=True)[1].ravel(), integrals).max()
        )


def _shifts(found: Defects, density: Array, response: Array | None) -> Array:
    """The shift of a state by each cell's defect, over the cell's volume.

    `density` is u², or |∇u|² for the diffusion. The first order can vanish by chance, so the second
    is added: the state bends within the cell, which the elements cannot follow. For V and ρ that
    grows with the mean defect, times the `response` of the cell.
    """
    within = tuple(range(1, density.ndim))
    first = np.abs((found.signed * density).sum(axis=within))
    second = np.abs((found.unsigned * density).sum(axis=within))
    if response is not None:
        second *= np.minimum(response * found.unsigned.sum(axis=within), 1)
    return first + second + found.remainders * density.max(axis=within)
