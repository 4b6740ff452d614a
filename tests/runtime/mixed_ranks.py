"""A script for two ranks that round differently. It fails or hangs unless they act as one."""

import os
import platform

if SECOND := os.environ.get("PMIX_RANK", os.environ.get("PMI_RANK")) == "1":
    os.environ["OPENBLAS_CORETYPE"] = "Nehalem" if platform.machine() == "x86_64" else "ARMV8"

import numpy as np
from mpi4py import MPI
from reference import error, laplace

from fdloc import Box, Problem, eigenstates, ground_state, landscapes, potentials


def same(*arrays):
    parts = MPI.COMM_WORLD.allgather([np.asarray(array).tobytes() for array in arrays])
    assert parts[0] == parts[1]


def checked(problem, count, **options):
    states = eigenstates(problem, count, **options)
    same(states.eigenvalues, states.residuals, *map(states.array, range(count)))
    same([step.size for step in states.history])
    return states


if SECOND:  # whatever the BLAS, this rank's eigenvectors are as valid as rank 0's, but others
    eigh = np.linalg.eigh
    np.linalg.eigh = lambda a: (lambda w, v: (w, v[::-1]))(*eigh(a[::-1, ::-1]))

for cells, refinements, options in [
    ((32, 32), 2, {}),
    ((64, 64), 2, {}),  # in single precision first
    ((8, 8, 8), 1, {"certify": True}),
    ((16, 16), 1, {"method": "slepc"}),
    ((3, 3), 3, {}),  # too thin to share
]:
    states = checked(Problem(np.zeros(cells), refinements), 5, **options)
    exact = laplace([n << refinements for n in cells], [1] * len(cells), 5)
    assert error(states.eigenvalues, exact) < 1e-8
wide = checked(Problem(np.zeros((32, 32)), 1), 50)
assert error(wide.eigenvalues, laplace([64, 64], [1, 1], 50)) < 1e-8
formula = checked(Problem(lambda x: 0 * x[0], 1, domain=Box((8, 8))), 5)
assert error(formula.eigenvalues, laplace([16, 16], [1, 1], 5)) < 1e-8
for variant in ("pcg", "lopcg"):
    block = checked(Problem(np.zeros((16, 16)), 1), 3, method="block", pre_iteration=variant)
    assert error(block.eigenvalues, laplace([32, 32], [1, 1], 3)) < 1e-3

disorder = Problem(potentials.uniform(2, 7, seed=45))
assert checked(disorder, 2).eigenvalues.round(2).tolist() == [25893.35, 26323.66]
for problem in (disorder, Problem(np.zeros((16, 16))), Problem(np.zeros((3, 3)))):
    state = ground_state(problem, 10)
    same(state.energy, state.array(), [step.energy for step in state.history])
same(landscapes.wells(Problem(np.zeros((3, 8)))).positions)

values = potentials.speckle(2, 4, seed=1).values
same(Problem(np.nextafter(values, np.inf) if SECOND else values).cell_values)
print("as one")
