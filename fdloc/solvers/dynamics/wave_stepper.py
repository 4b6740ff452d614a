"""The choice of window, grid, step and precision for a pair of waves, and the packet's error.

The pair moves in *stretches* of a few steps. Before a stretch the window gets room for it. After a
stretch the step and the grid are tested, and if either was too coarse the stretch is taken again.
The function is scaled so that its mass at t = 0 is the volume of one of its first points, and all
errors here are relative to that norm.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdloc import margins
from fdloc.operators.waves.packet_window import PacketWindow
from fdloc.operators.waves.split_steps import FOURTH, SIXTH
from fdloc.runtime.arrays import Array
from fdloc.runtime.errors import ConvergenceError
from fdloc.solvers.dynamics.run import Request
from fdloc.solvers.dynamics.wave_equation import NotSmooth, Sampled, WaveEquation
from fdloc.solvers.dynamics.wave_pair import (
    Layout,
    Pair,
    Setting,
    finer_steps,
    support,
    top_wavenumbers,
)
from fdloc.solvers.dynamics.wave_start import WaveStart

logger = logging.getLogger(__name__)

# The shares of `tol` that each source of error may take.
_DISTANCE = 1.1  # the distance from the companion
_TAILS = 0.22  # the waves that the companion lacks
_RIM = 0.3  # what comes within reach of a cut face
_ALIASING = 0.25
_ROUNDING = 0.35

_NOISE = {np.complex64: 2e-8, np.complex128: 1e-16}
"""The error that rounding adds in one kick and drift. Its bias makes it add up linearly. Measured
in single precision: 1.5e-8."""

_SEED = 1e-3  # of `tol`: the most noise that the companion starts with, lest it shorten the steps
_SINGLE_FROM = 2e-5  # the `tol` below which the random part of single rounding would matter
_LEAST_ERROR = 3e-15  # that is asked of a grid or a stretch in double precision
_SIXTH_ORDER_BELOW = 5e-6  # a looser `tol` is limited by resonances, against which order is no help
_STRONGEST_LOSS = 50  # times a step. A backward kick then amplifies by less than 8.
_MOST_STEPS = 1e9
_RECENT = 4  # stretches, from which the growth of the distance is forecast
_SLOW_DECAY = 24  # a grid's top wavenumber over that of the packet's bulk and of V's features
_CHEAP = 3e8  # points times stages, which are spent even where the spectrum decays so slowly
_COLLAPSE = 10  # the growth of the kinetic energy from which an attraction has won


class Missed(ConvergenceError):
    """The estimated error has passed `tol`. At the last time it would be `excess` times `tol`."""

    excess = math.inf


class _Stretch(NamedTuple):
    """The end of a stretch, and the companion's steps up to there."""

    end: float
    steps: int


class _Record(NamedTuple):
    """The estimated error and the distance from the companion at one time."""

    time: float
    error: float
    distance: float


