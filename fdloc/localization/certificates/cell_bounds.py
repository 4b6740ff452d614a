"""Steps 1 and 2 of the local count: a lower bound for the energy form that is a sum over cells.

Let n be the norms of a function u on the ε-cells, and φ any positive function on the cells.

1. The face between two cells c and o carries a share T of ∫a|∇u|², and T ≥ k(n_c − n_o)². The
   face's *conductance* k is the lesser a of the two cells over the squared side. At a Dirichlet
   wall T ≥ `margins.WALL_COST`·k·n_c², and at a Neumann wall T ≥ 0.
2. T ≥ k(1 − φ_o/φ_c)n_c² + k(1 − φ_c/φ_o)n_o². Call k(1 − φ_o/φ_c) the *outflow* from c to o.

So a cell contributes at least n² times the sum of its outflows and its least V − τρ. That sum is
(H_τφ)/φ, for the finite-difference operator H_τ of the screening.
"""

import numpy as np

from fdloc import margins
from fdloc.geometry.windows import Window
from fdloc.localization.screening.envelope import diffusion_around
from fdloc.operators.stencil.subdomain import BoxSubdomain, Face
from fdloc.runtime.arrays import Array


def conductance(diffusion: Array, diffusion_beside: Array, side: float) -> Array:
    """The k of step 1 for faces between cells with these lower bounds for a."""
    return np.asarray(np.minimum(diffusion, diffusion_beside) / side**2)


def outflow(subdomain: BoxSubdomain, ratios: Array, own: Array, beside: Array, axis: int) -> Array:
    """The outflow of step 2 from some cells to their neighbours along an axis.

    Both are given by their coordinates, as rows. `ratios` are the values of φ_o/φ_c.
    """
    diffusion = subdomain.medium.diffusion.lower
    here = diffusion[*(own % subdomain.shape).T]
    there = diffusion[*(beside % subdomain.shape).T]
    return conductance(here, there, subdomain.kinetic_spacing[axis]) * (1 - ratios)


def failing_cells(subdomain: BoxSubdomain, phi: Array, energy: float, tile: Window) -> Array:
    """The cells of a tile on which H_τφ is not clearly positive, by flat numbers within the tile.

    `phi` has the values on the tile and on one layer of cells around it.
    The test is made in double precision, so the proof needs nothing of the sweeps but φ > 0.
    """
    padded_phi = phi.astype(float)
    part = subdomain.on(tile)
    constant = subdomain.medium.diffusion.constant
    if constant is None:
        padded_diffusion = diffusion_around(part)
    else:
        padded_diffusion = np.broadcast_to(constant, padded_phi.shape)
    inner = (slice(1, -1),) * padded_phi.ndim

    # H_τφ = diagonal·φ − neighbours.
    diagonal = subdomain.medium.excess(tile, energy)
    neighbours = np.zeros(part.shape)
    for axis, side in enumerate(subdomain.kinetic_spacing):
        # Bring this axis to the front, and keep the padding along it alone.
        along = (*inner[:axis], slice(None), *inner[axis + 1 :])
        line = padded_phi[along].swapaxes(0, axis)
        diffusion = padded_diffusion[along].swapaxes(0, axis)
        k = conductance(diffusion[:-1], diffusion[1:], side)
        for end, face in zip((0, -1), part.faces[axis], strict=True):
            if face is Face.WALL:
                line[end] = 0
                k[end] *= margins.WALL_COST
            elif face is Face.NATURAL:
                k[end] = 0
        neighbours += (k[:-1] * line[:-2] + k[1:] * line[2:]).swapaxes(0, axis)
        diagonal += (k[:-1] + k[1:]).swapaxes(0, axis)
    passes = diagonal * padded_phi[inner] > (1 + margins.ENVELOPE_SLACK) * neighbours
    return np.flatnonzero(~passes)  # which includes any NaN
