"""The commands for packets and densities."""

import json
import signal
import subprocess
import sys

import dense_dynamics as dense
import numpy as np
import pytest
import tensor
from reference import ENVIRONMENT, run
from test_cli import SMALL, VALUES, fdloc_json

import fdloc

A, M, *_ = tensor.discretize(VALUES, 1, 1)
X = np.linspace(0, 1, 33)
START = np.outer(np.sin(np.pi * X) * np.exp(9j * X), np.sin(np.pi * X))


def test_a_free_gaussian_moves_and_spreads(tmp_path):
    flags = [
        "--dim",
        1,
        "--level",
        6,
        "--lengths",
        64,
        "--scale",
        0,
        "--degree",
        6,
        "--refinements",
        0,
    ]
    flags += ["--centre", 25, "--width", 2, "--momentum", 1.5, "--until", 2, "--frames", 4]
    report = fdloc_json("evolve", *flags, "-o", "run.h5", "--vtk", "run.pvd", cwd=tmp_path)
    t = np.linspace(0, 2, 5)
    assert report["times"] == t.tolist() and report["norms"] == pytest.approx(np.ones(5))
    assert np.ravel(report["centres"]) == pytest.approx(25 + 3 * t)
    assert np.ravel(report["variances"]) == pytest.approx(4 + t**2 / 4)
    assert fdloc_json("plot", "run.h5", cwd=tmp_path)["widths"] == report["widths"]
    assert {"run.png", "run.pvd", "run_0004.vti"} <= {path.name for path in tmp_path.iterdir()}


def test_ctrl_c_writes_what_is_done(tmp_path):
    np.save(tmp_path / "start.npy", START)
    script = (
        "import logging, sys; from fdloc.cli import main; logger = logging.getLogger('fdloc');"
        "logger.addHandler(handler := logging.StreamHandler());"
        "handler.addFilter(lambda r: r.msg[:3] == 't =' and r.args[0] > 0.002); sys.exit(main())"
    )
    flags = [*SMALL, "--initial", "start.npy", "--times", "0.001", "1e4", "-o", "run.h5"]
    options = {"cwd": tmp_path, "env": ENVIRONMENT, "stderr": subprocess.PIPE, "text": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([sys.executable, "-c", script, "evolve", *flags], **options) as process:
        assert any(line.startswith("t =") for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.stderr.read() and process.wait() == 130
    done = fdloc.load(tmp_path / "run.h5")
    exact = dense.linear(A, M, START[1:-1, 1:-1].ravel(), [0.001])[0]
    assert len(done) == 1 and done.array()[1:-1, 1:-1].ravel() == pytest.approx(exact, abs=1e-9)


def test_densities_and_their_ensemble(tmp_path):
    np.save(tmp_path / "start.npy", START)
    flags = [*SMALL, "--between", 500, 900, "--resolution", 100]
    report = fdloc_json("density", *flags, "--plot", cwd=tmp_path)
    exact = dense.density(A, M, report["energies"], 100)
    assert (np.abs(report["values"] - exact) < 4 * np.array(report["errors"])).all()
    exact = dense.density(A, M, report["energies"], 100, START[1:-1, 1:-1].ravel())
    flags += ["--state", "start.npy", "--draws", 1, "-o", "a.csv"]
    assert fdloc_json("ensemble", *flags, cwd=tmp_path)["means"] == pytest.approx(exact)
    done = run(
        "-m", "fdloc", "evolve", *SMALL, "--until", 1, "--initial", "start.npy", "--width", 1
    )
    assert done.returncode == 1 and "--width does not go with --initial" in done.stderr


LINE = ["--dim", 1, "--level", 6, "--lengths", 64, "--width", 3, "--times", 0, 2]


def test_a_coarse_gaussian_has_norm_one_and_a_warning():
    flags = [*LINE, "--refinements", 0, "--weight", 2, "--centre", 4, "--momentum", 1.5]
    done = run("-m", "fdloc", "evolve", *flags, "--json")
    report = json.loads(done.stdout)
    assert report["norms"] == pytest.approx([1, 1], abs=1e-9)
    assert report["tol_refers_to"] == "discrete problem" and report["mesh_error"] > 0.2
    assert done.stderr.count("warning: the mesh's error at t = 2") == 1


def test_an_ensemble_has_norm_one_and_one_warning(tmp_path):
    flags = [*LINE, "--refinements", 1, "--momentum", 3, "--draws", 2, "-o", tmp_path / "a.csv"]
    done = run("-m", "fdloc", "ensemble", *flags)
    assert done.stderr.count("warning:") == 1 and "2 of 2 draws" in done.stderr
    assert "within 1e-08 of the discrete problem" in done.stdout and "estimated at" in done.stdout
    rows = [line for line in (tmp_path / "a.csv").read_text().splitlines() if line[0] != "#"]
    assert np.genfromtxt(rows, delimiter=",", names=True)["norm"] == pytest.approx(np.ones(4))


def test_an_aliased_momentum_is_refused():
    done = run("-m", "fdloc", "evolve", *LINE, "--momentum", 25)
    assert done.returncode == 1 and "--momentum varies too fast" in done.stderr


HIGH_DEGREE = ["--dim", 1, "--level", 5, "--lengths", 48, "--refinements", 0, "--degree", 5]


def test_a_shaken_packet_with_a_ramp_and_a_loss():
    """V = 2 is uniform, so only the force moves the centre, by 2∫∫F."""
    flags = ["--alpha", 2, "--beta", 2, "--ramp", 4, "--shake", 0.5, 3, "--loss", 0.25]
    report = fdloc_json(
        "evolve", *HIGH_DEGREE, *flags, "--continuum", "--width", 2, "--times", 1, "--tol", 1e-5
    )
    assert report["norms"] == pytest.approx([np.exp(-0.25)], abs=1e-5)
    assert max(report["errors"]) <= 1e-5
    shift = (1 - np.sin(3) / 3) / 3
    assert report["centres"][0] == pytest.approx([24 + shift], abs=1e-4)
    momentum = (1 - np.cos(3)) / 6
    energy = 1 / 16 + momentum**2 + 2 / 4 - 0.5 * np.sin(3) * shift
    assert report["energies"] == pytest.approx([np.exp(-0.5) * energy / 2], abs=1e-4)


def test_layers_absorb_the_packets_of_an_ensemble(tmp_path):
    flags = ["--beta", 1.01, "--ramp", 1, "--width", 2, "--momentum", 2.5, "--absorb", 10]
    flags += ["--times", 0.5, 12, "--tol", 1e-3, "--draws", 1, "--no-plot"]
    fdloc_json("ensemble", *HIGH_DEGREE, *flags, "-o", tmp_path / "absorbed.csv")
    early, late = fdloc.read_ensemble(tmp_path / "absorbed.csv")["norm"]
    assert early > 0.999 and late < 0.01


@pytest.mark.parametrize("weighted", [False, True])
def test_a_plane_wave_has_norm_1_in_the_continuum_whatever_the_mesh(tmp_path, weighted):
    flags = ["--dim", 1, "--level", 4, "--lengths", 16, "--scale", 0, "--boundary", "periodic"]
    if weighted:
        np.save(tmp_path / "weight.npy", 1 + 1e-9 * np.arange(16))
        flags += ["--weight", tmp_path / "weight.npy"]
    flags += ["--wave", np.pi, "--energies", np.pi**2, "--resolution", 0.5]
    report = fdloc_json("density", *flags, "--continuum", "--tol", 1e-4)
    assert report["values"] == pytest.approx([2 / np.sqrt(2 * np.pi)], rel=1e-4)
