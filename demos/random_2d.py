"""The paper's 2D example: the five lowest states of a fully random potential."""

from firedrake.petsc import PETSc

import fdloc


def main(level=7):
    potential = fdloc.potentials.uniform(dim=2, level=level, seed=45)
    problem = fdloc.Problem(potential, refinements=2)
    states = fdloc.eigenstates(problem, count=5)
    bounds = fdloc.eigenstates(problem, count=5, method="block")
    states.plot("random_2d.png")
    return states.eigenvalues, bounds.eigenvalues


if __name__ == "__main__":
    for k, (value, bound) in enumerate(zip(*main(), strict=True), 1):
        PETSc.Sys.Print(f"λ{k} = {value:.4f}    Algorithm 1: {bound:.4f}")
    PETSc.Sys.Print("wrote random_2d.png")
