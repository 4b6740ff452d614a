"""Results whose states live on parts of a mesh, against the same states on the fine mesh."""

from dataclasses import replace
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import fdloc
from fdloc.fem.hierarchy import node_coordinates
from fdloc.fields.grid import Mix
from fdloc.fields.mesh import MeshFields
from fdloc.fields.observables import kinetic_energy
from fdloc.fields.parts import PartPatch, fields_on_parts, values_on_part
from fdloc.localization.routing import Routing
from fdloc.problem.problem import resolved
from fdloc.results.result import Eigenstates, fields_of

CENTRES = (0.3, 0.5)
SLOPE = fd.Constant(2.0)


def bump(x, centre):
    """A function that vanishes on the boundary, and from the distance 0.25 on."""
    offsets = (x - centre) / 0.25
    return np.maximum(1 - (offsets**2).sum(axis=1), 0) ** 4 * (1 + offsets[:, 0] / 2)


def two_states(x):
    first, second = (bump(x, centre) for centre in CENTRES)
    return np.array([first + 0.3 * second, -2 * second])


def on_parts(problem):
    """A result with `two_states`, from two parts that overlap."""
    domain = problem.domain
    mesh = domain.coarse_mesh
    patches = []
    for centre in CENTRES:
        near = np.linalg.norm(centre - np.clip(centre, mesh.lows, mesh.highs), axis=1) < 0.25
        part = domain.numbering.part(np.flatnonzero(near))
        patches.append(PartPatch(part, bump(part.coordinates, centre)[None]))
    mixes = [Mix.of(np.array([1, 0.3])), Mix.of(np.array([0, -2.0]))]
    return Eigenstates(
        problem=problem,
        method="auto",
        route="windows",
        converged=True,
        eigenvalues=np.array([1.0, 2.0]),
        residuals=np.zeros(2),
        history=(),
        _fields=fields_on_parts(domain, patches, mixes),
    )


def on_fine_mesh(result):
    """A result with `two_states`, from the coordinates of Firedrake's nodes."""
    domain = result.problem.domain
    functions = (fd.Function(domain.space), fd.Function(domain.space))
    for function, values in zip(functions, two_states(domain.fine_mesh.coordinates), strict=True):
        function.dat.data[:] = values
    return replace(result, _fields=MeshFields(functions, domain.grid))


def posed(kind, degree=1, refinements=2, comm=MPI.COMM_WORLD):
    if kind == "tetrahedra":
        mesh = fd.UnitCubeMesh(3, 3, 3, comm=comm)
    elif kind == "layers":
        mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(7, comm=comm), 6)
    else:
        mesh = fd.UnitSquareMesh(7, 6, quadrilateral=kind == "quadrilaterals", comm=comm)
    x = mesh.coordinates.dat.data
    x += 0.1 * x * (1 - x) * np.cos(3 * np.roll(x, 1, axis=1))
    return fdloc.Problem(
        lambda x: SLOPE * x[0], refinements, degree=degree, domain=mesh, diffusion=SLOPE
    )


def measured(result):
    return {
        "centres": result.centres,
        "ratios": result.inverse_participation_ratios,
        "expectation": result.expectation(lambda x: ufl.sin(3 * x[1])),
        "derivatives": result.derivatives(SLOPE),
        "overlaps": fdloc.overlaps(result, result[1]),
        "kinetic": kinetic_energy(result.problem.domain, fields_of(result), 0),
        "array": result.array(0),
        "local": result.local(1)[1],
        "momenta": result.momentum_density(1)[1],
        "limited": result.box_limited,
    }


