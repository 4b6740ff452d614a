"""One process at a time, with file locks and without."""

import subprocess
import sys

import pytest

from fdloc.runtime.locks import exclusive

START = """
import errno, fcntl, os, pathlib, sys, time
from fdloc.runtime.locks import exclusive
path = pathlib.Path(sys.argv[1])
def refuse(*_):
    raise OSError(errno.ENOSYS, "no locks")
if sys.argv[2] == "False":
    fcntl.flock = refuse
"""


def started(script, path, locks):
    command = [sys.executable, "-c", START + script, path, str(locks)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


@pytest.mark.parametrize("locks", [True, False])
def test_a_claim_ends_with_its_process(tmp_path, locks):
    script = "with exclusive(path): print(flush=True); input()"
    with started(script, path := tmp_path / "table", locks) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match=f"process {holder.pid}"), exclusive(path):
            pass
        with exclusive(tmp_path / "table.2"):
            holder.kill()
    with exclusive(path):
        pass
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("locks", [True, False])
def test_no_two_contenders_get_in(tmp_path, locks):
    script = """
entered = 0
while entered < 20:
    try:
        with exclusive(path):
            path.mkdir(); time.sleep(0.002); path.rmdir()
            entered += 1
    except ValueError:
        pass
"""
    contenders = [started(script, tmp_path / "table", locks) for _ in range(4)]
    for each in contenders:
        each.communicate()
    assert [each.returncode for each in contenders] == [0] * 4


@pytest.mark.parametrize("text", ["unlocked 1 another-host\n", ""])
def test_a_claim_that_cannot_be_checked_is_respected(tmp_path, text):
    (tmp_path / "table.0123abcd.lock").write_text(text)
    with pytest.raises(ValueError, match="delete .*0123abcd.lock"), exclusive(tmp_path / "table"):
        pass
