"""The samples in a coefficient, and the cell values that are added to them, in an HDF5 group."""

import json
from typing import Any

import h5py

from fdloc.coefficients.potential import Potential, PotentialSum, SampledPotential
from fdloc.geometry.box import Box


def write_samples(group: h5py.Group, name: str, given: PotentialSum) -> None:
    """Write the samples of the coefficient `name` with its cell values, if it has any samples."""
    if not given.samples:
        return
    if given.cells is not None:
        _write_values(group, f"{name}_cells", given.cells).attrs.update(_described(given.cells))
    for number, samples in enumerate(given.samples):
        own = group.create_group(f"{name}_samples/{number}")
        _write_values(own, "values", samples)
        own.attrs.update(_described(samples))
        own.attrs.update(interpolation=samples.interpolation, cells=samples.box.cells)
        if samples.coordinates is not None:
            own.update(dict(zip("xyz", samples.coordinates, strict=False)))


def _write_values(group: h5py.Group, key: str, potential: Potential) -> h5py.Dataset:
    return group.create_dataset(key, data=potential.values, compression="gzip", compression_opts=1)


def _described(potential: Potential) -> dict[str, Any]:
    """The attributes that cell values and samples share."""
    return {
        "lengths": potential.box.lengths,
        "origin": potential.box.origin,
        "source": json.dumps(potential.source, default=lambda number: number.item()),
    }


def read_summands(group: h5py.Group, name: str) -> list[Potential]:
    """The cell values and the samples that `write_samples` wrote for a coefficient."""
    summands: list[Potential] = []
    if f"{name}_cells" in group:
        stored = group[f"{name}_cells"]
        cells = Potential(stored[...], stored.attrs["lengths"], stored.attrs["origin"])
        cells.source = json.loads(stored.attrs["source"])
        summands.append(cells)
    for number in range(len(group.get(f"{name}_samples", ()))):
        own = group[f"{name}_samples/{number}"]
        box = Box(own.attrs["cells"], own.attrs["lengths"], own.attrs["origin"])
        coordinates = tuple(own[axis][...] for axis in "xyz" if axis in own) or None
        samples = SampledPotential(own["values"][...], box, own.attrs["interpolation"], coordinates)
        samples.source = json.loads(own.attrs["source"])
        summands.append(samples)
    return summands
