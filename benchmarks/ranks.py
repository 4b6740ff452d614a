"""Two MPI ranks against one, and the memory of a long ensemble."""

import tempfile
from pathlib import Path

import psutil
import scale
import speed
from harness import header, isolated, row, timed, warm_up


def run_case(name):
    return speed.run_fdloc(name, 5, repeats=9 if "2d" in name or "level5" in name else 3)


def run_ensemble(draws, level):
    from mpi4py import MPI

    import fdloc

    warm_up(2)
    resident = {}

    def potential(seed):
        resident[seed] = psutil.Process().memory_info().rss / 1e6
        return fdloc.potentials.uniform(2, level, seed=seed)

    run = fdloc.ensemble
    with tempfile.TemporaryDirectory() as folder:
        path = MPI.COMM_WORLD.bcast(Path(folder, "draws.csv"))
        seconds = timed(lambda: run(potential, draws, path))[1]
    return {"seconds": seconds, "mb": [resident.get(seed) for seed in (draws // 10, draws - 1)]}


def main():
    header("case", "1 rank", "2 ranks", "speed-up")
    large = ("uniform-2d-level9", "speckle-3d-level5", "speckle-3d-level6")
    for name, *call in [
        *((name, run_case, name) for name in large),
        ("uniform, 2D, level 12", scale.run, 2, 12, 2),
        ("uniform, 3D, level 7", scale.run, 3, 7, 1),
        ("ensemble of 60, level 7", run_ensemble, 60, 7),
    ]:
        one, two = (isolated(*call, ranks=ranks)["seconds"] for ranks in (1, 2))
        row(name, f"{one:.3g} s", f"{two:.3g} s", f"{one / two:.2f}×")
    early, late = isolated(run_ensemble, 1000, 5)["mb"]
    print(f"\nAn ensemble holds {early:.0f} MB at draw 100 and {late:.0f} MB at draw 1,000.")


if __name__ == "__main__":
    main()
