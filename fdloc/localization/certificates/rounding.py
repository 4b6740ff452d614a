"""What rounding can do to a local count. `linalg/counts.py` has the reasoning."""

import numpy as np

from fdloc.linalg.counts import ENTRY_ROUNDING
from fdloc.operators.stencil.element import interval
from fdloc.operators.stencil.subdomain import BoxSubdomain


def local_rounding(subdomain: BoxSubdomain, energy: float) -> float:
    """How far rounding in the matrices of a local count can move an eigenvalue near an energy.

    The local count subtracts energy·ρ from V before it assembles, so a high V adds nothing here.
    """
    stiffness, mass = interval(subdomain.element.degree)
    per_axis = 2 * float((np.abs(stiffness).sum(axis=1) / mass.diagonal()).max())
    curvature = per_axis * sum(side**-2 for side in subdomain.fine_kinetic_spacing)
    return ENTRY_ROUNDING * (subdomain.medium.kinetic.most * curvature + abs(energy))
