"""The recipe of a lazy array or table in JSON's types, for files and for comparing the ranks'."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from fdloc.coefficients.lazy.array import fields_of
from fdloc.coefficients.lazy.derived import Affine, Part, Stretched, Sum
from fdloc.coefficients.lazy.draws import Checkerboard, Periodic, Tensorized, Uniform
from fdloc.coefficients.lazy.speckle import Speckle, SpeckleTable, SpeckleValues
from fdloc.geometry.box import Box

# Saved results hold the names of these classes and of their fields.
_FAMILIES = (Uniform, Checkerboard, Tensorized, Periodic, Speckle, SpeckleValues, SpeckleTable)
_KINDS = {each.__name__: each for each in (*_FAMILIES, Affine, Sum, Part, Stretched, Box)}

_LOCAL = ("path", "stamp")  # of a file, of which each node may have its own copy


def recipe_of(lazy: Any) -> Any:
    """Nested dictionaries with the kind and the fields of a lazy array, and of those within it."""
    if not dataclasses.is_dataclass(lazy):
        return lazy
    fields = {name: recipe_of(value) for name, value in fields_of(lazy).items()}
    return {"kind": type(lazy).__name__, **fields}


def from_recipe(recipe: Any, further: Mapping[str, Callable[..., Any]]) -> Any:
    """The lazy array of a recipe. `further` has the makers of kinds that are defined elsewhere."""
    if isinstance(recipe, list):
        return tuple(recipe)
    if not isinstance(recipe, dict):
        return recipe
    fields = {name: from_recipe(value, further) for name, value in recipe.items()}
    kind = fields.pop("kind")
    makers: dict[str, Callable[..., Any]] = {**_KINDS, **further}
    if kind not in makers:
        raise ValueError(f"it has a lazy potential of the unknown kind {kind!r}")
    return makers[kind](**fields)


def ingredients(lazy: Any) -> list[Any]:
    """All kinds, numbers and texts in a recipe that the values depend on, in a fixed order."""
    if isinstance(lazy, tuple | list):
        return [each for entry in lazy for each in ingredients(entry)]
    if not dataclasses.is_dataclass(lazy):
        return [lazy]
    fields = [value for name, value in fields_of(lazy).items() if name not in _LOCAL]
    return [type(lazy).__name__, *ingredients(fields)]
