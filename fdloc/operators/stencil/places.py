"""A wave packet and the medium around it at the nodes of a box, for the estimate of dispersion."""

from typing import Any

import numpy as np

from fdloc.operators.stencil.grid import ONE, Grid
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.system import Places, System
from fdloc.runtime.arrays import Array, Block


def node_places(
    system: System, grid: Grid, subdomain: BoxSubdomain, u: Block, delta: float
) -> Places:
    """The `Places` of a complex function, on the system with this grid and subdomain."""
    free = system.free
    # A constant has no kinetic energy, so the row sums of A and M are ∫Vφᵢ and ∫ρφᵢ.
    stiffness_sums, mass_sums = system.apply(np.ones((1, system.size)))
    potential_sums = stiffness_sums[0, free]
    weight_sums = mass_sums[0, free]
    diffusion: Array | float = subdomain.medium.stretched_diffusion.usual
    weight: Array | float | None = subdomain.medium.weight.constant
    if subdomain.medium.diffusion.constant is None or weight is None:
        ones, diffusion_sums, weights = (
            grid.around_nodes(grid.own_means(part))[free]
            for part in (ONE, grid.diffusion, grid.weight)
        )
        diffusion = diffusion_sums / ones
        weight = weights / ones
    squares = np.einsum("ij,ij->j", u, u)[free]
    potentials = potential_sums / weight_sums + delta * squares / weight
    side = _coarsest_side(system, grid, subdomain, u)
    units = np.broadcast_to(diffusion / weight / side**2, squares.shape)
    return Places(weight_sums * squares, potentials, units)


def _coarsest_side(system: System, grid: Grid, subdomain: BoxSubdomain, u: Block) -> float:
    """The side of the cubic cells that would resolve u as well as its worst axis does."""
    sides = np.array(grid.sides)
    if sides.max() < 1.1 * sides.min():
        return float(sides.max())
    fields: Any = system.fields(u)
    values = fields.patches[0].values
    kinetic = np.zeros(system.dim)
    for axis, side in enumerate(sides):
        kinetic[axis] = np.sum(np.diff(values, axis=axis + 1) ** 2)
        if not subdomain.periodic[axis]:
            for end, natural in zip((0, -1), subdomain.natural[axis], strict=True):
                if not natural:  # then u falls to zero beyond its last unknown
                    kinetic[axis] += np.sum(values.take(end, axis + 1) ** 2)
        kinetic[axis] /= side**2
    if not kinetic.any():
        return float(sides.max())
    # Along each axis the excess grows as h^2p times the (p + 1)th power of its kinetic energy.
    degree = grid.degree
    return float(np.max(sides * (kinetic / kinetic.max()) ** ((degree + 1) / (2 * degree))))
