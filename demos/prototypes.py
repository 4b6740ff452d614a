"""The paper's three prototype potentials."""

from fdloc import plots, potentials


def main(level=7):
    figure, axes = plots.panels(3)
    means = []
    for each, family in zip(
        axes, (potentials.tensorized, potentials.uniform, potentials.speckle), strict=True
    ):
        potential = family(dim=2, level=level, seed=45)
        values = potential.values / 4**level
        plots.draw(
            each, values, potential.box, r"$V \varepsilon^2$", title=family.__name__, cmap="Greys"
        )
        means.append(values.mean())
    plots.save(figure, "prototypes.png")
    return means


if __name__ == "__main__":
    main()
