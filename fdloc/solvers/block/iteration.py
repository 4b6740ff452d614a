"""The paper's Algorithm 1: a localized block iteration with fixed step counts."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fdloc.linalg.cg import Inner, pcg_steps
from fdloc.linalg.lobpcg import rayleigh_ritz
from fdloc.linalg.pencil import dots, gram, residual_norms
from fdloc.results.steps import Step
from fdloc.runtime import checks
from fdloc.runtime.arrays import Array, Block
from fdloc.runtime.parallel import on_first_rank
from fdloc.solvers.block import starts
from fdloc.solvers.block.supports import LocalFunctions, Pack, Tiles
from fdloc.solvers.eigen.solution import Solution, Task
from fdloc.systems.snapshot import Snapshot
from fdloc.systems.system import Modified

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The parameters of the paper's table, then the variants of its remarks."""

    pre_steps: int = 3
    post_steps: int = 5
    hat_level: int | None = None
    keep_ratio: float = 0.2
    start: starts.Start | None = None
    pre_iteration: str = "pcg"
    cutoff: float = 0.0
    energy_margin: float | None = None
    callback: Callable[[Step, Array], Any] | None = None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "Settings":
        """Settings from a user's keyword arguments."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"method='block' takes no argument {unknown[0]!r}; it takes {', '.join(known)}"
            )
        self = cls(**options)
        checks.integer("pre_steps", self.pre_steps)
        checks.integer("post_steps", self.post_steps)
        checks.real("cutoff", self.cutoff, 0, 0.5)
        checks.choice("pre_iteration", self.pre_iteration, ("pcg", "lopcg"))
        if not 0 < checks.real("keep_ratio", self.keep_ratio) <= 1:
            raise ValueError(f"keep_ratio must be above 0 and at most 1, got {self.keep_ratio}")
        if self.energy_margin is not None:
            checks.real("energy_margin", self.energy_margin, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")
        if self.start is None:
            return replace(self, start=starts.hats(self.hat_level))
        if not isinstance(self.start, starts.Start):
            raise TypeError(f"start must come from fdloc.starts, got {self.start!r}")
        if self.hat_level is not None:
            raise ValueError("hat_level sets the default start; give one or the other")
        return self

    def described(self) -> dict[str, Any]:
        """The settings as plain values."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        del plain["callback"]
        return plain | {"start": repr(self.start)}


def block_iteration(snapshot: Snapshot, task: Task, settings: Settings) -> Solution:
    """Algorithm 1. Its eigenvalues are upper bounds, with no promise of how close."""
    count, ratio, steps = task.count, settings.keep_ratio, _Steps(snapshot, task, settings)
    phi: LocalFunctions | Block
    phi = local = steps.start()

    for _ in range(settings.pre_steps):
        local, energies = steps.improved(local)  # Φ = 𝒫₁(MΦ), normalized, and diag(ΦᵀAΦ)
        order = np.argsort(energies, kind="stable")
        m = steps.kept(energies[order], max(int(ratio * len(local)), 3 * count))
        phi = local = steps.selected(local, order[:m])
        steps.record("pre", energies[order[:m]], local)

    for _ in range(settings.post_steps):
        phi = steps.inverse_step(phi)  # Φ = 𝒫₃(MΦ), normalized
        values, alpha = steps.ritz(phi)  # Aα = μMα in the span of Φ
        m = max(int(ratio * len(phi)), 2 * count)
        phi = steps.combined(phi, alpha[:, :m], settings.cutoff)
        steps.record("post", values[:m], phi)

    return steps.solution(phi)


