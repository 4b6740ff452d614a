"""The local count: a proof of how many states lie below an energy, from small factorizations.

The section "The local count" of docs/spectrum.md proves it in five steps. The code follows them:

====  ============================================================  ==============================
step  what it says                                                  where
====  ============================================================  ==============================
1     the cell norms of u bound each face's share of its energy     `cell_bounds.failing_cells`
2     a positive φ splits that bound between the face's two cells   `cell_bounds.outflow`
3     true terms on a set W of cells, and the bounds elsewhere      `well_forms.relaxed_form`
4     if W holds the failing cells, its parts bound the count       `counting._upper_bound`
5     functions that vanish outside a part give a lower bound       `well_forms.clamped_form`
====  ============================================================  ==============================

`phi.py` gives φ tile by tile. `counting.local_count` grows W until the two bounds meet.
`well_mesh.py` assembles the forms.
"""
