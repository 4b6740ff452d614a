"""Results on a user's mesh of each cell type, with and without seams, and VTK's view of them."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from reference import l_shape
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader

import fdloc
from fdloc import Potential, Problem, eigenstates, ground_state

N = 8
QUADS = {"quadrilateral": True}
# A mesh of the unit cube, its periodic axes, and VTK's number for its cells
MESHES = {
    "intervals": (lambda: fd.UnitIntervalMesh(N), "", 3),
    "triangles": (lambda: fd.UnitSquareMesh(N, N), "", 5),
    "quadrilaterals": (lambda: fd.UnitSquareMesh(N, N, **QUADS), "", 9),
    "tetrahedra": (lambda: fd.UnitCubeMesh(N, N, N), "", 10),
    "hexahedra": (lambda: fd.UnitCubeMesh(N, N, N, hexahedral=True), "", 12),
    "prisms": (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(N, N), N), "", 13),
    "ring": (lambda: fd.PeriodicUnitIntervalMesh(N), "x", 3),
    "torus": (lambda: fd.PeriodicUnitSquareMesh(N, N, **QUADS), "xy", 9),
    "tube": (lambda: fd.PeriodicUnitSquareMesh(N, N, direction="y"), "y", 5),
    "extruded tube": (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(N), N, periodic=True), "y", 9),
    "periodic tetrahedra": (lambda: fd.PeriodicUnitCubeMesh(N, N, N), "xyz", 10),
    "periodic prisms": (
        lambda: fd.ExtrudedMesh(fd.PeriodicUnitSquareMesh(N, N, direction="x"), N, periodic=True),
        "xz",
        13,
    ),
    "periodic slab": (
        lambda: fd.ExtrudedMesh(fd.PeriodicUnitSquareMesh(N, N, **QUADS), N),
        "xy",
        12,
    ),
}


def well(dim, shift):
    """One lopsided well in the middle, moved by so many cells."""
    values = np.full((N,) * dim, 2000.0)
    values[(slice(3, 5),) * dim] = 0
    values[(3,) * dim] = 100
    return np.roll(values, shift, range(dim))


def read(path):
    reader = vtkXMLImageDataReader() if path.suffix == ".vti" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    return sizes.GetOutput()


def check_vtu(states, path, cell_type, volume=1):
    states.write_vtk(path)
    grid, dim, u = read(path), states.problem.dim, states.functions[0]
    sizes = vtk_to_numpy(grid.GetCellData().GetArray(("Length", "Area", "Volume")[dim - 1]))
    assert sizes == pytest.approx(volume / len(sizes))
    assert {grid.GetCellType(k) for k in range(len(sizes))} == {cell_type}
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(len(sizes), -1)
    points = vtk_to_numpy(grid.GetPoints().GetData())[cells]
    if dim == 2:  # VTK's areas have no sign
        assert (np.cross(*(points[:, 1:3] - points[:, :1]).swapaxes(0, 1))[:, 2] > 0).all()
    means = vtk_to_numpy(grid.GetPointData().GetArray("state_1"))[cells].mean(1)
    assert sizes @ means == pytest.approx(fd.assemble(u * fd.dx))
    return points.mean(1)[means.argmax(), :dim]


def check_mesh(name, folder):
    build, axes, cell_type = MESHES[name]
    mesh = build()
    dim = mesh.geometric_dimension
    shift = np.array([N // 2 * (axis in axes) for axis in "xyz"[:dim]])
    inside, across = (eigenstates(Problem(well(dim, s), 0, domain=mesh), 1) for s in (0, shift))
    assert across.centres == pytest.approx((inside.centres + shift / N) % 1, abs=1e-5)
    assert across.localization_lengths == pytest.approx(inside.localization_lengths, rel=1e-3)
    assert across.array() == pytest.approx(
        np.pad(np.roll(inside.array()[(slice(N),) * dim], shift, range(dim)), (0, 1), "wrap"),
        abs=1e-3,
    )
    peak = check_vtu(across, folder / "states.vtu", cell_type)
    assert np.abs((peak - across.centres[0] + 0.5) % 1 - 0.5).max() < 1 / N
    across.save(folder / "states.h5")
    assert fdloc.load(folder / "states.h5").centres == pytest.approx(across.centres)


@pytest.mark.parametrize("name", MESHES)
def test_observables_rasters_and_files(name, tmp_path):
    check_mesh(name, tmp_path)


@pytest.mark.parametrize("name", ["ring", "triangles", "torus", "tetrahedra", "prisms"])
def test_cells_of_a_higher_degree_are_cut_into_straight_ones(name, tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "N", 3)
    build, _, cell_type = MESHES[name]
    problem = Problem(1.0, 0, degree=3, domain=(mesh := build()))
    dim, states = mesh.geometric_dimension, eigenstates(problem, 1)
    states.save(tmp_path / "states.h5")
    (loaded := fdloc.load(tmp_path / "states.h5")).write_vtk(tmp_path / "states.vtu")
    grid = read(tmp_path / "states.vtu")
    sizes = vtk_to_numpy(grid.GetCellData().GetArray(("Length", "Area", "Volume")[dim - 1]))
    assert sizes == pytest.approx(1 / len(sizes)) and grid.GetCellType(0) == cell_type
    points = vtk_to_numpy(grid.GetPoints().GetData())[:, :dim]
    exact = 1 if MESHES[name][1] else (2**0.5 * np.sin(np.pi * points)).prod(axis=1)
    values = vtk_to_numpy(grid.GetPointData().GetArray("state_1"))
    assert len(values) == 10**dim and values == pytest.approx(exact, abs=0.03)
    assert loaded.problem.degree == 3 and loaded.array().shape == (10,) * dim
    if name == "triangles":
        assert loaded.inverse_participation_ratios == pytest.approx(2.25, rel=1e-3)
        (state := ground_state(problem, 1)).save(tmp_path / "state.h5")
        again = ground_state(problem, 1, start=fdloc.load(tmp_path / "state.h5"))
        assert again.energy == pytest.approx(state.energy, rel=1e-8)
        loaded.plot(tmp_path / "states.png")


@pytest.mark.parametrize("cells", [(0, 8), (1, 0), (0, 0)])
def test_a_periodic_mesh_agrees_with_the_periodic_box(cells):
    values = np.full((16, 16), 5000.0)
    values[:2, :2] = 0
    values = np.roll(values, np.subtract(cells, 1), (0, 1))
    mesh = eigenstates(Problem(values, 1, domain=fd.PeriodicUnitSquareMesh(16, 16, **QUADS)), 1)
    box = eigenstates(Problem(values, 1, boundary="periodic"), 1)
    for states in (mesh, box):
        assert (states.centres[0] - np.divide(cells, 16) + 0.5) % 1 == pytest.approx(0.5, abs=1e-5)
    assert mesh.localization_lengths == pytest.approx(box.localization_lengths, rel=1e-3)


def test_periods_need_not_lie_along_the_axes():
    def solve(shift):
        mesh = fd.PeriodicUnitSquareMesh(N, N, **QUADS)
        middles = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(mesh.coordinates)
        potential = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        potential.dat.data[:] = well(2, shift)[*(N * middles.dat.data_ro).astype(int).T]
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ lattice - 3
        return eigenstates(Problem(potential, 0, domain=mesh), 1)

    lattice = np.array([[1, 0.2], [0.6, 0.9]])
    inside, across = solve(0), solve(N // 2)
    before, after = ((each.centres + 3) @ np.linalg.inv(lattice) for each in (inside, across))
    assert after == pytest.approx((before + 0.5) % 1, abs=1e-5)
    assert across.localization_lengths == pytest.approx(inside.localization_lengths, rel=1e-3)


def test_vtk_reads_an_unstructured_mesh(tmp_path):
    check_vtu(eigenstates(Problem(0, 1, domain=l_shape(4)), 2), tmp_path / "states.vtu", 9, 3)


@pytest.mark.parametrize("shape", [(6,), (4, 5), (3, 4, 5)])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_vtk_reads_a_box(shape, boundary, tmp_path):
    potential = Potential(np.random.default_rng(0).uniform(0, 50, shape), 2, -1)
    states = eigenstates(Problem(potential, 0, boundary=boundary), 2)
    states.write_vtk(tmp_path / "states.vti")
    image = read(tmp_path / "states.vti")
    assert image.GetBounds() == pytest.approx((-1, 1) * len(shape) + (0, 0) * (3 - len(shape)))
    for data, name, values in (
        (image.GetPointData(), "state_2", states.array(1)),
        (image.GetCellData(), "potential", potential.values),
    ):
        assert np.array_equal(vtk_to_numpy(data.GetArray(name)), values.ravel(order="F"))


def check_restart(name, folder, comm=MPI.COMM_WORLD):
    def problem(refinements=1):
        mesh = MESHES[name][0]()
        return Problem(well(mesh.geometric_dimension, 1), refinements, domain=mesh)

    state = ground_state(first := problem(), 10)
    state.save(folder / "state.h5")
    loaded = fdloc.load(folder / "state.h5", comm)
    # Without a step, the energy is that of the start.
    for target, start in ((first, loaded), (problem(), state)):
        kept = ground_state(target, 10, start=start, method="inverse", steps=0)
        assert kept.energy == pytest.approx(state.energy, rel=1e-12)
    assert ground_state(first, 20, start=loaded).energy == pytest.approx(
        ground_state(first, 20).energy, rel=1e-8
    )
    with pytest.raises(ValueError, match="start belongs to"):
        ground_state(problem(0), 10, start=loaded)


@pytest.mark.parametrize(
    "name", ["triangles", "ring", "torus", "extruded tube", "periodic slab", "periodic prisms"]
)
def test_a_saved_ground_state_starts_a_sweep(name, tmp_path):
    check_restart(name, tmp_path)


def test_a_start_with_as_many_nodes_elsewhere_is_refused():
    start = ground_state(Problem(0, 0, domain=fd.UnitIntervalMesh(8)), 1)
    for mesh in (fd.IntervalMesh(8, 1.001), fd.UnitSquareMesh(2, 2)):
        with pytest.raises(ValueError, match="start belongs to"):
            ground_state(Problem(0, 0, domain=mesh), 1, start=start)


@pytest.mark.parallel(3)
def test_on_several_ranks(tmp_path):
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    for name in ("ring", "torus", "tetrahedra", "periodic prisms"):
        check_mesh(name, folder)
    check_restart("torus", folder)
    check_restart("triangles", folder, MPI.COMM_SELF)
