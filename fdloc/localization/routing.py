"""Overrides for the choices that fdloc makes by cost. This is no part of the public interface.

Windows and local counts pay only on large boxes, where an independent answer is dear. With these
overrides, tests and benchmarks reach the same code on small boxes. They pass a `Routing` as the
keyword `_routing` of `eigenstates`, `ground_state` or `count_states`. No override touches a safety
margin or a tolerance, so a result must be as right with any of them as without.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Routing:
    """The choices to fix. The defaults leave every choice to the estimates of cost.

    Attributes
    ----------
    windows
        True tries windows however small the domain is and whatever they cost. The solver still
        turns to the global route if the states do not localize. False never tries windows.
    filter
        Whether to screen by the filter and never by the envelope, which still ranks the seeds.
    excited_seeds
        Whether the excited states of a deep well may lower the bound that the seeds give.
    local_counts
        Whether to count near the wells even where the calls for each well cost more than they save.
    modest_unknowns
        If given, no matrix with more unknowns is factorized for a count that nobody asked for.
    waves
        With `continuum=True`: True tries plane waves first, and False never tries them.
    """

    windows: bool | None = None
    filter: bool = False
    excited_seeds: bool = True
    local_counts: bool = False
    modest_unknowns: int | None = None
    waves: bool | None = None


BY_COST = Routing()
"""The routing of every solve that a user starts."""

ELEMENTS = Routing(waves=False)
"""The routing of a method that plane waves do not have."""
