"""The number of eigenvalues below given energies."""

import logging
from typing import Any

import numpy as np

from fdloc.linalg.factor import Factor
from fdloc.localization.counting import local_count
from fdloc.model.problem import Problem, model_of
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array
from fdloc.runtime.parallel import one_thread
from fdloc.solvers.eigen.certify import reserve_global_count
from fdloc.solvers.review import too_high
from fdloc.systems.snapshot import Snapshot

logger = logging.getLogger(__name__)


def count_states(problem: Problem, energies: Any) -> Array:
    """The exact number of discrete eigenvalues below each energy, in an array of the same shape.

    Where the states lie apart, a count costs a few small factorizations near the wells. Elsewhere
    it costs one of the global matrix. An eigenvalue within rounding of an energy may or may not be
    counted.

    Examples
    --------
    >>> from fdloc import Problem, potentials
    >>> count_states(Problem(potentials.uniform(dim=2, level=7, seed=45)), [25000, 26000, 26500])
    array([0, 1, 3])
    """
    model, wanted = model_of(problem), checks.reals("energies", energies)
    levels, places = np.unique(wanted, return_inverse=True)
    counts, rows = np.zeros(len(levels), int), None
    if not model.unknowns:
        return counts[places].reshape(wanted.shape)
    with one_thread():
        snapshot = Snapshot(model)
        lattice, comm = snapshot.lattice, snapshot.comm
        if len(levels) and (reason := too_high(snapshot, levels[-1], 1e-8)):
            raise ValueError(reason)
        for k, energy in enumerate(levels.tolist()):
            if energy <= snapshot.scale.floor:
                continue
            # Wells that fill the box do so at all higher energies too.
            if lattice and not rows and (found := local_count(lattice, energy, comm)):
                counts[k] = found.most
            else:
                reserve_global_count(snapshot)
                rows = rows or snapshot.system.rows()
                counts[k] = Factor(snapshot.system, energy, rows).below
            logger.debug("energy %d of %d: %d states below it", k + 1, len(levels), counts[k])
    return snapshot.common(counts)[places].reshape(wanted.shape)
