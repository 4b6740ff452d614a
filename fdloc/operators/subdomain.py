"""What the window driver and its occupants see of a problem: the problem on a window.

A *window* is a box of ε-cells. The functions of its *subdomain* vanish on the window's *rim*, the
nodes where the window ends and the domain goes on. Extended by zero, they are functions of the
whole discrete problem, so their Ritz values are upper bounds for its eigenvalues.

A discretization offers windows by meeting the protocols here. `stencil/windows.py` does for a box,
and `mesh_windows/` for a mesh. There the cells that windows count are those of a raster over
the mesh, and a window holds the mesh's ε-cells that meet it.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from fdloc.fields.grid import Mix, units
from fdloc.fields.protocol import Fields
from fdloc.geometry.windows import Directory, Window
from fdloc.operators.system import System
from fdloc.runtime.arrays import Array, Block

_TAIL = 0.1  # over the root of the number of states: a smaller weight in a state is only a tail

LocalFunctions: TypeAlias = Any
"""Functions that vanish outside a window, in the discretization's own form. Solvers only pass them
on. On a box they are a `Patch`."""

X, MX, R = range(3)
"""The parts of a Ritz pair (θ, x): the function x, its image Mx, and the residual r = Ax − θMx."""


class SubdomainSystem(System, Protocol):
    """The operators on a subdomain, held by one rank."""

    def patch(self, x: Block) -> LocalFunctions:
        """The functions with these coefficients."""

    def vectors(self, fields: Any, least: float = 0.0) -> Block:
        """Cut functions to the subdomain, and drop those whose L² norm there is below `least`."""


class Extension(Protocol):
    """Ritz pairs of a subdomain, extended by zero. Their Mx and r reach onto the rim.

    Inner products weigh x with the root of each node's mass over `Subdomain.node_mass`, and Mx and
    r with the inverse. So (x, Mx) is the L² product, and (r, r) over `node_mass` is the squared
    norm of a residual. An extension can be pickled, as the ranks exchange them.
    """

    @property
    def bounds(self) -> Window:
        """A box around the window and its rim, in the units of `Subdomain.bounds`."""

    @property
    def products(self) -> Array:
        """The inner products among x, Mx and r, of shape (3, pairs, 3, pairs)."""

    @property
    def faces(self) -> Array:
        """The norm of each residual on each face of the rim, of shape (pairs, axes, 2)."""

    @property
    def rates(self) -> Array:
        """How fast, per ε-cell, each function decays towards each face. Shaped like `faces`."""

    @property
    def flux(self) -> Array:
        """∫a(∂x/∂n)² over the rim for each function, estimated on the high side."""

    def products_with(self, other: Self, own_parts: slice, other_parts: slice) -> Array:
        """The inner products of some parts with another extension's, shaped like `products`."""

    def functions(self, pairs: Array) -> LocalFunctions:
        """The functions x of some pairs, whose numbers must ascend."""

    def empty_layers(self, pairs: Array) -> Array:
        """The layers of ε-cells at each face on which some pairs all but vanish: (axes, 2)."""


class Resident(NamedTuple):
    """A window, the functions that live on it, and those of other windows that reach into it."""

    window: Window
    own: Fields
    others: Fields


