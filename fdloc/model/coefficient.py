"""A scalar coefficient on a box, which can be asked for its values and bounds on any part."""

from fdloc.runtime.arrays import Array


class Coefficient:
    """Cell values.

    Attributes
    ----------
    cells
        The part that is constant on each ε-cell.
    lower
        A lower bound on each ε-cell.
    typical
        About the mean on each ε-cell. Only guesses may rest on it.
    floor
        The least of the lower bounds.
    """

    def __init__(self, cells: Array) -> None:
        self.cells = self.lower = self.typical = cells
        self.floor = float(cells.min())
