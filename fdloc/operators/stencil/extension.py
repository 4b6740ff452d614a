"""Ritz pairs on a window of a box, extended by zero. This is the stencil's `Extension`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdloc.fields.grid import Patch
from fdloc.geometry.windows import Window, cut, overlaps
from fdloc.linalg import dense
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.operators.stencil.system import StencilSystem
from fdloc.operators.subdomain import MX, R, X
from fdloc.runtime.arrays import Array, Block

# These only steer how far a window grows. The residual on its new rim is measured again.
_SLOWEST_DECAY = 0.02  # per ε-cell
_UNSEEN_DECAY = 0.1  # per ε-cell, for a function that peaks at a face or vanishes before it
_FAINT = 1e-7  # of the highest density, below which a layer counts as empty
_SPARE_LAYERS = 2  # empty ones that a window keeps


@dataclass(frozen=True, eq=False)
class GridExtension:
    """x, Mx and r on a window and one layer of ε-cells around it.

    The `Extension` protocol describes what is not described here.

    Attributes
    ----------
    start, parts
        The first node of those cells, and from there x, Mx and r, of shape (pairs, *nodes).
    roots
        The square root of each node's mass over the usual one, unless all are 1. Mx and r are
        stored divided by it, and x is stored as it is.
    period, per_cell
        As in the subdomain. An extension does not hold that, as the ranks would send the whole V.
    """

    start: tuple[int, ...]
    parts: tuple[Array, ...]
    roots: Array | None
    period: tuple[int, ...]
    per_cell: int
    products: Array
    faces: Array
    rates: Array
    flux: Array

    @cached_property
    def bounds(self) -> Window:
        return Patch(self.start, self.parts[X]).nodes

    def products_with(self, other: "GridExtension", own_parts: slice, other_parts: slice) -> Array:
        block = np.zeros(())
        for here, there in overlaps(self.bounds, other.bounds, self.period):
            block = block + dense.products(
                self.rows(own_parts, here), other.rows(other_parts, there)
            )
        return block.reshape(len(self.parts[own_parts]), len(self.flux), -1, len(other.flux))

    def functions(self, pairs: Array) -> Patch:
        x = self.parts[X]
        return Patch(self.start, x if len(pairs) == len(x) else x[pairs])  # spare a copy of all

    def empty_layers(self, pairs: Array) -> Array:
        density = (self.parts[X][pairs] ** 2).sum(axis=0)
        layers = np.zeros((density.ndim, 2))
        for axis, nodes in enumerate(density.shape):
            if nodes == self.period[axis]:  # the window goes all the way around
                continue
            profile = density.swapaxes(0, axis).reshape(nodes, -1).sum(axis=1)
            first, last = np.flatnonzero(profile > _FAINT * profile.max())[[0, -1]]
            layers[axis] = np.array([first, nodes - 1 - last]) // self.per_cell - _SPARE_LAYERS
        return layers.clip(0)

    def rows(self, parts: slice, nodes: tuple[slice, ...]) -> Block:
        """Some parts of the pairs on a box of nodes, as rows that are weighted for products."""
        rows = np.array([part[:, *nodes] for part in self.parts[parts]])
        if self.roots is not None and X in range(3)[parts]:
            rows[X] *= self.roots[nodes]
        return rows.reshape(len(rows) * len(self.flux), -1)


def extend(subdomain: BoxSubdomain, functions: Patch, values: Array) -> GridExtension:
    """Extend Ritz pairs by zero. One more layer of ε-cells holds all that A and M make of them."""
    around = subdomain.on(subdomain.window, 1)
    parts, roots, products = _parts(around, functions, values)
    faces = _face_norms(subdomain, around, parts[R])
    # On the rim, r is ∫a(∂x/∂n)φ. For nodes h apart, its squared norm is ∫(a∂x/∂n)²/(ρh).
    rim_squares = (faces**2).sum(axis=(1, 2))
    node_distance = max(subdomain.kinetic_spacing) / subdomain.per_cell
    flux = rim_squares * node_distance / _least_kinetic(around)
    return GridExtension(
        start=around.first_node,
        parts=parts,
        roots=roots,
        period=subdomain.period,
        per_cell=subdomain.per_cell,
        products=products,
        faces=faces,
        rates=_decay_rates(parts[X], subdomain.per_cell),
        flux=flux,
    )


def _parts(
    around: BoxSubdomain, functions: Patch, values: Array
) -> tuple[tuple[Array, ...], Array | None, Array]:
    """The `parts`, `roots` and `products` of functions that vanish next to a subdomain's rim."""
    system = StencilSystem(around)
    layout = system.layout
    rows = np.zeros((3, len(values), system.size))
    on_nodes = rows.reshape(3, -1, *layout.shape)[:, *layout.interior]  # a view of the rows
    for here, there in overlaps(around.nodes, functions.nodes, around.period):
        on_nodes[X][:, *here] = functions.values[:, *there]
    system.apply(rows[X], (rows[R], rows[MX]))
    rows[R] -= values[:, None] * rows[MX]
    x = on_nodes[X].copy()
    roots = None
    if system.lumped_mass.ndim:
        roots = np.sqrt(system.lumped_mass / around.node_mass)
        rows[X] *= roots
        rows[MX:] /= roots
        roots = layout.view(roots)[layout.interior][0].copy()
    flat = rows.reshape(-1, system.size)
    products = dense.products(flat, flat).reshape(3, -1, 3, len(values))
    return (x, on_nodes[MX].copy(), on_nodes[R].copy()), roots, products


