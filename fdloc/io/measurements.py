"""The folder beside an ensemble's table that holds what a user's function measured.

Each draw has a NumPy archive of its own, which appears whole or not at all. So the ranks need no
lock, and a kill damages nothing. The file ``shapes.json`` has the names and shapes of the first
draw that was stored, which all others must match.
"""

import json
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fdloc.runtime.arrays import Array
from fdloc.runtime.atomic import naming, replacing, scratch_beside

_SHAPES = "shapes.json"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class StoredMeasurements:
    """The `Measurements` in a folder.

    Attributes
    ----------
    shapes, first_seed
        The shape of each measurement by its name, and the draw that these were taken from.
    token
        A random word that tells this folder from a later one in the same place.
    """

    folder: Path
    shapes: dict[str, tuple[int, ...]]
    first_seed: int
    token: str

    def read(self, seed: int, name: str) -> Array:
        """One measurement of one draw."""
        if _stored_in(self.folder) != self:
            raise ValueError(
                f"the measurements in {self.folder} have been deleted or replaced since this "
                "table was made; call ensemble or read_ensemble again"
            )
        path = _archive_of(self.folder, seed)
        try:
            with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as entry:
                return np.lib.format.read_array(entry)
        except FileNotFoundError:
            raise ValueError(
                f"the draw with seed {seed} has no measurements in {self.folder}; run the "
                "ensemble again with measure, which adds them"
            ) from None
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError):
            raise ValueError(
                f"{path} is damaged; delete it, and run the ensemble again with measure"
            ) from None


class MeasurementFolder:
    """The place of a table's measurements. Only the run that has locked the table may write."""

    def __init__(self, table_path: Path) -> None:
        self._folder = table_path.with_name(table_path.name + ".measured")

    def stored(self) -> StoredMeasurements | None:
        """What the folder holds, or None if no draw has been measured."""
        return _stored_in(self._folder)

    def tidy(self) -> set[int]:
        """Remove the scratch files that a kill has left, and return the seeds that are stored."""
        if self.stored() is None:
            return set()
        for scratch in self._folder.glob(".*.partial.npz"):
            scratch.unlink()
        return set(self._seeds())

    def remove(self) -> None:
        """Delete the measurements. A folder that is not fdloc's is left alone."""
        if not (self._folder / _SHAPES).exists():
            return
        # The shapes go last, so that a kill in between leaves a folder that is known as fdloc's.
        for seed in self._seeds():
            _archive_of(self._folder, seed).unlink()
        for scratch in self._folder.glob(".*.partial.npz"):
            scratch.unlink()
        (self._folder / _SHAPES).unlink()
        if not any(self._folder.iterdir()):
            self._folder.rmdir()

    def write(self, seed: int, arrays: Mapping[str, Array]) -> None:
        """Store a draw's measurements, and wait until they are on the disk."""
        shapes = {name: array.shape for name, array in arrays.items()}
        first = self.stored() or self._begin(seed, shapes)
        if shapes != first.shapes:
            hint = ""
            if shapes.keys() == first.shapes.keys():
                hint = (
                    ". The grid of momentum_density differs between draws, and with continuum=True "
                    "that of array does too: interpolate such values to fixed points"
                )
            raise ValueError(
                f"measure must return the same names and shapes for all draws, but gave {shapes} "
                f"for the seed {seed} and {first.shapes} for the seed {first.first_seed}; mend the "
                f"function, or delete {self._folder} to measure all draws anew{hint}"
            )
        # This is the format of np.savez, which would mistake some names for its own arguments.
        path = _archive_of(self._folder, seed)
        with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)

    def _seeds(self) -> list[int]:
        return [int(path.stem) for path in self._folder.glob("*.npz") if path.stem.isdecimal()]

    def _begin(self, seed: int, shapes: dict[str, tuple[int, ...]]) -> StoredMeasurements:
        """Create the folder with these shapes, unless another rank is quicker, and read it.

        A folder cannot be renamed onto one that holds a file. So of several ranks that try, exactly
        one succeeds, on file systems without locks too.
        """
        contents = {
            "format_version": _FORMAT_VERSION,
            "shapes": shapes,
            "first_seed": seed,
            "token": secrets.token_hex(8),
        }
        scratch = scratch_beside(self._folder)
        try:
            with naming(self._folder):
                scratch.mkdir()
                with replacing(scratch / _SHAPES) as file:
                    file.write_text(json.dumps(contents))
                scratch.rename(self._folder)
        except OSError:
            if self.stored() is None:
                raise
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        stored = self.stored()
        assert stored is not None
        return stored


def _archive_of(folder: Path, seed: int) -> Path:
    return folder / f"{seed}.npz"


def _stored_in(folder: Path) -> StoredMeasurements | None:
    """The measurements that a folder's list of shapes describes, or None if it has no such list."""
    try:
        contents = json.loads((folder / _SHAPES).read_text())
        shapes = {name: tuple(shape) for name, shape in dict(contents["shapes"]).items()}
        return StoredMeasurements(folder, shapes, contents["first_seed"], contents["token"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{folder / _SHAPES} is damaged; delete {folder} to measure all draws anew"
        ) from None
