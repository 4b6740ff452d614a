"""Each demo at a small size. The numbers come from the oracle or the paper where they can."""

import runpy

import numpy as np
import oracle
import pytest
import tensor
from reference import ROOT, dense
from scipy.sparse.linalg import spsolve

from fdloc import potentials

UNIFORM = potentials.uniform(2, 4, seed=45).values
SPECKLE = potentials.speckle(3, 3, seed=1281).values


@pytest.fixture
def demo(request, tmp_path, monkeypatch):
    """The `main` of the demo that the test is named after. It must leave its figure behind."""
    name = request.node.name.removeprefix("test_")
    monkeypatch.chdir(tmp_path)
    yield runpy.run_path(str(ROOT / "demos" / f"{name}.py"))["main"]
    assert (tmp_path / f"{name}.png").stat().st_size > 5000


def test_every_demo_has_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").glob("test_demos*.py"))
    for path in (ROOT / "demos").glob("*.py"):
        assert f"def test_{path.stem}(" in tests


def test_random_2d(demo):
    values, bounds = demo(4)
    assert values == pytest.approx(oracle.eigenvalues(UNIFORM, 2, 5), rel=1e-8)
    assert bounds == pytest.approx(values, rel=2e-3)


def test_prototypes(demo):
    assert demo(6) == pytest.approx([3.75, 2.5, 0.6], abs=0.3)


def test_periodic_and_random(demo):
    families = potentials.periodic, potentials.checkerboard
    exact = [oracle.eigenvalues(f(1, 7, seed=2, beta=2 * 4**7).values, 3, 1)[0] for f in families]
    assert demo(7, 8) == pytest.approx([*np.divide(exact, 4**7), 5])


def test_condition_numbers(demo):
    found = demo((4,), (0, 1))
    papers = [25.4628868875912, 100.897185940403, 402.653822590254]
    assert found[None] == pytest.approx(papers, rel=1e-12)
    A = oracle.discretize(potentials.checkerboard(2, 4, seed=0, alpha=0).values, 1)[0]
    assert found[4][1] == pytest.approx(np.linalg.cond(A.toarray(), 1))


def test_greens_function(demo):
    assert demo(4) == pytest.approx([2.014, 1.136], abs=1e-3)


def test_landscape_gallery(demo):
    floor = UNIFORM.min()
    A = oracle.discretize(UNIFORM - floor, 2)[0]
    psi = spsolve(A.tocsc(), np.full(A.shape[0], 1 / 64**2))
    estimate = floor + 1.5 / psi.max()
    assert demo(4) == pytest.approx(estimate / oracle.eigenvalues(UNIFORM, 2, 1)[0], rel=1e-7)


def test_block_steps(demo):
    assert demo(4) == pytest.approx([1.09e-3, 2.10e-4], rel=0.01)


def test_spectrum(demo):
    assert demo(4) == pytest.approx([5.2e-2, 1.21e-1, 7.1e-6], rel=0.02)


def test_speckle_3d(demo):
    exact = oracle.eigenvalues(SPECKLE, 1, 1)[0]
    assert demo(3) == pytest.approx([exact, exact], rel=1e-5)


def test_timing_table(demo):
    lowest = np.concatenate(list(demo([(3, 4)]).values()))
    assert lowest == pytest.approx(oracle.eigenvalues(SPECKLE, 1, 1)[0], rel=1e-5)


def test_condensate(demo):
    values = potentials.uniform(2, 3, seed=145).values
    exact = [[oracle.ground_state(values, 1, delta)[0]] * 2 for delta in (1, 10, 100)]
    assert np.array(demo(3)) == pytest.approx(np.array(exact), rel=1e-8)


def test_trap_and_speckle(demo):
    """The energy is from a separate solver with 128² plane waves."""
    assert demo(5) == pytest.approx(11.3272369, rel=1e-5)


def test_lifshitz_tail(demo):
    energies, counts = demo(8)
    assert (
        counts == dense(potentials.uniform(1, 8, seed=0).values, 1).searchsorted(energies)
    ).all()


def test_level_statistics(demo):
    assert demo(24, 12, (6, 100)) == pytest.approx([0.5307, 0.3863], abs=0.04)


def test_alloy_well(demo):
    states, strengths = demo(4)
    problem = states["hole"].problem
    more = {"diffusion": problem.diffusion, "boundary": problem.boundary}
    A, M, *_ = tensor.discretize(problem.cell_values, 1, 1, problem.box.lengths, **more)
    assert states["hole"].eigenvalues == pytest.approx(tensor.lowest(A, M, 6, -1), rel=1e-7)
    assert strengths[0, 0] > 0.5 and (strengths.sum(axis=0) < 1).all()


def test_photonic_crystal(demo):
    """Without disorder, the first band of these rods ends at 0.322 (Joannopoulos et al.)."""
    modes = demo(4, 0)
    assert modes.indices[-1] == 15
    assert modes.eigenvalues[-1] ** 0.5 / (2 * np.pi) == pytest.approx(0.322, abs=0.01)


def test_released_condensate(demo):
    """Without disorder the energy becomes kinetic: the width grows at √(8·kinetic energy)."""
    free, (held,) = demo(10, 500, 1)
    speed = np.diff(free.widths[-2:]) / np.diff(free.times[-2:])
    (x,) = free.problem.axes
    interaction = 4 / 3 * np.trapezoid(np.abs(free.array(-1)) ** 4, x)  # for δ = 16/3
    assert speed == pytest.approx((8 * (free.energies[0] - interaction)) ** 0.5, rel=0.01)
    assert held.widths[-1] < 0.7 * free.widths[-1]
