"""The safety margins on which it rests that a result is right and lacks no state.

Each margin has its reason below, and a test that fails without it. `benchmarks/margins.py` takes
the margins away one by one to confirm that.

A number that decides correctness within a single method stands with its reason at the top of that
method's module. The main ones are in these modules:

- `solvers/eigen/one_window.py`: which pairs succeed a state when its window grows;
- `solvers/eigen/solution.py`, `solvers/eigen/ranks.py`: which eigenvalues count as equal;
- `solvers/condensate/descent.py`: when a state counts as the ground state;
- `solvers/continuum/`, `operators/waves/`, `solvers/dynamics/`: the errors of formulas, plane waves
  and packets;
- `linalg/counts.py`, `coefficients/formulas/`: the rounding in counts and in a formula's bounds.

Numbers that only steer the speed also stay where they are used.

The *height* is the distance of the highest wanted energy from the bottom of the potential. As
elsewhere, a is the diffusion, h the distance between nodes, and ε the side of a cell of V.
`docs/method.md` says which margins are proved, and which rest on experience.
"""

# ---- Screening: finding every well that may hold a wanted state

WALL_COST = 1.44
"""The least energy that a Dirichlet wall adds to the cell beside it, in units of a over the square
of the cell's side. Hardy's inequality gives j₀²/4 = 1.4458, for the first zero j₀ of J₀."""

WELL_RIM = 0.08
"""A well's first window ends where the envelope falls below this value, and so where a state has
under 1 % of its peak density. `WINDOW_LIFT` allows for what is cut off."""

RASTER_SCATTER = 1.25
"""On a mesh, V − τρ may vary inside a cell of the screening's raster. The screening then takes a
bound for the lowest state of that cell alone, with this multiple of the standard deviation there.
The cell's kinetic energy is thereby spent twice, so this is a measured margin and no bound."""

RASTER_BLUR = 2.0
"""A fine cell of the side h leaves its value on all raster cells that its bounding box meets. So
the variation in a raster cell counts as having the width √(ε² + this·h²). A factor of 1 is exact
for two triangles in a square, and the rest is for boxes that overlap."""

FILTER_DAMPING = 50
"""The factor by which the filter damps the states above its energy. They then stay far below
`FILTER_PEAK`."""

FILTER_PEAK = 0.5
"""The filtered constant function marks a well where it exceeds this value. A state of one sign
below the filter's energy gives 1 or more. On a coarse mesh, slightly negative tails can bring that
down to between this value and 1."""

FILTER_DEPTH = 2.5
"""A cell that lies this far below the energy, in units of dim·a/h², is marked as a well whatever
the filter shows. A state on a single node needs a depth of 3 for Q1, and of 2.5 for Q2."""

FILTER_BARRIER = 3
"""At degrees above 1, a cell that lies this far above the energy, in units of a/h², has its
neighbours below the energy marked as wells. The filter alone loses such wells from about 15."""

POINT_PHASE = 2.2
"""Point values stand for smooth samples only if no wave in those turns by a larger angle from one
point to the next. At π, the points can miss a wave altogether."""

POINT_COARSENESS = 0.7
"""Point values stand for smooth samples only while (kh)² stays below this, for the largest wave
number k of a state and the spacing h. A state that is narrower than h can lie between the points,
where V is far lower than on them."""

POINT_LIFT = 0.05
"""The screen on point values looks this share of the height higher, times (kh)². On a slope at a
Neumann wall the midpoint rule raises a state by about 0.01(kh)² more than differences lower it."""

CONDENSATE_SCREENING = 0.005
"""A condensate's wells are screened this share of the height above the chemical potential. All
other wells then lie a known gap away, which allows a larger residual. The chemical potential may
also rise a little as the windows change, without a new screening."""

# ---- Windows: finding every state in those wells, and keeping each once

WINDOW_LIFT = 0.03
"""The share of the height by which the walls of a well's first window may raise a state. The survey
of the window looks that much higher. That this is enough rests on experience."""

HADAMARD_REACH = 0.5
"""Moving a window's wall outwards lowers an eigenvalue at the rate ∫a(∂u/∂n)², by Hadamard's
formula. That rate is taken to last for this share of the window's width, though it decays
exponentially. A state that could sink among the wanted ones in this way gets a larger window."""

SURVEY_BLOCK = 1.5
"""A survey keeps the Ritz pairs up to this many `WINDOW_LIFT` above the wanted energy. The probe
looks one `WINDOW_LIFT` above. With a factor of 1, the probe would find anew a state whose rough
Ritz value lies just above the probe's energy."""

SURVEY_RESIDUAL = 0.3
"""A surveyed pair is iterated until its residual is this share of its distance from the highest
wanted energy. The states on the other side of that energy then make up at most 0.3² of the pair's
mass, which is under a tenth."""

CLUSTER_GAP = 2e-3
"""States within this share of the height above the last wanted one are converged too. All others
then lie a known gap away, which Kato and Temple's error bound needs."""

NEW_STATE = 0.4
"""A window's function is a further state if this share of its mass lies outside the span of those
taken before. A second copy of a state has next to none outside, and another state nearly all."""

SPREAD_STATE = 0.6
"""A combination of one window's functions is a further state if this share of its mass lies outside
the span of those taken before. It exceeds `NEW_STATE`, as the functions' errors add up."""

SAME_STATE = 0.8
"""When a window grows, a state counts as still in the block while the block holds this share of its
mass. Otherwise the state is put back, as a deeper well has drawn the block away."""

# ---- Sweeps: finding every state in a range of energies, and keeping each once

LEAK = 0.1
"""A window is wide enough for its core if the map from a state's values on the rim to those in the
core has at most this norm, apart from the window's own pairs. A node lies on the rims of a few
windows at most, so a state that no window had would be smaller than itself. Where waves
propagate, the norm is of order one or more."""

