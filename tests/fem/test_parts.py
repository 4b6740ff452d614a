"""Parts of a mesh, against Firedrake's global hierarchy."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from scipy import sparse

import fdloc
from fdloc.fem.matching import matched_nodes
from fdloc.problem.part_forms import PartForms, obstacle
from fdloc.problem.pictures import cell_means

MESHES = {
    "intervals": lambda: fd.UnitIntervalMesh(7),
    "triangles": lambda: fd.UnitSquareMesh(4, 3, diagonal="crossed"),
    "quadrilaterals": lambda: fd.UnitSquareMesh(4, 3, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 1),
    "hexahedra": lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
    "layers": lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 4),
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 1), 2),
}


def bent(kind):
    """A mesh of the unit cube whose cells all differ."""
    mesh = MESHES[kind]()
    x = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    x += 0.3 * x * (1 - x) * np.cos(3 * np.roll(x, 1, axis=1))
    return mesh


def assert_restricts(problem, share=0.6):
    """The rows of a part off its rim are those of the global matrices. Returns the fixed nodes."""
    domain = problem.domain
    assert obstacle(domain, problem.terms) is None
    forms = PartForms(domain, problem.terms)
    mesh = domain.coarse_mesh
    whole = domain.numbering.part(np.arange(len(mesh)))
    part = domain.numbering.part(
        np.sort(mesh.middles.sum(axis=1).argsort()[: int(share * len(mesh))])
    )
    found = forms.matrices(part)
    unknowns = forms.unknowns()
    assert not domain.has_hierarchy or domain.mesh is None

    theirs, own = matched_nodes(whole, problem.space)
    nodes = np.full(whole.size, -1)
    nodes[own] = theirs
    assert sorted(nodes) == list(range(problem.space.dim()))
    nodes = nodes[part.keys]
    np.testing.assert_allclose(part.coordinates, domain.fine_mesh.coordinates[nodes], atol=1e-13)
    assert unknowns == problem.forms.unconstrained.sum()
    assert part.rim.any()
    np.testing.assert_allclose(np.sort(whole.volumes), np.sort(domain.fine_mesh.volumes), 1e-10)
    if problem.box is None:
        means = problem.forms.coefficients["potential"].tile_means()
        found_means = cell_means(problem)
        walls = found_means == np.inf  # for which the global forms hold a finite number
        np.testing.assert_allclose(found_means[~walls], means[~walls], 1e-9)
        assert (means[walls] > 1e12).all()
    free = ~part.rim & ~found.fixed
    for matrix, form in ((found.stiffness, problem.stiffness), (found.mass, problem.mass)):
        right = sparse.csr_array(fd.assemble(form).petscmat.getValuesCSR()[::-1])[nodes[free]]
        size = abs(right).max()
        assert abs(matrix[free] - right[:, nodes]).max() < 1e-11 * size
        assert abs(right).sum() == pytest.approx(abs(right[:, nodes]).sum(), rel=1e-12)
    assert found.stiffness.indices.tolist() == found.mass.indices.tolist()
    return found.fixed[~part.rim], problem.forms.unconstrained[nodes[~part.rim]]


@pytest.mark.parametrize(
    ("kind", "refinements", "degree", "boundary"),
    [
        ("intervals", 2, 5, [2]),
        ("triangles", 2, 1, "dirichlet"),
        ("triangles", 1, 4, [1, 4]),
        ("quadrilaterals", 2, 1, "neumann"),
        ("quadrilaterals", 1, 3, [3]),
        ("tetrahedra", 2, 1, [1, 5]),
        ("tetrahedra", 1, 3, "dirichlet"),
        ("hexahedra", 2, 1, [3, 5]),
        ("layers", 1, 3, [1, "bottom"]),
        ("prisms", 2, 1, [3, "top"]),
    ],
)
def test_matrices_are_rows_of_the_global_ones(kind, refinements, degree, boundary):
    mesh = bent(kind)
    values = np.random.default_rng(0).uniform(0, 500, (7,) * mesh.geometric_dimension)
    problem = fdloc.Problem(values, refinements, degree=degree, domain=mesh, boundary=boundary)
    fixed, unconstrained = assert_restricts(problem)
    assert np.array_equal(fixed, ~unconstrained)


@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals"])
def test_formulas_and_functions_are_carried_over(kind):
    mesh = bent(kind)
    rng = np.random.default_rng(1)
    rough = fd.Function(fd.FunctionSpace(mesh, "DG" if kind == "triangles" else "DQ", 1))
    smooth = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3))
    for function in (rough, smooth):
        function.dat.data[:] = rng.uniform(1, 2, function.dat.data.shape)
    depth = fd.Constant(40)
    cells = fdloc.Potential(rng.uniform(0, 9, (5, 5)), (1, 1))
    potential = cells + (lambda x: depth * ufl.sin(30 * x[0] * x[1]) + smooth[0].dx(1) * smooth[1])
    weight = 1 + fd.SpatialCoordinate(mesh)[0]
    assert_restricts(fdloc.Problem(potential, 1, domain=mesh, diffusion=rough, weight=weight))


def test_a_box_has_parts():
    values = np.random.default_rng(0).uniform(0, 500, (4, 3))
    boundary = [("neumann", "dirichlet"), ("dirichlet", "neumann")]
    problem = fdloc.Problem(values, 1, degree=3, boundary=boundary, backend="firedrake")
    fixed, unconstrained = assert_restricts(problem)
    assert np.array_equal(fixed, ~unconstrained)


@pytest.mark.parametrize("height", [np.inf, 1e40])
def test_hard_walls_are_the_global_ones(height):
    values = np.random.default_rng(0).uniform(0, 500, (7, 7))
    values[2, 1] = height
    values[1, 3] = 1e6
    problem = fdloc.Problem(values, 2, domain=bent("triangles"), boundary="neumann")
    fixed, unconstrained = assert_restricts(problem)
    assert fixed.any()
    assert np.array_equal(fixed, ~unconstrained)


def test_samples_and_a_matrix_diffusion_are_carried_over():
    rng = np.random.default_rng(2)
    samples = fdloc.Potential.from_samples(rng.uniform(0, 90, (9, 9)), lengths=(1, 1))
    cells = fdloc.Potential(rng.uniform(0, 9, (5, 5)), (1, 1))

    def diffusion(x):
        return ufl.as_matrix([[2 + x[0], x[1]], [x[1], 3]])

    potential = samples + cells * (lambda x: x[0])
    mesh = bent("triangles")
    assert_restricts(fdloc.Problem(potential, 1, domain=mesh, diffusion=diffusion))


def slit(length):
    """Ten squares of triangles in two rows, with a slit of some edges between the rows."""
    points = np.array([*np.ndindex(6, 3)], float)
    squares = np.array([[3 * i + j + k for k in (0, 1, 3, 4)] for i, j in np.ndindex(5, 2)])
    for i in range(2, 1 + length):
        upper = squares[1::2]
        upper[upper == 3 * i + 1] = len(points)
        points = np.vstack([points, points[3 * i + 1]])
    cells = np.concatenate([squares[:, :3], squares[:, 1:]])
    return fd.Mesh(plex_from_cell_list(2, cells, points, MPI.COMM_WORLD))


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_the_banks_of_a_slit_stay_apart(boundary):
    problem = fdloc.Problem(1, 2, domain=slit(3), boundary=boundary)
    fixed, unconstrained = assert_restricts(problem)
    assert np.array_equal(fixed, ~unconstrained)


def test_a_tag_inside_the_mesh_is_a_wall():
    mesh = fd.UnitSquareMesh(4, 4)
    marks = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    marks.interpolate(ufl.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-6, 1, 0))
    problem = fdloc.Problem(1, 2, domain=fd.RelabeledMesh(mesh, [marks], [1]), boundary=[1])
    fixed, unconstrained = assert_restricts(problem)
    assert np.array_equal(fixed, ~unconstrained)
    assert problem.unknowns == 17 * 16


def test_what_cannot_be_cut_says_why():
    def reason(mesh, potential=0, refinements=1):
        problem = fdloc.Problem(potential, refinements, domain=mesh)
        return str(obstacle(problem.domain, problem.terms))

    square = fd.UnitSquareMesh(2, 2)
    quadratic = fd.Function(fd.VectorFunctionSpace(square, "CG", 2))
    assert "curved" in reason(fd.Mesh(quadratic.interpolate(square.coordinates)))
    assert "periodic" in reason(fd.PeriodicUnitIntervalMesh(4))
    assert "needs more" in reason(square, fd.Function(fd.FunctionSpace(square, "CR", 1)))
    assert "needs more" in reason(square, fd.CellVolume(square))

    cube = fd.UnitCubeMesh(2, 2, 2)
    wave_number = fd.Constant(1)
    wave = ufl.sin(wave_number * fd.SpatialCoordinate(cube)[0])
    assert reason(cube, wave) == "None"
    wave_number.assign(20)
    assert "does not resolve" in reason(cube, wave)
    assert reason(cube, wave, refinements=0) == "None"


@pytest.mark.parametrize("kind", ["radial", "radial_hedgehog"])
def test_a_radial_extrusion_is_refused_with_the_remedy(kind):
    ring = fd.ExtrudedMesh(fd.CircleManifoldMesh(32), 4, layer_height=0.25, extrusion_type=kind)
    with pytest.raises(ValueError, match="refinements=0"):
        fdloc.eigenstates(fdloc.Problem(0, 1, domain=ring), 1)


def test_the_size_of_the_fine_mesh_matters_only_once_it_is_needed():
    problem = fdloc.Problem(0, 5, domain=fd.ExtrudedMesh(fd.UnitIntervalMesh(2000), 200))
    assert problem.unknowns == (64_000 - 1) * (6400 - 1)
    with pytest.raises(MemoryError, match="whole of this mesh"):
        problem.space  # noqa: B018


def test_a_box_with_a_matrix_diffusion_has_parts():
    def diffusion(x):
        return ufl.as_matrix([[2 + x[0], x[1]], [x[1], 3]])

    assert_restricts(fdloc.Problem(np.arange(12.0).reshape(4, 3), 1, diffusion=diffusion))


@pytest.mark.parametrize("lengths", [(1e-30,) * 3, (1e30,) * 3, (1, 1e-7, 1e-7)])
def test_nodes_are_matched_in_any_units_and_in_needles(lengths):
    mesh = bent("tetrahedra")
    mesh.coordinates.dat.data[:] *= lengths
    domain = fdloc.Problem(0, 2, domain=mesh).domain
    part = domain.numbering.part(np.arange(0, 24, 3))
    theirs, own = matched_nodes(part, domain.space)
    offsets = domain.fine_mesh.coordinates[theirs] - part.coordinates[own]
    assert np.abs(offsets / lengths).max() < 1e-13
    assert len(set(own)) == part.size
    with pytest.raises(ValueError, match="do not lie on"):
        matched_nodes(part, domain.at(1, 1).space)
