"""The lowest 128 eigenvalues of uniform-2d, from the default solver and from method="slepc"."""

from harness import case
from speed import error

import fdloc

if __name__ == "__main__":
    data = case("uniform-2d")
    problem = fdloc.Problem(data["values"], data["refinements"])
    found, exact = (fdloc.eigenstates(problem, 128, method=m) for m in ("auto", "slepc"))
    print(f"largest relative difference: {error(found.eigenvalues, exact.eigenvalues):.0e}")
