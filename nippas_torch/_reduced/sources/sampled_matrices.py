"""A model's matrices at quasi-random points, and their interpolation between them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import ContradictionError, ModelError
from nippas_torch._base.tensors import sobol_scores
from nippas_torch._equation.survey import survey_of
from nippas_torch._reduced.sources.assemblies import Assemblies, InterpolatedSystem
from nippas_torch._reduced.sources.base import Setting
from nippas_torch._solver.examination import Survey
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System
from nippas_torch._spaces.domain import Domain

_MOST_COMBINATIONS = 32


class SampledMatrices:
    """The sample grows to `wanted` points when it is next used."""

    def __init__(
        self, setting: Setting, first: Record, real_form: Callable[[System], System], stiffness: int
    ) -> None:
        self._setting = setting
        self._real_form = real_form
        self._stiffness = stiffness
        self.first_count = 6 + 2 * setting.law.dimension
        self.wanted = self.first_count
        #: How often a solve's own point was assembled again.
        self.repeats = 0
        self._drawn = 0
        self._assemblies: Assemblies | None = None
        self._interpolated: InterpolatedSystem | None = None
        self.survey = survey_of(setting.model, setting.domain, [first]) or Survey()
        #: What the examination said of the first system.
        self.notes: list[str] = []
        self.displaced_supports = np.zeros(0, int)

    def _assemble(self, z: Tensor) -> System:
        system, found = self._setting.model._examined(z, self.survey)
        if self.survey.penalised is None:
            # All systems of the sample must be read in the same way.
            verdicts = self.survey.verdicts | found.verdicts
            self.survey = replace(self.survey, verdicts=verdicts, penalised=found.penalised)
            self.notes = found.notes
            self.displaced_supports = found.displaced
        return self._real_form(system)

    def assemblies(self) -> Assemblies:
        if self._assemblies is not None and self._drawn == self.wanted:
            return self._assemblies
        domain = self._setting.domain
        law = self._setting.law
        scores = sobol_scores(self.wanted, law.dimension, 7, law.device)
        # The search also looks at the edges and into the tails. The first point sets the scales.
        scores[::3] *= 1.4
        scores[0] *= 0.1
        for x in _with_each_choice(law.at_scores(scores), domain)[self._drawn :]:
            try:
                system = self._assemble(domain.chart.inverse(x[None])[0])
            except ModelError:
                raise
            except Exception:
                # A solve there would fail too, and the search learns that by itself.
                continue
            if system.is_finite:
                if self._assemblies is None:
                    self._assemblies = Assemblies(system, self._stiffness, law.device)
                self._assemblies.add(x, system)
        if self._assemblies is None or len(self._assemblies.points) < 3:
            raise ContradictionError("system(z) fails at nearly every point of the space")
        self._assemblies.settle()
        self._drawn = self.wanted
        self._interpolated = None
        return self._assemblies

    def interpolated(self) -> InterpolatedSystem:
        assemblies = self.assemblies()
        if self._interpolated is None:
            self._interpolated = assemblies.interpolated(self._setting.domain, self._setting.law)
        return self._interpolated

    def typical(self) -> System:
        """Return the system at the first point, which lies near the middle of the space."""
        system = self.interpolated()
        x = self.assemblies().points[0]
        z = self._setting.domain.chart.inverse(x[None])[0]
        matrices = [matrix.first_sample() for matrix in system.matrices]
        return System(matrices, system.loads.at(x, z), system.starts.at(x, z))

    def true_system(self, x: Tensor, record: Record) -> System:
        """Return the system of a solve. It is assembled again only if it is not known exactly."""
        if self.interpolated().is_exact:
            return self.interpolated().at(x, record.point)
        self.repeats += 1
        return self._assemble(record.point)

    def exact_at(self, x: Tensor, record: Record) -> InterpolatedSystem:
        """Return an interpolation that is exact at a solve's point."""
        if self.interpolated().is_exact:
            return self.interpolated()
        system = self.true_system(x, record)
        alone = Assemblies(system, self._stiffness, x.device)
        alone.add(x, system)
        return alone.interpolated(self._setting.domain, self._setting.law)


def _with_each_choice(x: Tensor, domain: Domain) -> Tensor:
    """Give points (S, k) the combinations of categories in turn: a rare one has matrices too."""
    categories = domain.law.lattice.categories
    period = math.prod(count for _, count in categories)
    if not categories or period > _MOST_COMBINATIONS:
        return x
    even = x.clone()
    turns = torch.arange(len(x), device=x.device)
    # Sobol points that are a power of two apart lie in the same part of the space.
    turns = turns + turns // period
    for axis, count in categories:
        even[:, axis] = domain.law.nodes(axis)[turns % count]
        turns = turns // count
    return torch.where(domain.allows(even)[:, None], even, x)
