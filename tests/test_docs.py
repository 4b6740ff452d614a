"""The manual's examples, and those in docstrings."""

import doctest
import importlib
import re
import shlex

import pytest
from reference import ROOT, run

import fdloc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = re.compile(
    r"^```python\n(.*?)^```|^(?:mpiexec -n (\d+) )?(fdloc [^\n]*--[^\n]*)$", re.M | re.S
)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLES.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, ranks, command in EXAMPLES.findall(page.read_text()):
        if command:
            done = run("-m", *shlex.split(command, comments=True), ranks=int(ranks or 1))
            assert done.returncode == 0, done.stderr
        else:
            exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize(
    "module",
    [
        "geometry.box",
        "coefficients.potential",
        "potentials",
        "solvers.counts",
        "solvers.dynamics.evolution",
        "solvers.eigenstates",
        "solvers.ground_state",
        "solvers.lyapunov",
    ],
)
def test_docstrings(module):
    results = doctest.testmod(importlib.import_module(f"fdloc.{module}"))
    assert results.attempted and not results.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in fdloc.__all__:
        for each in getattr(getattr(fdloc, name), "__all__", [name]):
            assert re.search(rf"[`.]{each}\b", text), each
