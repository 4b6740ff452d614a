"""Random ranges of energies on random problems, judged by inertia counts on separate matrices.

The problems are those of `combinations`, with stronger disorder. Many are mirrored or tiled, so
that resonant states lie in different windows. Most draws forbid fdloc its own count, which would
otherwise mend whatever a sweep gets wrong.
"""

from dataclasses import replace

import combinations
import numpy as np
import odd
from combinations import Field
from dense_dynamics import unknowns

import fdloc
from fdloc.localization.routing import BY_COST, Routing

SYMMETRIES = ("none", "mirrored", "tiled", "nearly tiled", "channel")
UNCOUNTED = Routing(windows=True, modest_unknowns=0)
_CELLS = {"line": [(1500,), (4000,)], "strip": [(400, 3), (2, 600)], "square": [(56, 48), (70, 64)]}
_CELLS |= {"bar": [(150, 2, 3)], "cube": [(40, 9, 8)]}


def _symmetric(values, symmetry, period):
    if symmetry == "mirrored":
        places = [np.minimum(np.arange(n), n - 1 - np.arange(n)) for n in values.shape]
    elif "tiled" in symmetry:
        places = [np.arange(n) % period for n in values.shape]
    else:
        return values
    return values[np.ix_(*places)]


def draw(seed):
    """A draw of `combinations`, and the symmetry of its coefficients."""
    case = combinations.draw(seed)
    random = np.random.default_rng([seed, 27])
    symmetry = str(random.choice(SYMMETRIES, p=(0.3, 0.25, 0.25, 0.12, 0.08)))
    choices = _CELLS[case.shape]
    cells = choices[random.integers(len(choices))]
    dim = len(cells)
    degree, refinements = case.degree, case.refinements
    if case.shape != "line" and degree << refinements > 2 or dim == 3:
        degree, refinements = 1, 0
    period = int(random.choice([25, 60, 150, 400] if case.shape == "line" else [14, 23, 30]))
    height = random.choice([10, 50, 200] if case.shape == "line" else [100, 300, 1000])
    kind = odd.KINDS[random.integers(6)] if random.random() < 0.4 else None
    values = odd.cell_values(kind, cells, height, random) if kind else height * random.random(cells)
    values = np.where(random.random(cells) < random.choice([0, 0, 0, 0.02]), np.inf, values)
    values = _symmetric(values, symmetry, period).copy()
    if symmetry == "nearly tiled":
        values += height * 10 ** random.uniform(-12, -5) * random.random(cells)
    if symmetry == "channel":  # which carries extended states past the localized ones
        values[(slice(None), *(n // 3 for n in cells[1:])) if dim > 1 else slice(300, 700)] = 0

    def coefficient(old):
        if np.ptp(old.cells) == 0:
            return Field(np.ones(cells))
        return Field(_symmetric(2 ** random.uniform(-1, 1, cells), symmetry, period))

    potential = Field(values)
    table = case.potential.table
    if table and table.interpolation == "steps":  # whose cells were those of another box
        table = replace(table, values=random.random(cells))
    if case.potential.amplitude and symmetry == "none":
        table = table and replace(table, lengths=np.array(cells, float))
        potential = replace(case.potential, cells=values, table=table)
    walls = [each if n > 2 else "neumann" for each, n in zip(case.boundary, cells, strict=True)]
    case = replace(
        case,
        task="between",
        way=str(random.choice(["uncounted", "as a user's"], p=(0.75, 0.25))),
        count=int(random.choice([1, 5, 15, 40])),
        degree=degree,
        refinements=refinements,
        lengths=np.array(cells, float),
        boundary=tuple(walls),
        potential=potential,
        diffusion=coefficient(case.diffusion),
        weight=coefficient(case.weight),
    )
    return case, symmetry


def _some_range(case, random):
    """Two energies with some `case.count` eigenvalues between them."""
    low = case.energy_above(int(random.choice([1, 10, 60, 150])), random)
    below = case.count_below(low)
    width = low - case.floor
    while case.count_below(low + width) - below > 2 * case.count and width > 1e-6 * abs(low):
        width /= 3
    return (case.floor - 1 if below < 10 else low), low + width


def judge(case):
    """The route that fdloc took, and what is wrong with its answer, or None. A refusal raises."""
    random = np.random.default_rng([case.seed, 28])
    low, high = _some_range(case, random)
    problem = case.problem()
    keep_states = random.random() < 0.7
    states = fdloc.eigenstates(
        problem,
        between=(case.units.to_fdloc(low), case.units.to_fdloc(high)),
        keep_states=keep_states,
        tol=case.tol,
        _routing=UNCOUNTED if case.way == "uncounted" else BY_COST,
    )
    values = case.units.to_reference(states.eigenvalues)
    # However loose the tolerance, a range's values are far better, so its ends are too.
    sharp = replace(case, tol=min(case.tol, 1e-6))
    vars(sharp)["pencil"] = case.pencil
    firsts = [case.count_below(low + side * sharp.slack(low)) for side in (-1, 1)]
    stops = [case.count_below(high + side * sharp.slack(high)) for side in (-1, 1)]
    if not stops[0] - firsts[1] <= len(states) <= stops[1] - firsts[0]:
        return states.route, f"got {len(states)} states, right {stops[0] - firsts[0]}"
    if states.certified != (states.indices is not None):
        return states.route, "the ranks and the certificate do not go together"
    if states.certified and len(states):
        if not firsts[0] <= states.indices[0] <= firsts[1]:
            return states.route, f"the first rank is {states.indices[0]}, right {firsts[0]}"
        firsts = [states.indices[0]] * 2
    for k in random.permutation(len(values))[:3].tolist():
        least, most = (case.count_below(values[k] + s * case.slack(values[k])) for s in (-1, 1))
        if least > firsts[1] + k or most <= firsts[0] + k:
            return states.route, f"no eigenvalue of the rank {firsts[0] + k} is {values[k]!r}"
    return states.route, _not_orthonormal(case, problem, states) if keep_states else None


def _not_orthonormal(case, problem, states):
    """How far the first states are from orthonormal in the reference's mass matrix, if too far."""
    unit = (case.units.weight * case.units.length**problem.dim) ** 0.5
    chosen = range(min(len(states), 40))
    if not chosen:
        return None
    x = np.array([unknowns(problem, unit * states.array(k), case.potential.cells) for k in chosen])
    defect = np.abs(x @ (case.pencil[1] @ x.T) - np.eye(len(x))).max()
    return f"the states are orthonormal only to {defect:.1e}" if defect > 1e-5 else None
