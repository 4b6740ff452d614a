"""The assembled `Discretization` of a problem whose forms can be assembled on windows.

It builds the global fine mesh only when a solver asks for something that needs it.
"""

from collections.abc import Iterator

import numpy as np

from fdloc.fields.parts import values_on_part
from fdloc.fields.protocol import Fields
from fdloc.operators.assembled.discretization import AssembledDiscretization
from fdloc.operators.discretization import PotentialMeans, scale_of
from fdloc.operators.mesh_windows.shared import Shared
from fdloc.operators.mesh_windows.subdomain import AssembledSubdomain
from fdloc.problem.problem import Problem
from fdloc.runtime.parallel import share

_SMALL = 12_000  # nodes, up to which a solve is global anyway, so that bounds would be wasted
_FAINT = 1e-3  # of a state's peak: where it is lower, V's quadrature cannot matter to the state


class WindowedDiscretization(AssembledDiscretization):
    """A problem for which `part_forms.obstacle` has found nothing."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.domain = problem.domain
        self.comm = problem.domain.comm
        self._shared = Shared(problem)
        self._is_large = self.domain.numbering.size > _SMALL
        medium = self._shared.medium if self._is_large else None
        if medium is None:  # the global mesh also says where a coefficient is not allowed
            super().__init__(problem)
            return
        if self.domain.has_hierarchy:
            problem.forms.follow_inputs()
        statistics = medium.statistics
        self.diffusion = statistics.diffusions.times(problem.terms.anisotropy)
        self.weight = statistics.weights
        inside = medium.typical[medium.typical < np.inf]
        mean_depth = -float(inside.clip(max=0).mean())
        kinetic = self.diffusion.over(self.weight)
        self.scale = scale_of(self.domain, kinetic, medium.floor, medium.attained, mean_depth)

    @property
    def subdomain(self) -> AssembledSubdomain | None:
        if self._is_large and self._shared.medium is None:
            return None
        return AssembledSubdomain(self._shared, self.scale, self.weight)

    def no_fields(self) -> Fields:
        return super().no_fields() if self.subdomain is None else self.subdomain.fields((), ())

    def potential_means(self, fields: Fields) -> Iterator[PotentialMeans]:
        """For each state from windows, this rank's share of the cells on which it is not faint."""
        whole = self.subdomain
        if whole is None or "system" in vars(self):
            yield from super().potential_means(fields)
            return
        forms = self._shared.forms
        numbering = self.domain.numbering
        degree = self.domain.element.quadrature_degree
        for k in range(len(fields)):
            state = fields.chosen([k]).compact()
            windows = whole.windows_under(state)
            cells = np.unique(np.concatenate([whole.on(window).cells for window in windows]))
            part = numbering.part(cells)
            moduli = np.abs(values_on_part(part, state)[0])
            cells = cells[moduli[part.nodes].max(axis=1) > _FAINT * moduli.max()]
            own = share(self.comm, len(cells))
            if not own:
                yield PotentialMeans(np.zeros((0, whole.dim)), *np.zeros((4, 0)))
                continue
            part = numbering.part(cells[own.start : own.stop])
            rule = forms.means("potential", part, degree)
            finer = forms.means("potential", part, degree + 2)
            masses = forms.masses(part, values_on_part(part, state)[0])
            yield PotentialMeans(part.middles, part.volumes, rule, finer, masses)