class _Steps:
    """The lines of the listing. Functions are local until Rayleigh–Ritz first mixes them."""

    def __init__(self, snapshot: Snapshot, task: Task, settings: Settings) -> None:
        self._snapshot, self._task, self._settings = snapshot, task, settings
        self._system = system = snapshot.system
        # The inverse iteration needs a positive operator, so a negative potential is lifted.
        self._shift = min(task.floor, 0.0)
        self._pencil, self._cycle = Modified(system, self._shift), system.local_cycle(self._shift)
        self._before: LocalFunctions | None = None  # the last iterates, for LOPCG
        self._route = "block"

    def start(self) -> LocalFunctions:
        assert self._settings.start is not None
        tiles = Tiles(self._snapshot.model, self._system)
        functions = starts.built(self._settings.start, self._snapshot, tiles, self._task.count)
        self._require(len(functions))
        self._started = len(functions)
        return functions

    def improved(self, phi: LocalFunctions) -> tuple[LocalFunctions, Array]:
        energies = np.empty(len(phi))

        def improve(pack: Pack, x: Block) -> Block:
            if self._settings.pre_iteration == "lopcg":
                x = self._lopcg(pack, x)
            else:
                x = pcg_steps(self._pencil, self._cycle, self._system.apply(x)[1], 1, pack.inner)
            ax, mx = self._system.apply(x)
            masses = pack.sums(x, mx)
            energies[pack.functions] = pack.sums(x, ax) / masses
            return x * pack.spread(masses**-0.5)

        result = phi.mapped(3 + 1, improve)  # 𝒫ⱼ adds 3j layers, and M less than one
        self._before = phi if self._settings.pre_iteration == "lopcg" else None
        return result, energies

    def kept(self, energies: Array, by_ratio: int) -> int:
        """How many functions stay. Selection by energy keeps all of a periodic structure."""
        margin, floor = self._settings.energy_margin, self._task.floor
        if margin is None:
            return by_ratio
        least = min(3 * self._task.count, len(energies))
        level = floor + (1 + margin) * (energies[self._task.count - 1] - floor)
        m = max(int(np.count_nonzero(energies <= level)), least)
        periodic = m > max(3 * least, self._started / 10, 0.9 * len(energies))
        self._route = "block (not localized)" if periodic else "block"
        return m

    def selected(self, phi: LocalFunctions, chosen: Array) -> LocalFunctions:
        self._before = self._before and self._before.selected(chosen)
        return phi.selected(chosen)

    def inverse_step(self, phi: LocalFunctions | Block) -> LocalFunctions | Block:
        def step(x: Block, inner: Inner | None) -> Block:
            x = pcg_steps(self._pencil, self._cycle, self._system.apply(x)[1], 3, inner)
            mx = self._system.apply(x)[1]
            return x / np.sqrt(dots(self._system, x, mx) if inner is None else inner(x, mx))

        if isinstance(phi, LocalFunctions):
            grown = phi.mapped(9 + 1, lambda pack, x: step(x, pack.inner))
            return grown.selected(np.arange(len(grown)))
        for row in phi:
            row[:] = step(row[None], None)[0]
        return phi

    def ritz(self, phi: LocalFunctions | Block) -> tuple[Array, Array]:
        if isinstance(phi, LocalFunctions):
            stiffness, mass = phi.gram()
        else:
            groups = (phi[first : first + 4] for first in range(0, len(phi), 4))
            parts = [[gram(self._system, y, phi) for y in self._system.apply(x)] for x in groups]
            stiffness, mass = np.concatenate(parts, axis=1)
        values, alpha = on_first_rank(self._system.comm, lambda: rayleigh_ritz(stiffness, mass))
        self._require(len(values))
        return values, alpha

    def combined(self, phi: LocalFunctions | Block, alpha: Array, cutoff: float) -> Block:
        alpha = np.where(np.abs(alpha) < cutoff * np.abs(alpha).max(axis=0), 0.0, alpha).T
        return phi.combined(alpha) if isinstance(phi, LocalFunctions) else alpha @ phi

    def record(self, stage: str, energies: Array, phi: LocalFunctions | Block) -> None:
        self._task.record(stage, energies, len(phi))
        if self._settings.callback is not None:
            moduli = phi.moduli() if isinstance(phi, LocalFunctions) else np.abs(phi).sum(0)[None]
            self._settings.callback(self._task.history[-1], self._system.fields(moduli).array(0))

    def solution(self, phi: LocalFunctions | Block) -> Solution:
        """The lowest Ritz pairs, which are orthonormal even after a cut-off or no post-step."""
        if self._route != "block":
            logger.warning("the hats have nearly equal energies, so the states are not localized")
        x = self.combined(phi, self.ritz(phi)[1][:, : self._task.count], 0.0)
        values, alpha = self.ritz(x)  # once more, as nearly dependent functions lose digits
        x = alpha.T @ x
        ax, mx = self._system.apply(x)
        residuals = residual_norms(self._system, ax - values[:, None] * mx)
        return Solution(values, residuals, self._system.fields(x), self._route, False)

    def _lopcg(self, pack: Pack, x: Block) -> Block:
        """The lowest Ritz vector from each function, its preconditioned residual and its past."""
        ax, mx = self._system.apply(x)
        basis = [x, self._cycle(ax - pack.spread(pack.sums(x, ax) / pack.sums(x, mx)) * mx)]
        if self._before is not None:
            basis.append(self._before.packed(pack))
        images = [self._system.apply(y) for y in basis]
        grams = np.array([[[pack.sums(y, z) for z in pair] for pair in images] for y in basis])
        pairs = (rayleigh_ritz(*each) for each in grams.transpose(3, 2, 0, 1))
        lowest = on_first_rank(self._system.comm, lambda: np.array([c[:, 0] for _, c in pairs]))
        return np.sum([pack.spread(c) * y for c, y in zip(lowest.T, basis, strict=True)], axis=0)

    def _require(self, independent: int) -> None:
        if independent < self._task.count:
            raise ValueError(
                f"the start {self._settings.start} leaves {independent} independent functions, "
                f"fewer than count={self._task.count}; give it more, or use method='auto'"
            )
