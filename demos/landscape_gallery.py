"""The five lowest states beside the landscapes that are meant to predict them."""

import numpy as np

import fdloc
from fdloc import landscapes, plots


def main(level=7):
    problem = fdloc.Problem(fdloc.potentials.uniform(2, level, seed=45), refinements=2)
    states = fdloc.eigenstates(problem, 5)
    figure, axes = plots.panels(6)
    plots.draw(
        axes[0],
        sum(states.array(k) for k in range(5)),
        problem.box,
        r"$u_1 + \dots + u_5$",
        title="states",
    )
    pictures = [
        ("landscape", r"$\psi$", fdloc.landscape(problem)),
        ("five inverse iterations", r"$(A^{-1}M)^5 \, 1$", fdloc.landscape(problem, power=5)),
        ("$m$ = 1, $p$ = 50", "$f_{R,p}$", landscapes.randomized(problem, 50, vectors=1)),
        ("$m$ = 3, $p$ = 100", "$f_{R,p}$", landscapes.randomized(problem, 100, vectors=3)),
        (
            r"$I - A/\|A\|$, $m$ = 3, $p$ = 1000",
            "$f_{R,p}$",
            landscapes.randomized(problem, 1000, inverse=False),
        ),
    ]
    for each, (title, label, function) in zip(axes[1:], pictures, strict=True):
        values = problem.array(function)[1:-1, 1:-1]
        plots.draw(each, values, problem.box, label, title=title, vmin=np.percentile(values, 10))
        each.scatter(*states.centres.T, 150, "none", edgecolors="cyan")
    plots.save(figure, "landscape_gallery.png")
    return landscapes.wells(problem).estimates[0] / states.eigenvalues[0]


if __name__ == "__main__":
    main()
