"""The stored cases: potentials with their exact discrete answers."""

from pathlib import Path

import numpy as np

import fdloc

FOLDER = Path(__file__).parent / "cases"
LINEAR = sorted(path.stem for path in FOLDER.glob("*.npz") if path.stem != "condensate-2d")


def load(name, **options):
    """The problem of a case and its stored arrays."""
    case = dict(np.load(FOLDER / f"{name}.npz"))
    potential = fdloc.Potential(case["values"], case["lengths"])
    return fdloc.Problem(potential, int(case["refinements"]), **options), case


def error(found, exact, floor=0.0):
    """The largest relative error of the eigenvalues found, as `tol` measures it."""
    exact = np.asarray(exact)[: len(found)]
    return np.max(np.abs(found - exact) / (exact - min(floor, 0.0)))
