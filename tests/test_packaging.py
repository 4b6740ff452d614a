import json
import shutil
import subprocess
import sys
import zipfile

import oracle
import pytest
from reference import ROOT, run

import fdloc


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository with a copy of the package."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "fdloc", folder / "fdloc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test commit -qm test"):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return folder


def pip(*arguments):
    done = run("-m", "pip", *arguments, "--no-deps", "--no-index", "--no-build-isolation")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_command_works(source, tmp_path, route):
    target = f"git+{source.as_uri()}"
    if route == "wheel":
        pip("wheel", source, "-w", tmp_path)
        (target,) = tmp_path.glob("*.whl")
        metadata = zipfile.ZipFile(target).read(f"fdloc-{fdloc.__version__}.dist-info/METADATA")
        required = [line for line in metadata.decode().splitlines() if "Requires-Dist" in line]
        built = ("firedrake", "petsc", "slepc", "mpi4py", "h5py")
        assert required and not any(name in line for line in required for name in built)
    pip("install", target, "--target", site := tmp_path / "site")
    arguments = ["solve", "--dim", 1, "--level", 5, "--json"]
    done = run(site / "bin" / "fdloc", *arguments, cwd=tmp_path, env={"PYTHONPATH": str(site)})
    exact = oracle.eigenvalues(fdloc.potentials.uniform(1, 5, seed=0).values, 2, 5)
    assert json.loads(done.stdout)["eigenvalues"] == pytest.approx(exact, rel=1e-8)


def test_without_firedrake_it_says_how_to_get_it(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path], check=True)
    command = [tmp_path / "bin" / "python", "-m", "fdloc", "solve"]
    done = subprocess.run(command, capture_output=True, text=True, env={"PYTHONPATH": str(ROOT)})
    assert done.returncode == 1 and "make install" in done.stderr
