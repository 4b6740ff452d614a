"""The command for a range of energies."""

import numpy as np
import oracle
import pytest

import fdloc
from fdloc.cli.arguments import parse
from fdloc.cli.commands import COMMANDS

LINE = "--dim 1 --level 4 --refinements 2 --seed 3"
RIGHT = oracle.eigenvalues(fdloc.potentials.uniform(1, 4, seed=3).values, 2, 6)
BETWEEN = f"--between {RIGHT[1:3].mean()} {RIGHT[4:].mean()}"


def command(line):
    arguments, _ = parse(line.split())
    return COMMANDS[arguments.command](arguments)


@pytest.mark.parametrize("flag", ["", "--observables-only"])
def test_solve_between(flag, tmp_path):
    report, _ = command(f"solve {LINE} {BETWEEN} {flag} -o {tmp_path}/s.h5")
    np.testing.assert_allclose(report["eigenvalues"], RIGHT[2:5], rtol=1e-8)
    assert report["indices"] == [2, 3, 4]
    assert command(f"plot {tmp_path}/s.h5")[0]["centres"] == report["centres"]


def test_an_empty_range():
    assert "no state between 1 and 2" in command(f"solve {LINE} --between 1 2")[1]


def test_an_ensemble_without_a_resolution_takes_the_states(tmp_path):
    report, text = command(f"ensemble {LINE} {BETWEEN} --draws 1 -o {tmp_path}/t.csv")
    assert report["counts"][-1] == 3
    assert "states from" in text
