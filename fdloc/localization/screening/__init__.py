"""Screening: finding the wells that may hold a state below an energy, without solving for any.

Three screens meet the protocol `Screen`, and the window driver chooses between them. Read the files
in this order:

==============  ================================================================================
screen.py       the protocol: rank the deepest wells, and find all wells below an energy
seeds.py        rough states of the deepest wells, which give that energy
envelope.py     a bound, on the ε-cells, for all states below an energy; envelope.c sweeps it
wells.py        `EnvelopeScreen`: a window for each place where the envelope survives
promising.py    how the envelope ranks the wells, by its rate of decay in them
pieces.py       how wells that have run together are cut into overlapping windows
points.py       `PointScreen`: the envelope with point values, for smooth samples
filtering.py    `FilterScreen`: a polynomial filter on the nodes, for wells that are shallow
cells.py        tools for sets of ε-cells
==============  ================================================================================
"""
