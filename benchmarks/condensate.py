"""Ground states to 1e-8, against the paper's iteration with CHOLMOD to an energy error of 1e-6.

Only the baseline's factorizations and solves are timed, and it is stopped after a minute of them.
"""

from harness import case, header, isolated, row, timed, warm_up

LONGEST = 60
DATA = case("condensate-2d")


def run_fdloc(delta):
    import fdloc

    warm_up(2)
    state, seconds = timed(
        lambda: fdloc.ground_state(fdloc.Problem(DATA["values"], DATA["refinements"]), delta), 3
    )
    return {"energy": state.energy, "seconds": seconds}


def run_baseline(delta, exact):
    import peers

    for steps, (energy, seconds) in enumerate(
        peers.inverse_iteration(DATA["values"], DATA["refinements"], delta)
    ):
        if (done := energy / exact - 1 < 1e-6) or seconds > LONGEST:
            return {"done": bool(done), "seconds": seconds, "steps": steps}


def main():
    header("δ", "fdloc", "error", "paper's iteration", "speed-up")
    for delta, exact in zip(DATA["deltas"].tolist(), DATA["energies"].tolist(), strict=True):
        ours, theirs = isolated(run_fdloc, delta), isolated(run_baseline, delta, exact)
        bound = "" if theirs["done"] else "> "
        row(
            f"{delta:g}",
            f"{ours['seconds']:.2g} s",
            f"{abs(ours['energy'] / exact - 1):.0e}",
            f"{bound}{theirs['seconds']:.3g} s, {theirs['steps']} steps",
            f"{bound}{theirs['seconds'] / ours['seconds']:.0f}×",
        )


if __name__ == "__main__":
    main()
