"""States on a Gmsh mesh, bound by a δ-layer on a bent wire and by a Robin wall around a hole.

The tags are those of leaky_wire.geo, from which Gmsh made leaky_wire.msh.
"""

from pathlib import Path

import firedrake as fd
import numpy as np

import fdloc

RIM = 1
HOLE = 2
WIRE = 3


def main(refinements=2):
    mesh = fd.Mesh(str(Path(__file__).with_name("leaky_wire.msh")))
    wire_strength = fd.Constant(4.0)

    def attraction(u, v):
        on_the_wire = wire_strength * fd.avg(u) * fd.avg(v) * fd.dS(WIRE)
        around_the_hole = 2 * u * v * fd.ds(HOLE)
        return -on_the_wire - around_the_hole

    disorder = fdloc.Potential(np.random.default_rng(0).uniform(0, 2, (18, 12)), lengths=(9, 6))
    problem = fdloc.Problem(disorder, refinements, domain=mesh, boundary=[RIM], terms=attraction)
    states = fdloc.eigenstates(problem, count=5)
    states.plot("leaky_wire.png")
    # A state on the wire falls with the wire's strength, and one at the hole does not.
    return states.eigenvalues, states.derivatives(wire_strength)


if __name__ == "__main__":
    print(*main(), sep="\n")
