"""Odd problems on meshes from a seed, and inertia counts on their globally assembled matrices."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import odd
import oracle
import scipy.sparse as sp
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from scipy.spatial import Delaunay

import fdloc
from fdloc.localization.routing import Routing

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
WINDOWS = Routing(windows=True, modest_unknowns=0)  # no unasked count may mend a missed state
OUTER = 1  # the tag of the outer boundary
HOLES = 2


def mesh_of(points, cells, tag=None, comm=MPI.COMM_WORLD):
    """The mesh of some cells. `tag` gives the tag of a boundary facet from its middle."""
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(-1, cells.shape[-1])
    plex = plex_from_cell_list(points.shape[1], cells, points[used], comm)
    if tag is not None:
        plex.createLabel("Face Sets")
        plex.markBoundaryFaces("outline")
        if plex.getStratumSize("outline", 1):
            for facet in plex.getStratumIS("outline", 1).indices:
                first = plex.getDepthStratum(0)[0]
                middle = points[used[plex.getCone(facet) - first]].mean(axis=0)
                plex.setLabelValue("Face Sets", facet, tag(middle))
        plex.removeLabel("outline")
    return fd.Mesh(plex, comm=comm)


def lattice(shape, random, jitter):
    """The nodes of a grid of unit cells, of which the inner ones are moved at random."""
    points = np.indices(np.add(shape, 1)).reshape(len(shape), -1).T.astype(float)
    inner = (points > 0) & (points < shape)
    return points + inner * random.uniform(-jitter, jitter, points.shape)


def graded(points, lengths, strength):
    """Points of a box, drawn towards its middle. A `strength` below 1 keeps their order."""
    return points + strength * np.sin(2 * np.pi * points / lengths) * lengths / (2 * np.pi)


def triangles(points):
    """Delaunay's triangles, without the slivers that rounding leaves along a straight side."""
    cells = Delaunay(points).simplices
    areas = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return cells[areas > 1e-6 * np.median(areas)]


def quadrilaterals(shape):
    """The cells of a `lattice`, with their corners in counterclockwise order."""
    nodes = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
    corners = nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def without_holes(points, cells, centres, radius):
    """The cells whose middles lie outside some disks."""
    middles = points[cells].mean(axis=1)
    kept = np.ones(len(cells), bool)
    for centre in centres:
        kept &= np.linalg.norm(middles - centre, axis=1) > radius
    return cells[kept]


def odd_mesh(cell, random, unit, origin, comm):
    """A mesh of cells of about the side `unit`, its shape in such cells, and its features."""
    shape = {"interval": (500,), "tetrahedron": (90, 2, 2), "hexahedron": (120, 2, 3)}.get(cell)
    shape = np.array(shape or [(44, 44), (150, 12)][random.integers(2)])
    jitter = random.choice([0, 0.3 if len(shape) < 3 else 0.15])
    strength = random.choice([0, 0, 0.7])
    features = ["jittered"] * bool(jitter) + ["graded"] * bool(strength)
    if len(shape) == 2:
        points = lattice(shape, random, jitter)
        cells = triangles(points) if cell == "triangle" else quadrilaterals(shape)
        if random.random() < 0.5:
            centres = random.integers(4, shape - 3, (1, 2)) + 0.5
            cells = without_holes(points, cells, centres, 2.6)
            features.append("hole")
        points = origin + unit * graded(points, shape, strength)

        def tag(middle):
            place = (middle - origin) / unit
            return OUTER if np.minimum(place, shape - place).min() < 1e-3 else HOLES

        return mesh_of(points, cells, tag, comm), shape, features
    if len(shape) == 1:
        mesh = fd.IntervalMesh(shape[0], float(shape[0]), comm=comm)
    else:
        mesh = fd.BoxMesh(*shape, *map(float, shape), hexahedral=cell == "hexahedron", comm=comm)
    points = mesh.coordinates.dat.data.reshape(-1, len(shape))
    # The shift depends on the place alone, so that it does not depend on the ranks.
    inner = (points > 0.5) & (points < shape - 0.5)
    points += inner * jitter * np.sin(points @ random.uniform(1, 9, (len(shape),) * 2))
    points[:] = origin + unit * graded(points, shape, strength)
    return mesh, shape, features


def waves(numbers, dim):
    """A quasi-periodic formula. Its numbers are constants, so that all draws share one kernel."""
    height, offset, *rest = map(fd.Constant, numbers)

    def formula(x):
        parts = np.reshape(np.array(rest, object), (dim, 3))
        cosines = (
            fd.cos(first * (x[a] - start)) + fd.cos(second * (x[a] - start) + 1)
            for a, (first, second, start) in enumerate(parts)
        )
        return offset + height * sum(cosines)

    return formula


class Draw(NamedTuple):
    features: list[str]
    task: str
    problem: fdloc.Problem
    energy_unit: float
    random: Any


