"""The samples and the lazy summands of a coefficient, with its cell values, in an HDF5 group."""

import json
from pathlib import Path
from typing import Any

import h5py

from fdloc.coefficients.lazy.recipes import from_recipe, recipe_of
from fdloc.coefficients.lazy.speckle import SpeckleTable
from fdloc.coefficients.lazy_potential import LazyPotential, LazySpeckle
from fdloc.coefficients.potential import Potential, PotentialSum, SampledPotential
from fdloc.geometry.box import Box
from fdloc.io.readers.in_parts import FileValues


def write_samples(group: h5py.Group, name: str, given: PotentialSum) -> None:
    """Write the samples of the coefficient `name` with its cell values, if it has any samples.

    Lazy cell values are written in any case. A lazy potential is written as its recipe.
    """
    if not given.samples and not isinstance(given.cells, LazyPotential):
        return
    if given.cells is not None:
        _write_values(group, f"{name}_cells", given.cells).attrs.update(
            _described(given.cells, given.cells.box)
        )
    for number, samples in enumerate(given.samples):
        own = group.create_group(f"{name}_samples/{number}")
        _write_values(own, "values", samples)
        # A part of some samples holds them all, and is read as the whole.
        own.attrs.update(_described(samples, samples.table.box))
        own.attrs.update(interpolation=samples.interpolation, cells=samples.table.box.cells)
        if samples.coordinates is not None:
            own.update(dict(zip("xyz", samples.coordinates, strict=False)))


def _write_values(group: h5py.Group, key: str, potential: Potential) -> h5py.Dataset:
    if isinstance(potential, LazyPotential):
        lazy = potential.table if isinstance(potential, LazySpeckle) else potential.held
        return group.create_dataset(key, data=json.dumps(recipe_of(lazy)))
    return group.create_dataset(key, data=potential.values, compression="gzip", compression_opts=1)


def _described(potential: Potential, box: Box) -> dict[str, Any]:
    """The attributes that cell values and samples share."""
    return {
        "lengths": box.lengths,
        "origin": box.origin,
        "source": json.dumps(potential.source, default=lambda number: number.item()),
    }


def read_summands(group: h5py.Group, name: str) -> list[Potential]:
    """The cell values and the samples that `write_samples` wrote for a coefficient."""
    summands: list[Potential] = []
    if f"{name}_cells" in group:
        stored = group[f"{name}_cells"]
        place = stored.attrs["lengths"], stored.attrs["origin"]
        cells = Potential(stored[...], *place) if stored.ndim else _read_lazy(stored, *place)
        cells.source = json.loads(stored.attrs["source"])
        summands.append(cells)
    for number in range(len(group.get(f"{name}_samples", ()))):
        own = group[f"{name}_samples/{number}"]
        box = Box(own.attrs["cells"], own.attrs["lengths"], own.attrs["origin"])
        coordinates = tuple(own[axis][...] for axis in "xyz" if axis in own) or None
        stored = own["values"]
        samples: Potential
        if stored.ndim:
            samples = SampledPotential(stored[...], box, own.attrs["interpolation"], coordinates)
        else:
            samples = _read_lazy(stored, box.lengths, box.origin)
        samples.source = json.loads(own.attrs["source"])
        summands.append(samples)
    return summands


def _read_lazy(stored: h5py.Dataset, lengths: Any, origin: Any) -> Potential:
    """The lazy potential for a recipe. A file that has gone is looked for beside the result."""

    def file_values(path: str, **fields: Any) -> FileValues:
        beside = Path(stored.file.filename).resolve().with_name(Path(path).name)
        if not Path(path).is_file() and beside.is_file():
            path = str(beside)
        return FileValues(path, **fields)

    lazy = from_recipe(json.loads(stored.asstr()[()]), {"FileValues": file_values})
    if isinstance(lazy, SpeckleTable):
        return LazySpeckle(lazy, lazy.box, {})
    return LazyPotential(lazy, Box(lazy.shape, lengths, origin), {})
