"""All localized states in a range of energies, from windows that sweep the domain.

No screening can tell where the states inside the spectrum lie. So the domain is cut into *cores*,
and each core is searched on a window that pads it. A core answers for the states that have a fair
share of their mass in it.

- `plan` measures how fast states decay, and chooses slices of the range, cores and padding.
- `search` finds the states of one core, and grows windows until each is one of the whole domain.
- `merging` keeps each state once, although several cores may find it.
- `driver` takes the cores in turn, and shares them among the ranks.
"""
