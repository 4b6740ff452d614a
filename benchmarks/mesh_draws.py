"""Solve random problems on meshes, and check them by inertia on the globally assembled matrices.

Usage: python benchmarks/mesh_draws.py [DRAWS [FIRST_SEED [CELL]]]

The draws mix all five kinds of cell with holes, grading, tags, hard walls, a and ρ, degrees, odd
units and offsets. tests/odd_meshes.py makes them. The exit status is 1 if any is wrong.
"""

import sys
from collections import Counter

import harness


def main(draws=501, first=0, cell=None):
    import odd_meshes

    tally = Counter()
    for seed in range(int(first), int(first) + int(draws)):
        try:
            features, route, faults = odd_meshes.check(seed, cell=cell)
        except Exception as error:
            features = ["?"]
            route = f"error: {error!r}"
            # Moving the vertices at random can leave a quadrilateral that is not convex.
            faults = [] if "cannot refine this mesh" in str(error) else ["no result"]
        print(seed, route, *features, *(f"WRONG: {fault}" for fault in faults), flush=True)
        tally[features[0], "draws"] += 1
        tally[features[0], "windows"] += route == "windows"
        tally[features[0], "wrong"] += bool(faults)
    harness.header("cells", "draws", "on windows", "wrong")
    for name in sorted({name for name, _ in tally}):
        harness.row(name, *(tally[name, column] for column in ("draws", "windows", "wrong")))
    return any(count for (_, column), count in tally.items() if column == "wrong")


if __name__ == "__main__":
    arguments = sys.argv[1:]
    del sys.argv[1:]  # or PETSc would take them
    sys.exit(main(*arguments))
