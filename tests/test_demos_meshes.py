"""The demo on a Gmsh mesh, against dense linear algebra on matrices that Firedrake assembles."""

import runpy

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from reference import ROOT


def test_leaky_wire(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, slopes = runpy.run_path(str(ROOT / "demos" / "leaky_wire.py"))["main"](0)
    assert (tmp_path / "leaky_wire.png").stat().st_size > 5000

    mesh = fd.Mesh(str(ROOT / "demos" / "leaky_wire.msh"))
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    middles = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)
    potential = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    cells = np.random.default_rng(0).uniform(0, 2, (18, 12))
    numbers = (2 * middles.T + 1e-9).astype(int)  # a middle on a face belongs to the upper cell
    potential.dat.data[potential.cell_node_map().values[:, 0]] = cells[*numbers]
    free = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, 1).nodes)
    bulk = (fd.inner(fd.grad(u), fd.grad(v)) + potential * u * v) * fd.dx - 2 * u * v * fd.ds(2)
    rest, wire, mass = (
        fd.assemble(form).petscmat[:, :][np.ix_(free, free)]
        for form in (bulk, u("+") * v("+") * fd.dS(3), u * v * fd.dx)
    )
    expected, vectors = scipy.linalg.eigh(rest - 4 * wire, mass, subset_by_index=(0, 4))
    assert expected[0] < 0 and values == pytest.approx(expected, abs=1e-7)
    assert slopes == pytest.approx(-np.diag(vectors.T @ wire @ vectors), abs=1e-3)
