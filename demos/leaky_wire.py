"""States on a Gmsh mesh, bound by a δ-layer on a bent wire and by a Robin wall around a hole.

The tags are those of leaky_wire.geo, from which Gmsh made leaky_wire.msh.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.pyplot import tripcolor

import fdloc
from fdloc import plots

RIM = 1
HOLE = 2
WIRE = 3


def draw_tags(axes, mesh):
    """The triangles, and the vertices that carry each tag."""
    points = mesh.coordinates.dat.data_ro_with_halos
    space = mesh.coordinates.function_space()
    axes.triplot(*points.T, space.cell_node_map().values, color="0.75", linewidth=0.4)
    for tag, name in ((RIM, "Dirichlet"), (HOLE, "Robin"), (WIRE, r"$\delta$-layer")):
        axes.plot(*points[space.boundary_nodes(tag)].T, ".", label=name)
    axes.legend(loc="lower right")
    axes.set_title("the mesh and its tags")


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

    figure, axes = plots.panels(6)
    draw_tags(axes[0], mesh)
    for each, u, value in zip(axes[1:], states.functions, states.eigenvalues, strict=True):
        peak = np.abs(u.dat.data_ro).max()
        tripcolor(u, axes=each, cmap="RdBu_r", vmin=-peak, vmax=peak, num_sample_points=3)
        each.set(title=rf"$\lambda$ = {value:.4f}", facecolor="0.6")
    for each in axes:
        each.set(aspect="equal", xlim=(-0.2, 9.2), ylim=(-0.2, 6.2), xlabel="$x$", ylabel="$y$")
    plots.save(figure, "leaky_wire.png")
    # A state on the wire falls with the wire's strength, and one at the hole does not.
    return states.eigenvalues, states.derivatives(wire_strength)


if __name__ == "__main__":
    print(*main(), sep="\n")