def draw(seed, cell=None, kinds=("cells", "cells", "function", "formula"), comm=MPI.COMM_WORLD):
    """A problem with a random mesh, coefficients, boundary, units and zero of energy."""
    random = np.random.default_rng(seed)
    cell = cell or random.choice(CELLS, p=[0.2, 0.35, 0.25, 0.1, 0.1]).item()
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    unit, stiffness, density = 10.0 ** random.uniform(-9, 9, 3)
    task = random.choice(["lowest", "below", "condensate"], p=[0.6, 0.25, 0.15]).item()
    if task == "condensate":  # which takes no weight
        density = 1.0
    origin = unit * random.uniform(-100, 100, dim)
    mesh, shape, features = odd_mesh(cell, random, unit, origin, comm)
    energy = stiffness / unit**2

    def on_cells(values):
        return fdloc.Potential(values, unit * shape, origin)

    a = np.full((1,) * dim, stiffness)
    rho = np.full((1,) * dim, density)
    kind = random.choice(kinds).item()
    if random.random() < 0.3:
        a = stiffness * random.uniform(0.7, 1.5, shape)
        features.append("a")
    if kind == "cells" and task != "condensate" and random.random() < 0.3:
        rho = density * random.uniform(0.8, 1.3, shape)
        features.append("ρ")
    offset = random.choice([0, -30, 200]) * energy / density
    height = random.uniform(8, 40) * (2 if dim == 3 else 1) * energy
    if dim == 1 and seed % 3 == 0:  # a line localizes in weak disorder too
        height /= 10
    if kind == "cells":
        kind = random.choice(odd.KINDS[:4]).item()
        cells = shape
        if rho.size == 1:  # cells that are not those of the mesh
            cells = np.ceil(shape * random.choice([1, 0.7, 1.3])).astype(int)
        values = energy * odd.cell_values(kind, tuple(cells), height / energy, random)
        values = values + offset * rho
        if random.random() < 0.25:
            values[random.random(values.shape) < 0.03] = np.inf
            features.append("walls")
        potential = on_cells(values)
    elif kind == "function":
        space = fd.FunctionSpace(mesh, "DG", 0)
        middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        places = middles.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.reshape(-1, dim)
        noise = (1e3 * np.sin((places - origin) / unit @ random.uniform(1, 9, dim))) % 1
        potential = fd.Function(space)
        potential.dat.data[:] = 2 * height * noise + offset * density
    else:
        wavenumbers = random.uniform(0.3, 1.1, (dim, 2)) / unit
        numbers = [height / 8, offset * density, *np.c_[wavenumbers, origin].ravel()]
        potential = waves(numbers, dim)
    boundary = ["dirichlet", "neumann", 1][random.integers(3)]
    degree = 2 if cell in CELLS[:2] and kind in odd.KINDS and random.random() < 0.3 else 1
    refinements = int(random.integers(3 if dim < 3 and degree == 1 else 2))
    features = [cell, kind, *features, f"{boundary=}", f"{degree=}", f"{refinements=}"]
    problem = fdloc.Problem(
        potential,
        refinements,
        degree=degree,
        domain=mesh,
        boundary=boundary,
        diffusion=on_cells(a),
        weight=on_cells(rho),
    )
    return Draw(features, task, problem, energy / density, random)


def matrices(problem):
    """A and M on the global fine mesh, without the Dirichlet nodes, for a problem on one rank."""
    free = np.ones(problem.space.dim(), bool)
    for condition in problem.bcs:
        free[condition.nodes] = False
    result = []
    for form in problem.stiffness, problem.mass:
        starts, columns, entries = fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()
        result.append(sp.csr_array((entries, columns, starts))[free][:, free])
    return result


def counter(problem):
    """The function that counts the eigenvalues below an energy."""
    A, M = matrices(problem)
    return lambda energy: int(np.sum(oracle.factor(A - energy * M).U.diagonal() < 0))


def misplaced(count_below, values, slack):
    """The ranks of the values that lie further than `slack` from the eigenvalues of those ranks."""
    return [
        k
        for k, (value, own) in enumerate(zip(values, slack, strict=True))
        if not count_below(value - own) <= k < count_below(value + own)
    ]


def check(seed, **options):
    """Solve a draw. Returns its features, the route taken, and what is wrong, if anything."""
    features, task, problem, energy_unit, random = draw(seed, **options, comm=MPI.COMM_SELF)
    count = int(random.choice([1, 2, 5, 8, 24], p=[0.2, 0.3, 0.3, 0.15, 0.05]))
    states = fdloc.eigenstates(problem, count, _routing=WINDOWS)
    values = states.eigenvalues
    count_below = counter(problem)
    slack = 3e-8 * (np.abs(values) + 50 * energy_unit)
    faults = [f"value {k}" for k in misplaced(count_below, values, slack)]
    if task == "below":
        energy = values[-1] + 0.02 * energy_unit * random.random() + slack[-1]
        states = fdloc.eigenstates(problem, below=energy, _routing=WINDOWS)
        found = states.eigenvalues
        if len(found) != count_below(energy) or (abs(found[:count] - values) > slack).any():
            faults.append("below")
    elif task == "condensate":
        delta = energy_unit * problem.domain.coarse_mesh.volumes.mean()
        states = fdloc.ground_state(problem, delta, _routing=WINDOWS)
        whole = fdloc.ground_state(problem, delta, _routing=Routing(windows=False))
        if abs(states.energy - whole.energy) > slack[0]:
            faults.append("condensate")
    return [*features, task, f"{count=}"], states.route, faults