CORE_SHARE = 0.5
"""A state on a window that meets n cores has 1/n of its mass in one of them. A core answers for the
states that have this share of 1/n in it, so that a state on a border is lost to neither side."""

SWEEP_CLUSTER = 100
"""Eigenvalues within so many times the residual's target count as copies of one. A Krylov space
finds no more copies than it has starts, so as many copies as starts call for more starts."""

NEW_IN_SWEEP = 0.02
"""A sweep's function is a further state if this share of its mass lies outside the known states. A
state that is found again leaves next to nothing, as both copies have tiny residuals. Another
mixture of resonant states can leave any share."""

# ---- Residuals: when a Ritz value meets the tolerance

RESIDUAL_SAFETY = 0.5
"""Residuals are held to this share of what Kato and Temple's bound allows, which quarters the
error. The errors of the pairs in a cluster can add up in one eigenvalue."""

TRUSTED_GAP = 0.7
"""A *guard* is a Ritz pair that the block holds above the wanted ones. This share of the distance
from the wanted states to the last guard counts as their gap. The guard's Ritz value is only an
upper bound, and the rest of the distance is the residual that `GUARD_RESIDUAL` allows."""

GUARD_RESIDUAL = 0.3
"""A guard's residual must be below this share of its distance from the wanted states. States as low
as the wanted ones then make up at most 0.3² of the guard's mass, which is under a tenth."""

LOOSEST_ERROR = 1e-3
"""However loose the tolerance, the global route resolves eigenvalues to this share of their
height. Rougher states would blind the probe."""

# ---- The probe: the randomized search for missed states, in `linalg/probe.py`

PROBE_REDUCTION = 1e-4
"""The probe ends only once its residual has fallen by this factor. That guards against a
multigrid cycle far weaker than the bound behind `PROBE_CHANCE` assumes."""

PROBE_CHANCE = 1e-3
"""The probe's residual must also fall to this share of what the noise is expected to hold of any
state. The chance of missing a state is then below this number, as `linalg/probe.py` derives."""

PROBE_SLACK = 0.5
"""The probe looks this share of the tolerance below the last value, so that it does not chase the
copies of that value. A state missed above there changes no value by more than the tolerance."""

# ---- Counts

ENVELOPE_SLACK = 1e-9
"""The share by which the envelope must exceed its Jacobi step for a cell to count as proved. That
is far above the rounding of the check, and far below what the sweeps round up by."""

# ---- Potentials

HARD_WALL = 1e14
"""V is a hard wall where it exceeds Σa/h² + max(min V, 0) by this factor. A finite wall of that
height would lower the eigenvalues by about 1e-14 of themselves, and much higher ones overflow."""

UNRESOLVED = 0.01
"""A formula gets a warning if a finer quadrature would change a state's potential energy by this
share of the eigenvalue's scale. That is about the error of a usual mesh."""

SPURIOUS = 2 / 3
"""A state is refused as an artefact of the quadrature if a finer rule takes away this share of its
attraction ∫(λ − V)₊u²."""

# ---- The continuum: estimating the error of the mesh
# Errors fall as a power of the *resolution*, (degree + 1)² over the side of the elements. The
# exponent is the *order*.

ALGEBRAIC_SHARE = 1 / 16
"""The share of the tolerance to which each discrete problem is solved. The rest is left for the
error of the mesh, and for the noise that the discrete errors add to its estimate."""

CORNER_ORDER = 2.5
"""The order assumed for cell values whose jumps are resolved. The corners of the cells give the
order 4, but only in the limit."""

SINGULAR_ORDER = 1.0
"""The order assumed for all other problems, unless a lower one is seen. It is the order of a slit,
which is the worst re-entrant corner."""

SINGULAR_SAFETY = 2.0
"""The factor on the estimate for those other problems. The assumed order can be the true one, and
the bare estimate then falls on either side of the error."""

WAVE_SAFETY = 4.0
"""The factor on the error of plane waves that a grid with 1.5 times the points shows. That grid has
an error too, so it shows only 5/9 of one that falls as h², and a third of one that falls as h."""

RESOLVED_JUMP = 0.5
"""A state's decay into a jump J of V is resolved once √(J/a) is at most this share of the
resolution. A higher jump acts as a hard wall, and the differences between resolutions do not show
the error of that."""

STEEP_FORMULA = 16
"""A formula counts as jumping inside a cell if the root of its range there, over a, exceeds the
resolution by this factor. A pole such as 1/r² stays below that, however close the Gauss points
come."""

OPAQUE = 100
"""A cell that lies this far above a state, in units of Σa/ε², lets at most e⁻²⁰ of the state's
density through. What lies beyond such a cell needs no resolving."""

# ---- Dynamics

COLLAPSE = 1.0
"""A packet has collapsed once |δ|·|u|²h²/a reaches this value. The peak of a Townes profile is then
two nodes wide."""

COLLAPSE_GROWTH = 3.0
"""For a collapse, the packet's peak density must also have grown by this factor. Otherwise the
packet has only started that narrow."""

CHANGE_BETWEEN_KNOTS = 0.25
"""The share of its whole range that a function of the clock may cover between two knots. No time
step passes more than one knot, so that the steps' ends fall on every pulse, however short."""

COMPANION = 0.75
"""The error of split steps is taken to be this share of their distance from a companion run. That
has 2/3 of the steps and a coarser grid, and so three to ten times the error. A factor of 7/3 would
do."""

SLOW_CONVERGENCE = 2.0
"""The error of a packet or a density is taken to be this many times what the distances between
resolutions suggest. At kinks and corners those fall by a power, which the first few overstate."""
