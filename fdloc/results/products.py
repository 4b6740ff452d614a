"""Overlaps between the states of two results."""

from contextlib import ExitStack

from fdloc.fields.products import Side, comparable, products
from fdloc.results.evolution import Evolution
from fdloc.results.measurements import known_weight
from fdloc.results.result import Eigenstates, GroundState, fields_of
from fdloc.runtime.arrays import Array


def overlaps(
    first: Eigenstates | GroundState | Evolution, second: Eigenstates | GroundState | Evolution
) -> Array:
    """∫ūv for each state u of one result, as rows, and each state v of another, as columns.

    An evolution has a state for each time, and makes the matrix complex. The problems must share a
    box and its ε-cells, and may differ in all else. On a mesh they must share the fine mesh. With
    weights the integrand is √(ρ₁ρ₂)·ūv, so that eigenstates are orthonormal.
    """
    sides = [_side(first), _side(second)]
    if not comparable(first.problem.domain, second.problem.domain):
        raise ValueError(
            "overlaps need two problems on one box, or on one fine mesh, got "
            f"{first.problem} and {second.problem}"
        )
    with ExitStack() as stack:
        for side in sides:
            stack.enter_context(side.domain.unmoved())
        result = products(*sides)
    # An evolution's functions are the real and the imaginary part at each time.
    if isinstance(first, Evolution):
        result = result[0::2] - 1j * result[1::2]
    if isinstance(second, Evolution):
        result = result[:, 0::2] + 1j * result[:, 1::2]
    return result


def _side(result: Eigenstates | GroundState | Evolution) -> Side:
    if not isinstance(result, Eigenstates | GroundState | Evolution):
        raise TypeError(
            f"overlaps need eigenstates, ground states or evolutions, got {type(result).__name__}"
        )
    fields = fields_of(result)
    if isinstance(result, Eigenstates) and len(fields) < len(result):
        raise ValueError("overlaps need the states themselves: solve with keep_states=True")
    if isinstance(result, Evolution) and len(fields) < 2 * len(result):
        raise ValueError("with keep_states=False only the last state is kept: pass evolution[-1]")
    return Side(result.problem.domain, fields, known_weight(result.problem, "overlaps"))