def _face_norms(subdomain: BoxSubdomain, around: BoxSubdomain, residuals: Array) -> Array:
    """The norms on each face of a subdomain's rim, of residuals on the nodes `around` it."""
    count = len(residuals)
    period = subdomain.period
    norms = np.zeros((count, subdomain.box.dim, 2))
    for axis, (own, outer) in enumerate(zip(subdomain.nodes, around.nodes, strict=True)):
        if subdomain.periodic[axis]:
            continue
        for side, node in enumerate((own.start - 1, own.stop)):
            index = node - outer.start
            if period[axis]:
                index %= period[axis]
            if 0 <= index < len(outer):  # or else the box ends here
                face = residuals.swapaxes(1, axis + 1)[:, index].reshape(count, -1)
                norms[:, axis, side] = np.linalg.norm(face, axis=1)
    return norms / subdomain.node_mass**0.5


def _decay_rates(x: Array, per_cell: int) -> Array:
    """How fast, per ε-cell, the functions fall from their peaks towards each face."""
    rates = np.full((len(x), x.ndim - 1, 2), _UNSEEN_DECAY)
    axes = range(x.ndim)
    for axis in axes[1:]:
        layer_masses = np.einsum(x, axes, x, axes, [0, axis])
        for k, masses in enumerate(layer_masses):
            for side, profile in enumerate((masses[::-1], masses)):
                peak = profile.argmax()
                # The rim forces a function to zero, so its decay is read one cell inside.
                near_rim = max(len(profile) - 2 * per_cell - 1, 0)
                if near_rim > peak and profile[near_rim] > 0:
                    fall = (math.log(profile[peak]) - math.log(profile[near_rim])) / 2
                    rate = fall * per_cell / (near_rim - peak)
                    rates[k, axis - 1, side] = max(rate, _SLOWEST_DECAY)
    return rates


def _least_kinetic(subdomain: BoxSubdomain) -> float:
    """A lower bound for a/ρ on a subdomain."""
    medium = subdomain.medium
    if medium.kinetic.least == medium.kinetic.most:
        return medium.kinetic.least
    diffusion = cut(medium.diffusion.lower, subdomain.window).min()
    return float(diffusion / cut(medium.weight.upper, subdomain.window).max())
