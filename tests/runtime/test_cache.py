"""The cache of compiled kernels, as clusters treat it."""

import os
import shutil

import pytest
from reference import run

from fdloc.runtime.cache import cached

LOAD = """
import sys, pathlib, numpy as np
from fdloc.runtime.compiled import address, load
load(pathlib.Path(sys.argv[1]), {"answer": "p"}, float).answer(address(x := np.zeros(1)))
print(x[0])
"""


class Site:
    """A cache, and a compiler that counts its calls."""

    def __init__(self, folder):
        self.cache, self.compiler, self._folder = folder / "cache", folder / "compiler", folder
        (folder / "answer.c").write_text("void answer(double *x) { *x = 42; }")
        self.install("1.0")

    def install(self, version):
        self.compiler.write_text(
            f'#!/bin/sh\n[ "$1" = --version ] && exec echo {version}\n'
            f'echo >> {self._folder}/calls\nexec cc "$@"\n'
        )
        self.compiler.chmod(0o755)

    def run(self, flags="", before=""):
        environment = {"FDLOC_CACHE_DIR": str(self.cache), "CC": f"{self.compiler} {flags}"}
        return run("-c", before + LOAD, "answer.c", env=environment, cwd=self._folder)

    def compiles(self, **options):
        (calls := self._folder / "calls").unlink(missing_ok=True)
        done = self.run(**options)
        assert done.stdout == "42.0\n", done.stderr
        return calls.exists()


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    assert site.compiles()
    return site


def test_each_compiler_has_its_own_entry(site):
    assert not site.compiles() and site.compiles(flags="-g")
    site.install("2.0")
    assert site.compiles() and not site.compiles()


def test_a_node_without_the_compiler_needs_a_warm_cache(site):
    site.compiler.unlink()
    assert not site.compiles()
    shutil.rmtree(site.cache)
    assert "needs a C compiler" in site.run().stderr


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:5000], lambda data: data[:-1] + b"x"]
)
def test_a_damaged_entry_is_rebuilt(site, damage):
    (entry,) = site.cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert site.compiles() and not site.compiles()


def test_a_read_only_cache_is_used_and_left_alone(site):
    # Root writes anywhere, unless it gives up its capabilities.
    before = """
import ctypes, os
if os.getuid() == 0:
    ctypes.CDLL(None).capset((ctypes.c_uint * 2)(0x20080522, 0), (ctypes.c_uint * 6)())
"""
    site.cache.chmod(0o555)
    assert not site.compiles(before=before) and site.compiles(before=before, flags="-g")
    assert len(os.listdir(site.cache)) == 1
    site.cache.chmod(0o755)


def test_a_cache_that_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FDLOC_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert cached("a.txt", "key", lambda path: path.write_text("made")).read_text() == "made"


def test_importing_firedrake_does_not_move_the_cache():
    script = """
import os
from fdloc.runtime.cache import _folder
os.environ.pop("XDG_CACHE_HOME", None)
before = _folder()
import firedrake
assert _folder() == before
"""
    done = run("-c", script)
    assert done.returncode == 0, done.stderr