@pytest.mark.parametrize(("kind", "degree"), [("triangles", 3), ("quadrilaterals", 1)])
def test_observables_need_no_fine_mesh(kind, degree, tmp_path):
    result = on_parts(posed(kind, degree))
    found = measured(result)
    lengths = result.localization_lengths
    result.write_vtk(tmp_path / "states.vtu")
    result.plot()
    assert not result.problem.domain.has_hierarchy

    right = on_fine_mesh(result)
    for name, value in measured(right).items():
        tolerance = 1e-9 * np.nanmax(np.abs(value))
        np.testing.assert_allclose(found[name], value, rtol=0, atol=tolerance, err_msg=name)
    np.testing.assert_allclose(lengths, right.localization_lengths, rtol=0.05)
    np.testing.assert_allclose(fdloc.overlaps(result, right[1]), found["overlaps"], rtol=1e-10)


@pytest.mark.parametrize(("kind", "degree"), [("triangles", 3), ("tetrahedra", 1), ("layers", 2)])
def test_a_loaded_result_is_whole(kind, degree, tmp_path):
    result = on_parts(posed(kind, degree))
    result.save(tmp_path / "states.h5")
    loaded = fdloc.load(tmp_path / "states.h5")
    np.testing.assert_allclose(loaded.centres, result.centres, rtol=1e-12)
    np.testing.assert_allclose(fdloc.overlaps(loaded, result), fdloc.overlaps(result, result))
    assert loaded.problem.unknowns == result.problem.unknowns
    assert not result.problem.domain.has_hierarchy
    assert not loaded.problem.domain.has_hierarchy
    with h5py.File(tmp_path / "states.h5") as file:
        values = file["states/values"][...]
        np.testing.assert_allclose(values, two_states(file["states/points"][...]), atol=2e-3)
    with fd.CheckpointFile(str(tmp_path / "states.h5"), "r") as file:
        state = file.load_function(file.load_mesh(file.get_attr("/", "mesh_name")), "state_2")
    right = two_states(node_coordinates(state.function_space()))[1]
    np.testing.assert_allclose(state.dat.data_ro, right, atol=1e-12)
    assert fd.assemble(state**2 * fd.dx) == pytest.approx(fdloc.overlaps(result, result)[1, 1])
    for each in (result, loaded):
        values = [function.dat.data_ro for function in each.functions]
        right = two_states(each.problem.domain.fine_mesh.coordinates)
        np.testing.assert_allclose(values, right, atol=1e-12)


def test_states_are_carried_to_a_finer_space_unchanged():
    result = on_parts(posed("tetrahedra", 1, 1))
    finer = resolved(result.problem, 3, 2)
    carried = replace(result, problem=finer, _fields=fields_of(result).carried(finer.domain))
    np.testing.assert_allclose(fdloc.overlaps(carried, carried), fdloc.overlaps(result, result))
    assert fields_of(result).signed().on(fields_of(result).support())[1].min() == 0


def test_the_derivative_of_a_matrix_diffusion_needs_no_fine_mesh():
    def diffusion(x):
        return ufl.as_matrix([[3, SLOPE * x[0] / 2], [SLOPE * x[0] / 2, SLOPE]])

    mesh = posed("triangles").domain.mesh
    result = on_parts(fdloc.Problem(0, domain=mesh, diffusion=diffusion, anisotropy=(4, 9)))
    found = result.derivatives(SLOPE)[0]
    assert not result.problem.domain.has_hierarchy
    u = result.functions[0]
    x = fd.SpatialCoordinate(result.problem.mesh)
    right = fd.assemble((6 * x[0] * u.dx(0) * u.dx(1) + 9 * u.dx(1) ** 2) * fd.dx)
    assert found == pytest.approx(right, rel=1e-10)


def test_states_on_parts_start_a_packet():
    problem = posed("quadrilaterals")
    result = on_parts(problem)
    packets = [fdloc.evolve(problem, each[0], [1e-3]) for each in (result, on_fine_mesh(result))]
    np.testing.assert_allclose(packets[0].centres, packets[1].centres, rtol=1e-10)


