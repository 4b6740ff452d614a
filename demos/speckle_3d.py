"""The paper's 3D example: Algorithm 1's ground state in a speckle, beside the converged one."""

import fdloc
from fdloc import plots


def main(level=5):
    potential = fdloc.potentials.speckle(3, level, seed=1281)
    problem = fdloc.Problem(potential, refinements=1)
    exact, block = (fdloc.eigenstates(problem, method=method) for method in ("auto", "block"))

    figure, axes = plots.panels(3)
    z = exact.centres[0, 2]
    section = potential.values[:, :, int(z * 2**level)]
    plots.draw(
        axes[0],
        section,
        fdloc.Box(section.shape),
        "$V$",
        title=f"potential at $z$ = {z:.2f}",
        cmap="Greys",
    )
    for each, name, states in zip(
        axes[1:], ("reference", "Algorithm 1"), (exact, block), strict=True
    ):
        title = rf"{name}: $\lambda_1$ = {states.eigenvalues[0]:.2f}"
        plots.draw(each, states.array(0), problem.box, "$u_1$", title=title)
    plots.save(figure, "speckle_3d.png")
    return exact.eigenvalues[0], block.eigenvalues[0]


if __name__ == "__main__":
    main()