class Subdomain(Protocol):
    """The problem on a window, which may be the whole domain."""

    @property
    def window(self) -> Window:
        """The ε-cells of the subdomain."""

    @property
    def dim(self) -> int:
        """The number of axes."""

    @property
    def width(self) -> float:
        """The length of the window's longest side."""

    @property
    def unknowns(self) -> int:
        """The number of unknowns on the window, with any that hard walls take away."""

    @property
    def unknowns_per_cell(self) -> float:
        """The usual number of unknowns for an ε-cell, for estimates of cost."""

    @property
    def node_mass(self) -> float:
        """The usual ∫ρφ of a basis function φ in the whole domain."""

    @property
    def has_equal_masses(self) -> bool:
        """Whether every system of the domain has `node_mass` as the lumped mass of all entries."""

    @property
    def cell_period(self) -> tuple[int, ...]:
        """The number of ε-cells after which each axis repeats, or 0 if it does not."""

    @property
    def bounds(self) -> Window:
        """A box of integers around the unknowns. Functions whose bounds do not meet are apart."""

    @property
    def period(self) -> tuple[int, ...]:
        """What `cell_period` is in the units of `bounds`."""

    @property
    def floor(self) -> float:
        """A lower bound for V/ρ in the whole domain, and so for every eigenvalue."""

    @property
    def as_box(self) -> Any:
        """The `BoxSubdomain` with bounds for the coefficients on each ε-cell.

        The screening by the envelope works on it.
        """

    @property
    def is_box(self) -> bool:
        """Whether `as_box` is the discrete problem itself, and not only a raster over it.

        The filter, the local counts and the window of a wave packet need that.
        """

    @property
    def has_boundary_wells(self) -> bool:
        """Whether the screening takes stretches of the boundary for wells, which must be cut."""

    def load(self, window: Window) -> float:
        """The work on a window in usual ε-cells. That is its volume, unless a mesh is graded."""

    def on(self, window: Window, padding: int = 0) -> Self:
        """The problem on another window, widened by `padding` cells and fitted to the domain."""

    def system(self) -> SubdomainSystem:
        """Set up the operators on the window, for this rank alone."""

    def height(self, energy: float) -> float:
        """How far an energy lies above the bottom of V/ρ. Safety margins are shares of that."""

    def tighten(self, energy: float) -> bool:
        """Draw the screening's bounds closer below an energy. True if any moved. Collective.

        The windows must then be found anew, as a raster may have got smaller cells.
        """

    def decay_across(self, axis: int, energy: float) -> Array:
        """A cautious guess at the logarithm by which a state falls in each layer of the window."""

    def extend(self, functions: LocalFunctions, values: Array) -> Extension:
        """Extend the Ritz pairs of this subdomain by zero, and apply the global A and M to them."""

    def fields(self, patches: Iterable[LocalFunctions], mixes: Iterable[Mix]) -> Fields:
        """Functions on the whole domain, as combinations of local ones numbered in order."""

    def replicated(self, fields: Any) -> Fields:
        """Functions in a form that each rank can cut to its windows alone. Collective."""

    def windows_under(self, fields: Any) -> list[Window]:
        """The windows from whose extensions some functions of this resolution were combined."""

    def residents(self, fields: Any) -> list[Resident]:
        """Take apart states that were combined from windows, perhaps at another resolution."""


def residents_of(whole: Subdomain, fields: Any) -> list[Resident]:
    """Take apart states that are `mixes` of the functions on the `patches` of some windows.

    The states must have the resolution of the subdomain.
    """
    ends = [0, *itertools.accumulate(len(patch.values) for patch in fields.patches)]
    # Tails that other windows add to a state are no states of their own.
    is_state = np.zeros(ends[-1], bool)
    for mix in fields.mixes:
        is_state[mix.numbers[np.abs(mix.weights) > _TAIL / math.sqrt(len(fields))]] = True
    windows = []
    states = []
    pairs = zip(whole.windows_under(fields), itertools.pairwise(ends), strict=True)
    for window, (first, stop) in pairs:
        if is_state[first:stop].any():
            windows.append(window)
            states.append(units(first + np.flatnonzero(is_state[first:stop])))
    directory = Directory([whole.on(window, 1).bounds for window in windows], whole.period)
    residents = []
    for k, window in enumerate(windows):
        near = directory.meeting(whole.on(window).bounds)
        own = whole.fields(fields.patches, states[k])
        others = whole.fields(fields.patches, [mix for j in near if j != k for mix in states[j]])
        residents.append(Resident(window, own, others))
    return residents
