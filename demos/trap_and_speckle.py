"""A condensate in a harmonic trap, written in UFL, with a laser speckle on top."""

import ufl

import fdloc


def trap(x):
    return ufl.dot(x, x)


def main(level=6):
    speckle = fdloc.potentials.speckle(
        2, level, seed=7, mean=15, correlation_length=0.3, lengths=16, origin=-8, smooth=True
    )
    state = fdloc.ground_state(fdloc.Problem(speckle + trap), delta=500, tol=1e-5, continuum=True)
    state.plot("trap_and_speckle.png")
    return state.energy


if __name__ == "__main__":
    main()
