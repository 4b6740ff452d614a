"""The growth of a solution along a line, by the transfer matrices of its cells."""

import math

import numpy as np

from fdloc.linalg.chain import shoot
from fdloc.operators.stencil.line import stretches
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array


def growth(line: BoxSubdomain, energies: Array, marks: Array) -> Array:
    """The logarithm of a solution's size after some numbers of fine cells, for each energy.

    The last of the ascending `marks` is the line's end. Hard walls give +inf.
    """
    solutions = np.zeros((len(energies), 3))
    solutions[:, 1] = 1
    noted = []
    first = 0
    for stretch in stretches(line, line.window[0]):
        if stretch.walls is not None and stretch.walls.any():
            return np.full((len(energies), len(marks)), np.inf)
        done = 0
        for mark in marks[(marks > first) & (marks <= first + stretch.cells)].tolist():
            shoot(stretch, range(done, mark - first), energies, solutions)
            noted.append(solutions.copy())
            done = mark - first
        shoot(stretch, range(done, stretch.cells), energies, solutions)
        first += stretch.cells
    values, fluxes, powers = np.transpose(noted).copy()  # so each row is summed alike, alone or not
    # With the usual ratio of the flux to the value, a wave's size does not swing with its phase.
    with np.errstate(divide="ignore"):
        ratios = np.median(np.abs(fluxes / values), axis=1, keepdims=True)
    ratios[(ratios == 0) | np.isinf(ratios)] = 1
    return np.log(np.hypot(ratios * values, fluxes)) + math.log(2) * powers
