"""VASP's LOCPOT, and its other files of that form.

A structure as in POSCAR comes first. Each data set then has a line of sizes, and the values on one
period with the first index running fastest. See https://www.vasp.at/wiki/index.php/LOCPOT.
"""

import math
import re

import numpy as np

from fdloc.io.readers import grids
from fdloc.io.readers.contents import Contents, check_size, choose_numbered
from fdloc.runtime.arrays import Array

_NUMBERS = r"[ \t]*[-+.\d][-+.\deE \t]*"
_STRUCTURE = re.compile(
    rf".*\n(?P<scale>{_NUMBERS})\n(?P<cell>(?:{_NUMBERS}\n){{3}})"
    r"(?:[ \t]*[A-Z].*\n)*"  # the elements, since VASP 5
    r"(?P<atoms>(?:[ \t]*\d[\d \t]*\n)+)"
    r"(?:[ \t]*[Ss].*\n)?"  # selective dynamics
    r"[ \t]*[DdCcKk].*\n"
)
_SIZES = re.compile(r"\s*(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*\n")


def is_vasp(start: str) -> bool:
    """Whether a text begins with a structure in VASP's form."""
    structure = _STRUCTURE.match(start)
    return structure is not None and grids.numbers(structure["cell"]).size == 9


def read_vasp(text: str, key: str | None) -> Contents:
    """One data set of a LOCPOT. Those of the spins have the keys "1", "2" and so on."""
    structure = _STRUCTURE.match(text)
    assert structure is not None
    atoms = sum(map(int, structure["atoms"].split()))
    body = text[structure.end() :].split("\n", atoms)[-1]
    sizes = _SIZES.match(body)
    if sizes is None:
        raise ValueError(
            f"no grid follows the {atoms} atoms of its VASP structure; a LOCPOT has one, and a "
            "POSCAR has none"
        )
    shape = tuple(map(int, sizes.groups()))
    check_size(shape)
    line_of_sizes = r"\n[ \t]*" + r"[ \t]+".join(sizes.groups()) + r"[ \t]*(?=\n)"
    blocks = re.split(line_of_sizes, body[sizes.end() :])
    index, which = choose_numbered([], len(blocks), shape, key)

    block = blocks[index].partition("augmentation")[0]
    if index == len(blocks) - 1:
        grids.check_last_number(block)
    values = grids.numbers(block)
    count = math.prod(shape)
    # A number for each atom precedes the next data set, and some writers pad the last line.
    extra = values[count:]
    if len(extra) == atoms or (len(extra) < 10 and not extra.any()):
        values = values[:count]
    grids.check_count(values.size, shape)

    steps = _cell(structure) / np.array(shape)[:, None]
    how = f"{which}a VASP grid, with lengths in ångström"
    return grids.in_space(values.reshape(shape, order="F"), np.zeros(3), steps, how, (0, 1, 2))


def _cell(structure: re.Match[str]) -> Array:
    """The lattice vectors, times one factor or one for each of x, y and z."""
    vectors = grids.numbers(structure["cell"]).reshape(3, 3)
    scale = grids.numbers(structure["scale"])
    if len(scale) not in (1, 3):
        raise ValueError(f"line 2 must hold one scale or three, got {scale.tolist()}")
    if scale[0] < 0:  # a negative scale is the cell's volume
        scale = np.cbrt(-scale[0] / abs(np.linalg.det(vectors)))
    return vectors * scale