class WaveStepper:
    """Moves a pair on. `care` is a factor up to 1 on all errors that it allows. All is collective.

    Every rank does all the work, and each decision rests on the first rank's numbers.

    Attributes
    ----------
    amplitude
        The factor by which the pair's functions are smaller than the true ones.
    work
        The sum of the points over all transforms in the steps so far.
    """

    def __init__(
        self, request: Request, equation: WaveEquation, start: WaveStart, care: float
    ) -> None:
        self._request = request
        self._comm = request.problem.domain.comm
        self._target = max(care * request.tol, _LEAST_ERROR)
        self._misfit = start.misfit
        peak = np.abs(start.values).max()
        self.amplitude = float(self._comm.bcast(peak * np.linalg.norm(start.values / peak)))
        self._mass = start.basis.volume
        self._norm = math.sqrt(self._mass)
        self.work = 0
        self._rim_mass = 0.0
        self._tail_mass = 0.0
        self._aliasing = 0.0
        self._rounding = 0.0
        self._noise_mass = 0.0  # that rounding has spread over any tenth of the window or spectrum
        self._distance = 0.0
        self._history: list[_Record] = []
        self._calm = 0  # stretches since the grid has changed
        self._patience = 4  # stretches after which it may get coarser
        self._coarsest = equation.spacings
        self._off_course = 0  # stretches in a row with a forecast above `tol`
        self._refinements_left = 3  # for that reason, which may also be an instability
        self._tested = 0  # stretches in a row whose step has stood its test
        self._frequency = 0.0
        self._has_moved = False
        self._untested = 0  # stretches since the last test
        values = start.values / self.amplitude
        self.setting = self._setting_for(equation, start, values)
        self._duration = self.setting.duration
        self.pair = self._first_pair(start, values)
        self._first_energy = self.kinetic_energy() + abs(self.interaction_energy())
        self._start_wavenumbers = np.pi / self.pair.layout.spacings
        fastest = float(np.max(equation.factors * self._start_wavenumbers**2))
        # Far from the origin, the points' coordinates are rounded.
        box = equation.whole.box
        reach = np.abs(box.origin) + box.lengths
        self._misfit += 1e-16 * float(reach @ self._start_wavenumbers) / 2
        self._step = min(3 / fastest, self._duration / 8)

    @property
    def error(self) -> float:
        """The estimated L² error of the packet, relative to the first norm."""
        # The distance holds most of the other errors again. Those that it cannot see are added.
        seen = math.hypot(
            margins.COMPANION * self._distance,
            math.sqrt(self._tail_mass / self._mass) / 2,
            math.sqrt(self._rim_mass / self._mass),
            self._rounding,
            self._misfit,
        )
        phase_rounding = 4e-16 * abs(self.setting.reference) * self.pair.time
        return float(self._comm.bcast(seen + self._aliasing + phase_rounding))

    def kinetic_energy(self) -> float:
        """∫Σcᵢ|∂ᵢu|² for the pair's packet."""
        pair = self.pair
        axes = zip(
            self.setting.equation.factors, pair.spectra, pair.layout.wavenumbers, strict=True
        )
        return float(sum(factor * (masses @ k**2) for factor, masses, k in axes))

    def interaction_energy(self) -> float:
        """½∫g|u|⁴ for the pair's packet."""
        if not self.setting.coupling:
            return 0.0
        quartic = np.square(self.pair.density, dtype=float).sum()
        return float(self.setting.coupling * quartic * self.pair.layout.fine.basis.volume / 2)

    def advance(self, time: float, allowed: float) -> None:
        """Move on to a time. `Missed` is raised as soon as the error is above `allowed`."""
        while True:
            self._require_no_collapse()
            error = self.error
            self._history.append(_Record(self.pair.time, error, self._distance))
            if not error <= allowed:
                raise self._missed(error / allowed)
            if self.pair.time >= time:
                return
            self._request.check_interrupt()
            logger.debug("t = %.4g of %.4g", self.pair.time, self._duration)
            self._review_grid()
            self._take_stretch(time)

    # The start

    def _setting_for(self, equation: WaveEquation, start: WaveStart, values: Array) -> Setting:
        potential = Sampled(equation, start.window, start.basis.points, 0.0).at(0.0).potential
        reference = float(self._comm.bcast(np.vdot(np.abs(values) ** 2, potential)))
        coupling = self._request.delta * self.amplitude**2 / equation.weight
        scheme = FOURTH
        if self._target < _SIXTH_ORDER_BELOW and not (coupling and equation.has_loss):
            scheme = SIXTH
        # A spectrum that falls exponentially to the tails' limit then falls by 4 between the grids.
        e_folds = max(-math.log(_TAILS * self._target), 1)
        fineness = float(np.clip(1 + 1.4 / e_folds, 1.1, 1.4))
        duration = float(self._request.times[-1])
        if not duration:
            duration = min(start.basis.box.spacing) ** 2 / max(equation.factors)
        return Setting(equation, scheme, coupling, reference, duration, fineness)

    def _first_pair(self, start: WaveStart, values: Array) -> Pair:
        """The start on the coarsest grids that hold it and show the features of V."""
        basis = start.basis
        spectra = basis.spectra(basis.forward(values))
        tail = self._mass * max(_TAILS * self._target / 8, _LEAST_ERROR) ** 2
        tops = top_wavenumbers(spectra, [*basis.wavenumbers()], tail)
        tops = np.maximum(tops, self._unstable_wavenumbers(float(np.abs(values).max()) ** 2))
        tops += 2 * np.pi / np.array(basis.box.lengths)  # the next wave is the first to be dropped
        spacings = self._comm.bcast(np.minimum(np.pi / tops, self.setting.equation.spacings))
        layout = Layout(self.setting, start.window, spacings, np.complex128)
        u = basis.resampled(values, layout.fine.basis.shape)
        companion = basis.resampled(values, layout.coarse.basis.shape)
        if self.setting.coupling:
            # Both share the start's misfit. This noise shows what an instability makes of it.
            noise = np.random.default_rng(0).standard_normal(companion.shape)
            companion = companion * (1 + min(start.misfit, _SEED * self._target) * noise)
        pair = Pair(layout, 0.0, u, companion)
        self._distance = self._comm.bcast(pair.distance) / self._norm
        return pair

    def _unstable_wavenumbers(self, peak_density: float) -> Array:
        """For each axis, the wavenumber up to which the interaction can amplify a faint wave.

        The grids must hold such waves, however far below `tol` they are at present.
        """
        coupling = self.setting.coupling
        # Modulational instability reaches to ck² = 2|g|n. A dark soliton's snaking ends at gn/2.
        reach = -2 * coupling if coupling < 0 else coupling / 2
        return np.sqrt(np.divide(reach * peak_density, self.setting.equation.factors))

    # A stretch

    def _take_stretch(self, time: float) -> None:
        """Move the pair on by one stretch towards a time."""
        jumps = 0
        self._frequency = self._mean_frequency()
        while True:
            stretch = self._next_stretch(time)
            if self._made_room(stretch):
                continue
            self._choose_precision(stretch)
            pair = self.pair
            span = stretch.end - pair.time
            later = pair.advanced(*stretch)
            self._count(pair.layout.fine.basis.size, finer_steps(stretch.steps))
            self._count(pair.layout.coarse.basis.size, stretch.steps)
            distance = self._comm.bcast(later.distance) / self._norm
            shifts = self._comm.bcast(pair.layout.aliasing.shifts(later.density, later.time))
            tails = self._comm.bcast(later.tails)
            # Too long a step feeds the tails too, so it must be ruled out first.
            is_suspect = not tails.max() <= self._tail_limit
            usual = 1.5 * self._recent_growth() * span * _DISTANCE * self._request.tol
            is_suspect |= not distance - self._distance <= usual + self._allowed_defect(span)
            if is_suspect or self._test_is_due():
                holds = self._step_holds(later, stretch)
                if is_suspect and not holds:
                    continue
            aliasing = shifts * pair.layout.fine.basis.volume * span / self._mass
            if self._refined(tails, aliasing, span):
                continue
            if distance - self._distance > _DISTANCE * self._request.tol / 2 and jumps < 4:
                # Where splitting is exact, a force can carry a packet past the tails in one step.
                jumps += 1
                self._step = span / stretch.steps / 3
                continue
            self._rim_mass += pair.rim_mass(self._reaches(span))
            self._tail_mass = max(self._tail_mass, tails.sum())
            self._aliasing += aliasing.sum()
            rounding = self._rounding_in(stretch, pair.layout.dtype)
            self._rounding += rounding * self._amplification()
            self._noise_mass += 10 * self._mass * rounding * _NOISE[pair.layout.dtype]
            self._distance = distance
            self._untested += 1
            self.pair = later
            return

    def _next_stretch(self, time: float) -> _Stretch:
        """The stretch towards a time that the step, the window and the clock allow."""
        pair = self.pair
        equation = self.setting.equation
        step = self._step
        loss = pair.layout.fine.rates.at(pair.time).loss
        if loss is not None and loss.any():
            step = min(step, self._comm.bcast(_STRONGEST_LOSS / float(loss.max())))
        self._require_progress(step)
        # Longer stretches spare tests, and shorter ones lose less when they are taken again.
        pairs_of_steps = int(np.clip(self._duration / (64 * step), 1, min(2**self._tested, 8)))
        longest = 2 * pairs_of_steps * step
        cut = np.any(pair.layout.window.cuts, axis=1)
        crossings = np.array(pair.layout.window.region.lengths) / self._speeds()
        longest = min(longest, 0.08 * crossings.min(initial=math.inf, where=cut))
        if equation.moves:
            timeline = equation.drive.timeline
            time = min(time, timeline.next_break(pair.time))
            longest = min(longest, timeline.longest_stride(pair.time))
        left = time - pair.time
        if left <= longest * (1 + 1e-9):
            return _Stretch(time, math.ceil(left / step * (1 - 1e-9)))
        span = min(longest, left / 2)
        return _Stretch(pair.time + span, math.ceil(span / step * (1 - 1e-6)))

    def _count(self, points: int, steps: int) -> None:
        self.work += 2 * points * steps * len(self.setting.scheme.drifts)

    # The step

    def _test_is_due(self) -> bool:
        """Whether to test the step without a suspicion. Such tests let it grow."""
        return self._untested >= min(3**self._tested - 1, 40)

    def _allowed_defect(self, span: float) -> float:
        """The error that the companion's steps may add in a stretch of this length."""
        share = span / self._duration
        time = self.pair.time
        spent = self._distance / (_DISTANCE * self._request.tol)
        # If the defects add up in line, this much leaves room for all that follow.
        left = self._duration - time
        allowed = max((1 - spent) * span / left, 0.4 * share)
        # An interaction with much time ahead keeps a reserve for a late instability.
        spendable = 0.4 if self._amplification() > 10 else 1
        if spent + self._recent_growth() * left < spendable:
            # Of late they have not. Much of a splitting's defect is undone by the next step.
            allowed = max(allowed, 0.7 * math.sqrt(1 - spent**2) * (span / left) ** 0.6)
        return max(_DISTANCE * self._target * self._thrift() * allowed, _LEAST_ERROR)

    def _recent_growth(self) -> float:
        """The share of the allowed distance that the last stretches have used in a unit of time."""
        earlier = self._history[max(len(self._history) - 1 - _RECENT, 0)]
        if earlier.time == self.pair.time:
            return 0.0
        growth = (self._distance - earlier.distance) / (_DISTANCE * self._request.tol)
        return max(growth, 0.0) / (self.pair.time - earlier.time)

    def _thrift(self) -> float:
        """A factor on the errors that are allowed while a small window makes work cheap."""
        window = self.pair.layout.window
        lengths = np.array(window.region.lengths)
        grown = lengths + self._speeds() * (self._duration - self.pair.time)
        size = np.prod(lengths / np.minimum(grown, window.box.lengths))
        # A window that has stayed small for a quarter of the run holds a trapped packet.
        size = min(max(size, (4 * self.pair.time / self._duration) ** 2), 1)
        if self.setting.coupling:  # which amplifies the earliest errors most
            return float(max(size, 0.03))
        return max(math.sqrt(size), 0.4)

    def _step_holds(self, later: Pair, stretch: _Stretch) -> bool:
        """Test the step of a stretch, and choose the next."""
        pair = self.pair
        span = later.time - pair.time
        step = span / stretch.steps
        defect = self._comm.bcast(pair.defect(later, stretch.steps)) / self._norm
        self._count(pair.layout.coarse.basis.size, finer_steps(stretch.steps))
        # Beside its bias, rounding has a random part that would pass for a defect.
        bias = self._rounding_in(stretch, pair.layout.dtype)
        noise = bias + 20 * math.sqrt(bias * _NOISE[pair.layout.dtype])
        allowed = max(self._allowed_defect(span), noise)
        excess = defect / allowed
        self._untested = 0
        # Towards a resonance the defect rises faster than by the scheme's order.
        exponent = -1 / (self.setting.scheme.order + 1.5)
        factor = 0.2 if math.isnan(excess) else (max(excess, 1e-12) / 0.7) ** exponent
        if not excess <= 1.3:
            self._step = step * max(factor, 0.2)
            self._tested = min(self._tested, 1)
            return False
        wanted = step * min(factor, 2)
        # A stretch may have been cut short, and then says little against the longer step.
        self._step = max(wanted, self._step) if factor > 1 else wanted
        still_growing = factor > 1.2 and wanted >= self._step
        self._tested = 0 if still_growing else min(self._tested + 1, 4)
        return True

    def _require_progress(self, step: float) -> None:
        if step * _MOST_STEPS > self._duration - self.pair.time:
            return
        if self.pair.time:
            raise ConvergenceError(
                f"the time steps have become too small at t = {self.pair.time:g}"
            )
        raise ValueError(
            f"times ends at {self._duration:g}, which would take over {_MOST_STEPS:.0e} steps; "
            f"check the unit of time and stop before {step * _MOST_STEPS:.2g}"
        )

    # The precision

    def _rounding_in(self, stretch: _Stretch, dtype: type) -> float:
        """The error that rounding adds in a stretch."""
        stages = finer_steps(stretch.steps) * len(self.setting.scheme.drifts)
        # Each angle is rounded too, in proportion to its size and alike for the companion.
        angle = self._frequency * (stretch.end - self.pair.time)
        return (stages + 2 * angle) * _NOISE[dtype]

    def _mean_frequency(self) -> float:
        """The rate at which the kicks and the drifts turn the packet, without their signs."""
        pair = self.pair
        grid = pair.layout.fine
        potential = np.abs(grid.rates.at(pair.time).potential)
        energy = self.kinetic_energy() + grid.basis.volume * np.vdot(potential, pair.density)
        return float(self._comm.bcast(energy / self._mass))

    def _amplification(self) -> float:
        """The factor by which the interaction turns an error in the density into a phase."""
        frequency = 2 * abs(self.interaction_energy()) / self._mass
        return float(self._comm.bcast(1 + frequency * (self._duration - self.pair.time)))

    def _choose_precision(self, stretch: _Stretch) -> None:
        """Take single precision if its rounding could go on to the end within its share."""
        # Without a conserved norm, nothing would take the transforms' bias out.
        if self.setting.equation.has_loss or self._target < _SINGLE_FROM:
            return
        pair = self.pair
        layout = pair.layout
        stretches = (self._duration - pair.time) / (stretch.end - pair.time)
        growth = (1 + self._amplification()) / 2  # on average over the rest of the run
        forecast = stretches * self._rounding_in(stretch, np.complex64) * growth
        room = _ROUNDING * self._target - self._rounding
        # The factor keeps the choice from going back and forth.
        is_single = forecast < (1.5 if layout.dtype is np.complex64 else 1) * room
        dtype = np.complex64 if is_single else np.complex128
        if dtype is not layout.dtype:
            self.pair = replace(pair, layout=layout.in_precision(dtype))

    # The window

    def _speeds(self) -> Array:
        """The group velocity of the packet's shortest wave along each axis."""
        spacing = self.pair.layout.fine.basis.box.spacing
        return 2 * np.pi * np.divide(self.setting.equation.factors, spacing)

    def _reaches(self, span: float) -> Array:
        """How far anything may move in a time, but at least a few points."""
        spacing = np.array(self.pair.layout.fine.basis.box.spacing)
        return np.maximum(self._speeds() * span, 3 * spacing)

    def _made_room(self, stretch: _Stretch) -> bool:
        """Move to another window if too much could reach a cut face in a stretch."""
        pair = self.pair
        window = pair.layout.window
        if window.is_whole and self._has_moved:
            return False
        span = stretch.end - pair.time
        reaches = self._reaches(span)
        budget = self._mass * (_RIM * self._target) ** 2
        # Most stretches use little, as each new window has room to spare.
        allowed = max(
            (budget - self._rim_mass) / 8, 0.1 * budget * max(span / self._duration, 1e-3)
        )
        # Rounding spreads some noise over the whole window, which no larger one would escape.
        allowed = max(allowed, self._noise_mass, self._mass * _LEAST_ERROR**2)
        # The start's window is wider than `tol` needs, and is trimmed in any case.
        if self._has_moved and self._comm.bcast(pair.rim_mass(reaches) <= allowed):
            return False
        self._has_moved = True
        successor = self._comm.bcast(self._window_with(reaches, allowed))
        self._rim_mass += self._comm.bcast(pair.mass_outside(successor))
        self._move(successor, pair.layout.spacings)
        return True

    def _window_with(self, reaches: Array, allowed: float) -> PacketWindow:
        """A window whose faces lie well beyond these distances from all but a mass."""
        pair = self.pair
        window = pair.layout.window
        region = window.region
        lows, highs = support(pair.profiles, pair.layout.fine.basis, allowed / (4 * region.dim))
        still_to_go = self._speeds() * (self._duration - pair.time)
        spare = np.maximum(reaches, 0.12 * (highs - lows))
        margin = 1.2 * reaches + np.minimum(spare, still_to_go)
        # An axis that the packet has once filled stays whole.
        if pair.time:
            margin[~np.any(window.cuts, axis=1)] = np.inf
        return window.spanning(lows - margin, highs + margin)

    # The grid

    @property
    def _tail_limit(self) -> float:
        """The mass that the packet may have beyond its companion's waves, along one axis."""
        dim = self._request.problem.dim
        return (
            self._mass * max(_TAILS * self._target * self._thrift() ** 0.5, _LEAST_ERROR) ** 2 / dim
        )

    def _refined(self, tails: Array, aliasing: Array, span: float) -> bool:
        """Take finer grids if a stretch has ended with too large tails, or met aliased parts."""
        pair = self.pair
        layout = pair.layout
        share = span / (self._duration - pair.time)
        aliasing_limit = max(
            _ALIASING * self._target - self._aliasing, 0.1 * _ALIASING * self._target
        )
        aliasing_excess = len(aliasing) * aliasing / (share * aliasing_limit)
        tail_excess = np.sqrt(tails / max(self._tail_limit, self._noise_mass))
        if max(aliasing_excess.max(), tail_excess.max()) <= 1:
            return False
        # Aim well below each limit, also on axes that are about to reach it.
        e_folds = max(math.log(self._mass / self._tail_limit) / 2, 2)
        for_tails = 1 + np.log(np.maximum(3 * tail_excess, 1)) / e_folds
        for_aliasing = np.maximum(2 * aliasing_excess, 1) ** (1 / 3)
        factors = np.maximum(for_tails, for_aliasing).clip(max=2)
        present = np.array(layout.coarse.basis.box.spacing)
        spacings = self._comm.bcast(np.minimum(present / factors, layout.spacings))
        self._require_smoothness(spacings)
        self._coarsest = np.where(for_aliasing > 1, spacings, self._coarsest)
        self._move(layout.window, spacings)
        self._tested = 0
        self._calm = 0
        return True

    def _review_grid(self) -> None:
        """Refine where careful steps do not keep the distance on course, or else try to coarsen."""
        self._calm += 1
        if self._duration - self.pair.time < 8 * self._step:
            return
        forecast = self._forecast()
        # A long run keeps a reserve, as starting again would cost more than a finer grid.
        is_long = self._duration - self.pair.time > 500 * self._step
        # What grows late in a run comes from an instability, against which no grid helps.
        is_early = self.pair.time < self._duration / 2
        is_off_course = is_early and forecast > (0.6 if is_long else 1)
        self._off_course = self._off_course + 1 if is_off_course else 0
        outweighs_tails = self._distance > 4 * math.sqrt(self._tail_mass / self._mass)
        if self._off_course > _RECENT and outweighs_tails and self._refinements_left:
            # The waves just below the top of a grid turn at slightly wrong rates. In a long run
            # that outweighs the tails.
            layout = self.pair.layout
            self._coarsest = np.divide(layout.coarse.basis.box.spacing, 1.12)
            self._move(layout.window, self._coarsest)
            self._refinements_left -= 1
            self._off_course = 0
        elif forecast < (0.3 if is_long else 0.8) and self._calm >= self._patience:
            self._coarsen()

    def _forecast(self) -> float:
        """The share of the allowed distance at the end, if its square keeps its growth."""
        earlier = self._history[max(len(self._history) - 1 - _RECENT, 0)]
        time = self.pair.time
        square = self._distance**2
        if time > earlier.time:
            growth = max(square - earlier.distance**2, 0) / (time - earlier.time)
            square += growth * (self._duration - time)
        # After a failed attempt, a part of the care is kept for a burst of instability.
        return math.sqrt(square / (self._request.tol * self._target)) / _DISTANCE

    def _coarsen(self) -> None:
        """Take coarser grids if the tails have fallen so far that this saves a tenth."""
        pair = self.pair
        layout = pair.layout
        tops = top_wavenumbers(pair.spectra, layout.wavenumbers, 0.4 * self._tail_limit)
        tops = np.maximum(tops, self._unstable_wavenumbers(float(pair.density.max())))
        tops += 2 * np.pi / np.array(layout.window.region.lengths)
        spacings = self._comm.bcast(np.minimum(np.pi / tops, self._coarsest))
        spacings = np.maximum(spacings, layout.spacings)
        if layout.window.basis(spacings).size < 0.9 * layout.coarse.basis.size:
            self._move(layout.window, spacings)
            self._calm = 0
            self._patience *= 2  # so that a packet which breathes does not change grids for ever

    def _move(self, window: PacketWindow, spacings: Array) -> None:
        self.pair = self.pair.moved(Layout(self.setting, window, spacings, self.pair.layout.dtype))
        logger.debug("the packet has %s points", self.pair.u.shape)

    def _require_smoothness(self, spacings: Array) -> None:
        """Give up on grids far finer than any smooth problem needs."""
        pair = self.pair
        lengths = np.array(pair.layout.window.region.lengths)
        bulk = top_wavenumbers(pair.spectra, pair.layout.wavenumbers, 1e-3 * self._mass)
        usual = np.max([bulk, self._start_wavenumbers / 3, 2 * np.pi / lengths], axis=0)
        ratio = (np.pi / spacings / usual).max()
        stages = 15 * (self._duration - pair.time) / self._step
        is_dear = np.prod(lengths / spacings) * stages > _CHEAP or ratio > 40 * _SLOW_DECAY
        if self._comm.bcast(ratio > _SLOW_DECAY and is_dear):
            raise NotSmooth(f"the packet meets a kink, a jump or a wall at t = {pair.time:.3g}")

    def _require_no_collapse(self) -> None:
        """Give up on a packet whose attraction keeps up with a growing kinetic energy."""
        if self.setting.coupling >= 0 or self._request.problem.dim == 1:
            return
        kinetic = self.kinetic_energy()
        has_grown = kinetic > _COLLAPSE * self._first_energy
        if self._comm.bcast(has_grown and -self.interaction_energy() > 0.9 * kinetic):
            raise ConvergenceError(
                f"the packet collapses at t = {self.pair.time:.6g}: its kinetic energy has grown "
                f"over {_COLLAPSE}-fold; weaken the attraction, or stop earlier"
            )

    def _missed(self, excess: float) -> Missed:
        """The error for an estimate above `tol`, with a forecast from how that has grown."""
        time, error, _ = self._history[-1]
        missed = Missed(
            f"tol={self._request.tol:g} is out of reach in the continuum: the estimated error is "
            f"{error:.1e} at t = {time:g} with split steps"
        )
        if time and math.isfinite(excess):
            halfway = np.interp(time / 2, *np.transpose(self._history)[:2])
            power = np.clip(math.log2(error / max(halfway, 1e-3 * error)), 1, 4)
            missed.excess = excess * (self._duration / time) ** power
        if -self.interaction_energy() > self.kinetic_energy() / 2:
            # An error that grows before a collapse forecasts nothing.
            missed.excess = min(missed.excess, 5)
        missed.excess = self._comm.bcast(missed.excess)
        return missed
