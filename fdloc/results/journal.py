"""An ensemble's CSV file, to which every rank appends its draws as they finish."""

import fcntl
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import replacing


def _settings_of(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _has_rows(path: Path) -> bool:
    """Whether a file holds anything but the header that a run without results leaves."""
    if not path.exists():
        return False
    with path.open("rb") as file:
        header = file.readline()
        return bool(header and (file.read(1) or not header.startswith(b"seed,converged,")))


def witness_seed(path: Path, default: int) -> int:
    """The seed whose potential identifies the run in `path`, or `default` for a new run."""
    try:
        stored = json.loads(_settings_of(path).read_text())["parameters"]["witness_seed"]
        return int(stored) if _has_rows(path) else default
    except (OSError, ValueError, KeyError, TypeError):
        return default


class Journal:
    """The rows in `path`, and beside it in `path`.json the parameters that they were made with."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._columns = path, list(columns)
        self._settings = _settings_of(path)

    def start(self, parameters: Mapping[str, Any]) -> None:
        """Begin the files, or check that they belong to a run with these parameters."""
        parameters = json.loads(json.dumps(parameters, default=lambda number: number.item()))
        if not _has_rows(self._path):
            with replacing(self._settings) as scratch:
                scratch.write_text(
                    json.dumps({"format_version": 1, "parameters": parameters}, indent=1)
                )
            self._rewrite([])
            return
        advice = "choose another file, or delete this one to start afresh"
        try:
            stored = json.loads(self._settings.read_text())["parameters"]
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(
                f"cannot resume {self._path}: its parameters in {self._settings.name} are "
                f"missing or damaged; {advice}"
            ) from None
        for name in parameters | stored:
            if stored.get(name) != parameters.get(name):
                raise ValueError(
                    f"cannot resume {self._path} with other parameters: {name} was "
                    f"{stored.get(name)}, and is now {parameters.get(name)}; {advice}"
                )

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep a second run away from these files."""
        with self._settings.open("r+") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another run is writing {self._path}") from None
            yield

    def append(self, row: Sequence[Any]) -> None:
        """Add a row and wait until it is on the disk."""
        with self._path.open("a") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            file.write(",".join(map(str, row)) + "\n")
            file.flush()
            os.fsync(file.fileno())

    def tidy(self) -> Array:
        """Sort the rows by seed, drop one that a kill cut short, and return them."""
        header, *lines = self._path.read_text(encoding="utf-8-sig").split("\n")
        if header.split(",") != self._columns:
            raise ValueError(
                f"cannot resume {self._path}: its first line is not the header of this run"
            )
        kinds = {"seed": np.uint64, "converged": np.int8}
        dtype = np.dtype([(name, kinds.get(name, float)) for name in self._columns])
        rows = {}
        for number, line in enumerate(lines[:-1], 2):
            try:
                if line.strip():
                    cells = line.split(",")
                    rows[int(cells[0])] = (
                        line,
                        np.array((int(cells[0]), *map(float, cells[1:])), dtype),
                    )
            except (ValueError, OverflowError):
                raise ValueError(
                    f"cannot resume {self._path}: line {number} is damaged; delete that line"
                ) from None
        self._rewrite([rows[seed][0] for seed in sorted(rows)])
        return np.array([rows[seed][1] for seed in sorted(rows)], dtype)

    def _rewrite(self, lines: list[str]) -> None:
        with replacing(self._path) as scratch:
            scratch.write_text("".join(line + "\n" for line in [",".join(self._columns), *lines]))
