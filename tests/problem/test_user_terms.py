"""`Problem(terms=…)`: Robin walls, δ-layers and other forms, against closed forms and SciPy."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import tensor
from scipy.optimize import brentq

import fdloc
from fdloc import Box, Problem, eigenstates, landscapes

VALUES = np.random.default_rng(0).uniform(0, 30, 24)


def robin(strength, measure=fd.ds):
    constant = fd.Constant(strength) if np.isscalar(strength) else strength
    return lambda u, v: constant * u * v * measure


def on_a_line(strength, values=VALUES, **options):
    return Problem(values, 1, boundary="neumann", terms=robin(strength), **options)


def pencil(strength, values=VALUES, length=1.0, ends=(0, -1)):
    """Dense A and M for Q1 with one refinement, and a Robin term at some ends of a line."""
    A, M = (m.toarray() for m in tensor.discretize(values, 1, 1, length, boundary="neumann")[:2])
    A[ends, ends] += strength
    return A, M


def spectrum(*args, **options):
    return scipy.linalg.eigvalsh(*pencil(*args, **options))


def test_robin_walls_meet_the_closed_forms():
    """On (0, 1) with u′ = ±γu at the ends, the even states are cos k(x − ½) or cosh κ(x − ½)."""
    k = brentq(lambda k: k * np.tan(k / 2) - 3, 0.1, 3)
    even = brentq(lambda kappa: kappa * np.tanh(kappa / 2) - 9, 1, 20)
    odd = brentq(lambda kappa: kappa / np.tanh(kappa / 2) - 9, 1, 20)
    for strength, expected in ((3, [k**2]), (-9, [-(even**2), -(odd**2)])):
        problem = Problem(0, 0, degree=8, domain=Box(8), boundary="neumann", terms=robin(strength))
        found = eigenstates(problem, len(expected), tol=1e-10, certify=True)
        assert found.eigenvalues == pytest.approx(expected, rel=1e-9)


def tagged_interval():
    """(−1, 1), with the tag 7 on the point 0."""
    mesh = fd.IntervalMesh(8, -1, 1)
    (x,) = fd.SpatialCoordinate(mesh)
    marks = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    marks.interpolate(fd.conditional(abs(x) < 0.01, 1, 0))
    return fd.RelabeledMesh(mesh, [marks], [7])


@pytest.mark.parallel([1, 2])
def test_a_delta_layer_meets_the_closed_form():
    """−αδ(x) binds sinh κ(1 − |x|) with 2κ = α tanh κ, and leaves the odd states alone."""
    kappa = brentq(lambda kappa: 2 * kappa - 12 * np.tanh(kappa), 1, 20)

    def layer(u, v):
        return -12 * fd.avg(u) * fd.avg(v) * fd.dS(7)

    problem = Problem(0, 1, degree=8, domain=tagged_interval(), terms=layer)
    found = eigenstates(problem, 2, tol=1e-10)
    assert found.eigenvalues == pytest.approx([-(kappa**2), np.pi**2], rel=1e-9)


@pytest.mark.parametrize("strength", [-300, -6, 0, 4, 1e6])
def test_every_task_reaches_below_the_potential(strength):
    problem = on_a_line(strength)
    exact = spectrum(strength)
    close = {"rel": 1e-7, "abs": 1e-6}
    assert eigenstates(problem, 4, certify=True).eigenvalues == pytest.approx(exact[:4], **close)
    assert eigenstates(problem, 4, method="slepc").eigenvalues == pytest.approx(exact[:4], **close)
    energy = exact[2:4].mean()
    assert eigenstates(problem, below=energy).eigenvalues == pytest.approx(exact[:3], **close)
    assert eigenstates(problem, 1, near=exact[2] + 1).eigenvalues == pytest.approx(exact[2])
    assert list(fdloc.count_states(problem, [exact[0] - 1, energy])) == [0, 3]


@pytest.mark.parametrize("length, energy, weight", [(1e-20, 1e25, 1e-9), (1e15, 1e-30, 1e20)])
def test_the_floor_does_not_depend_on_units(length, energy, weight):
    density = energy * weight
    potential = fdloc.Potential(density * (VALUES + 1e4), length)
    coefficients = {"diffusion": density * length**2, "weight": weight}
    problem = on_a_line(-20 * density * length, potential, **coefficients)
    found = eigenstates(problem, 3, tol=1e-11).eigenvalues / energy - 1e4
    assert found == pytest.approx(spectrum(-20)[:3], rel=1e-7)


@pytest.mark.filterwarnings("ignore:the mesh's error")
def test_condensates_packets_and_landscapes_feel_the_term():
    problem = on_a_line(-6)
    A, M = pencil(-6)
    *_, sample, measure = tensor.discretize(VALUES, 1, 1, boundary="neumann", points=3)
    state = fdloc.ground_state(problem, 5.0, tol=1e-12)
    interaction = sample.T @ np.diag(measure * (sample @ state.array()) ** 2) @ sample
    lowest = scipy.linalg.eigvalsh(A + 5 * interaction, M)[0]
    assert lowest < 0 and state.chemical_potential == pytest.approx(lowest, rel=1e-5)

    packet = fdloc.evolve(problem, lambda x: fd.exp(-9 * x[0] ** 2), [0, 0.02])
    expected = scipy.linalg.expm(-0.02j * np.linalg.solve(M, A)) @ packet.array(0)
    assert packet.array(1) == pytest.approx(expected, abs=1e-6)

    assert landscapes.effective_potential(problem).min() <= spectrum(-6)[0]
    with pytest.raises(ValueError, match="positive operator"):
        landscapes.landscape(problem)
    with pytest.raises(ValueError, match="terms binds"):
        landscapes.wells(problem)
    assert len(landscapes.wells(on_a_line(6)).estimates)


@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 2)])
def test_ds_covers_all_sides_of_a_box_and_tags_name_each(shape):
    dim = len(shape)
    lines = [VALUES[5 * axis :][:cells] for axis, cells in enumerate(shape)]
    values = sum(np.ix_(*lines))

    def lowest(measure):
        problem = Problem(values, 1, boundary="neumann", terms=robin(-2, measure))
        return eigenstates(problem, 3).eigenvalues

    expected = tensor.sums([spectrum(-2, line) for line in lines], 3)
    assert lowest(fd.ds) == pytest.approx(expected, abs=1e-6)
    ends = [(0,), *[()] * (dim - 2), (-1,)]
    spectra = [spectrum(-2, line, ends=list(own)) for line, own in zip(lines, ends, strict=True)]
    assert lowest(fd.ds((1, 2 * dim))) == pytest.approx(tensor.sums(spectra, 3), abs=1e-6)


def test_a_form_may_couple_neighbouring_cells():
    """A penalty on the jumps of u′ has a wider stencil than the mass matrix."""

    def kinks(u, v):
        return 0.01 * fd.jump(u.dx(0)) * fd.jump(v.dx(0)) * fd.dS

    A, M = pencil(0)
    jumps = np.diff(np.eye(len(A)), 2, axis=0) * (len(A) - 1)
    expected = scipy.linalg.eigvalsh(A + 0.01 * jumps.T @ jumps, M)[:3]
    found = eigenstates(Problem(VALUES, 1, boundary="neumann", terms=kinks), 3)
    assert found.eigenvalues == pytest.approx(expected, rel=1e-8)


def test_a_periodic_axis_has_no_walls():
    values = np.add.outer(VALUES[:4], np.zeros(3))
    options = {"boundary": ("neumann", "periodic")}
    found = eigenstates(Problem(values, 1, terms=robin(-2), **options), 1)
    assert found.eigenvalues == pytest.approx(spectrum(-2, VALUES[:4])[0], abs=1e-6)
    with pytest.raises(ValueError, match=r"ds\(4\), which is empty.*ds\(1\) and ds\(2\)"):
        eigenstates(Problem(values, 1, terms=robin(-2, fd.ds(4)), **options))


def test_a_form_may_use_the_users_mesh_and_follows_its_inputs():
    mesh = fd.UnitIntervalMesh(len(VALUES))
    (x,) = fd.SpatialCoordinate(mesh)
    profile = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    strength = fd.Constant(-6)

    def right_wall(u, v):
        return strength * profile * x * fd.FacetNormal(mesh)[0] * u * v * fd.ds

    problem = Problem(VALUES, 1, domain=mesh, boundary="neumann", terms=right_wall)
    first = eigenstates(problem, 2, tol=1e-12)
    strength.assign(2)
    profile.assign(2)
    assert eigenstates(problem, 2).eigenvalues == pytest.approx(spectrum(4, ends=-1)[:2])
    for result in (first, eigenstates(first.problem, 2)):
        assert result.eigenvalues == pytest.approx(spectrum(-6, ends=-1)[:2])
    vectors = scipy.linalg.eigh(*pencil(-6, ends=-1))[1]
    assert first.derivatives(strength) == pytest.approx(vectors[-1, :2] ** 2, rel=1e-4)
    u = first.functions[0]
    assert fd.assemble(first.problem.stiffness(u, u)) == pytest.approx(first.eigenvalues[0])


BAD_FORMS = {
    "not symmetric": (lambda u, v: 1e-30 * u.dx(0) * v * fd.dx, "symmetric form"),
    "quadratic": (lambda u, v: u * u * v * fd.dx, "bilinear"),
    "affine": (lambda u, v: (u + 1) * v * fd.dx, "bilinear"),
    "nonlinear": (lambda u, v: fd.sin(u) * v * fd.dx, "bilinear"),
    "linear": (lambda u, v: v * fd.ds, "bilinear"),
    "no measure": (lambda u, v: u * v, "must give a UFL form"),
    "no restriction": (lambda u, v: u * v * fd.dS, r"avg\(u\)"),
    "unknown tag": (lambda u, v: u * v * fd.ds(9), r"ds\(9\), which is empty"),
    "inner tag": (lambda u, v: u("+") * v("+") * fd.dS(1), "no tags inside"),
    "no top": (lambda u, v: u * v * fd.ds_t, "has only dx, ds, dS"),
    "plain zero": (lambda u, v: 0 * u * v * fd.ds, r"Constant\(0\)"),
    "not finite": (robin(np.nan), "finite"),
}


@pytest.mark.parallel([1, 2])
def test_bad_forms_are_refused_on_every_rank():
    for terms, message in BAD_FORMS.values():
        with pytest.raises((TypeError, ValueError), match=f"terms.*{message}"):
            eigenstates(Problem(VALUES, 1, boundary="neumann", terms=terms))
    (foreign,) = fd.SpatialCoordinate(fd.UnitIntervalMesh(4))
    with pytest.raises(ValueError, match="terms uses a mesh other"):
        eigenstates(Problem(VALUES, 1, terms=lambda u, v: foreign * u * v * fd.dx))
    for terms in (3, Problem(VALUES, 1).mass):
        with pytest.raises(TypeError, match="terms must be a function"):
            Problem(VALUES, terms=terms)
    with pytest.raises(ValueError, match="continuum=True.*terms"):
        eigenstates(on_a_line(1), continuum=True)


def test_a_robin_term_on_dirichlet_walls_is_warned_of(caplog):
    found = eigenstates(Problem(VALUES, 1, terms=robin(-6)))
    assert found.eigenvalues == pytest.approx(eigenstates(Problem(VALUES, 1)).eigenvalues)
    assert "boundary='neumann'" in caplog.text


def test_files_and_ensembles_know_of_the_term(tmp_path):
    states = eigenstates(on_a_line(-6), 2)
    states.save(tmp_path / "robin.h5")
    fdloc.load(tmp_path / "robin.h5").save(tmp_path / "again.h5")
    loaded = fdloc.load(tmp_path / "again.h5")
    assert np.array_equal(loaded.array(1), states.array(1))
    assert loaded.expectation(1) == pytest.approx([1, 1]) and len(loaded.functions) == 2
    with pytest.raises(ValueError, match="only the text of the form"):
        eigenstates(loaded.problem)

    def table(seeds, terms):
        options = {"refinements": 1, "boundary": "neumann", "count": 1, "plot": False}
        path = tmp_path / "draws.csv"
        return fdloc.ensemble(lambda seed: VALUES + seed, seeds, path, terms=terms, **options)

    table(1, robin(-6))
    assert table(2, robin(-6))["eigenvalue_1"] == pytest.approx(spectrum(-6)[0] + np.arange(2))
    for other in (robin(-7), None):
        with pytest.raises(ValueError, match="cannot resume.*terms"):
            table(3, other)