def test_parts_of_a_box_give_fields_on_its_grid():
    problem = fdloc.Problem(0, 1, degree=2, domain=fdloc.Box((7, 6), (1, 1)), backend="firedrake")
    result = on_parts(problem)
    points = np.stack(np.meshgrid(*problem.axes, indexing="ij"), axis=-1)
    np.testing.assert_allclose(
        result.array(0).ravel(), two_states(points.reshape(-1, 2))[0], 0, 1e-13
    )
    part = problem.domain.numbering.part(np.arange(10, 20))
    values = values_on_part(part, fields_of(result))
    np.testing.assert_allclose(values, two_states(part.coordinates), atol=1e-13)


@pytest.mark.parallel([3])
def test_parts_do_not_depend_on_the_ranks(tmp_path):
    path = MPI.COMM_WORLD.bcast(tmp_path / "states.h5")
    for kind, degree in (("triangles", 3), ("tetrahedra", 1), ("layers", 2)):
        shared = on_parts(posed(kind, degree))
        alone = on_parts(posed(kind, degree, comm=MPI.COMM_SELF))
        assert shared.problem.domain.coarse_mesh.equals(alone.problem.domain.coarse_mesh)
        np.testing.assert_allclose(shared.centres, alone.centres, rtol=1e-10)

        def measured_function(result):
            mesh = result.problem.domain.mesh
            f = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
            return result.expectation(f.interpolate(fd.SpatialCoordinate(mesh)[0] ** 3))

        np.testing.assert_allclose(measured_function(shared), measured_function(alone), rtol=1e-9)
        shared.save(path)
        loaded = fdloc.load(path, MPI.COMM_SELF)
        for each in (shared, loaded):
            values = [function.dat.data_ro for function in each.functions]
            right = two_states(each.problem.domain.fine_mesh.coordinates)
            np.testing.assert_allclose(values, right, atol=1e-12)
        mixed = fdloc.overlaps(shared, on_fine_mesh(shared))
        np.testing.assert_allclose(mixed, fdloc.overlaps(alone, alone), rtol=1e-10)
        MPI.COMM_WORLD.barrier()

    # A rank may own no cell.
    problem = fdloc.Problem(0, 2, domain=fd.UnitSquareMesh(1, 1), boundary=[1, 3])
    assert problem.unknowns == 16


def test_the_keys_of_a_stored_file_still_name_its_nodes():
    loaded = fdloc.load(Path(__file__).parents[1] / "format-4" / "states-on-parts.h5")
    values = [function.dat.data_ro for function in loaded.functions]
    right = two_states(loaded.problem.domain.fine_mesh.coordinates)
    np.testing.assert_allclose(values, right, atol=1e-12)


@pytest.mark.parallel([1, 2])
def test_results_of_the_two_routes_agree_and_start_each_other(tmp_path):
    path = MPI.COMM_WORLD.bcast(tmp_path / "condensate.h5")
    mesh = fd.RectangleMesh(120, 6, 120, 6)
    values = np.random.default_rng(0).uniform(0, 20, (120, 6))
    routings = Routing(windows=True), Routing(windows=False)
    problems = [fdloc.Problem(values, 1, domain=mesh) for _ in routings]
    local, whole = (
        fdloc.ground_state(problem, 0.1, tol=1e-11, _routing=routing)
        for problem, routing in zip(problems, routings, strict=True)
    )
    assert (local.route, whole.route) == ("windows", "global")
    assert fdloc.overlaps(local, whole) == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(local.centre, whole.centre, rtol=1e-5)
    assert local.localization_length == pytest.approx(whole.localization_length, rel=1e-2)
    local.save(path)
    loaded = fdloc.load(path)
    for start, problem, routing in zip((whole, loaded), problems, routings, strict=True):
        again = fdloc.ground_state(problem, 0.1, start=start, _routing=routing)
        assert again.energy == pytest.approx(whole.energy, rel=1e-8)
    again = fdloc.ground_state(problems[0], 0.1, start=loaded, _routing=routings[0])
    assert (again.route, again.energy) == ("windows", pytest.approx(whole.energy, rel=1e-8))
    packet = fdloc.evolve(problems[1], loaded, [1e-3])
    np.testing.assert_allclose(packet.centres[-1], whole.centre, rtol=1e-4)
