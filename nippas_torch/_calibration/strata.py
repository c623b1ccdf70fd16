"""Samples a posterior apart for each combination of its discrete inputs.

Each combination has a mode of its own. One with a hundredth of the probability may lie so far off
that it doubles a deviation, and one cloud of particles would lose it.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import normal, uniform
from nippas_torch._calibration.prior import Prior, log_normal
from nippas_torch._calibration.smc import Particles

# Inputs that would make more combinations than these are left to the particles.
_MOST_STRATA = 32
_TRIALS = 2048
_MERGED = 4096


class Stratum(Prior):
    """A prior within `levels` (a, 2) of the normal scores of some discrete `axes`."""

    def __init__(
        self, whole: Prior, axes: list[int], levels: Tensor, generator: torch.Generator
    ) -> None:
        super().__init__(whole.domain)
        self._whole = whole
        self._axes = axes
        self._levels = levels
        trials = normal(generator, _TRIALS, self.dimension)
        ratios = self._log_ratios(trials)
        self._log_ratio = float(ratios.exp().mean().log())
        self._trials = trials[ratios.isfinite()]
        #: The log of its probability in the whole prior.
        self.log_mass = self._log_ratio + float(levels.diff().log().sum())

    def in_whole(self, u: Tensor) -> Tensor:
        low, high = self._levels.T
        u = u.clone()
        share = torch.special.ndtr(u[:, self._axes]).clamp(1e-3, 1 - 1e-3)
        u[:, self._axes] = torch.special.ndtri(low.lerp(high, share))
        return u

    def _log_ratios(self, u: Tensor) -> Tensor:
        """Return zero, unless a condition cuts the prior."""
        return self._whole.log_density(self.in_whole(u)) - log_normal(self.in_whole(u))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        if len(self._trials) == _TRIALS:
            return super().draw(count, generator)
        return self._trials[torch.arange(count, device=self._trials.device) % len(self._trials)]

    def place(self, u: Tensor) -> Tensor:
        return self._whole.place(self.in_whole(u))

    def log_density(self, u: Tensor) -> Tensor:
        return log_normal(u) + self._log_ratios(u) - self._log_ratio


def strata_of(prior: Prior, generator: torch.Generator) -> list[Stratum]:
    """Return the parts of a prior, or none if it has no discrete input of few values."""
    law = prior.domain.law
    lattice = law.lattice
    axes = list[int]()
    for axis in sorted(
        lattice.discrete, key=lambda a: (a not in lattice.unordered, lattice.counts[a])
    ):
        if math.prod(lattice.counts[a] for a in (*axes, axis)) <= _MOST_STRATA:
            axes.append(axis)
    cells = []
    for axis in axes:
        inner = torch.special.ndtr(law.thresholds(axis))
        cells.append(torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)]).unfold(0, 2, 1))
    found = (
        Stratum(prior, axes, torch.stack(one), generator)
        for one in itertools.product(*cells)
        if one
    )
    return [one for one in found if one.log_mass > -30]


@dataclass(frozen=True)
class Strata:
    """The particles of each stratum. Together they answer as those of the whole would."""

    parts: list[tuple[Stratum, Particles]]
    generator: torch.Generator

    def _logs(self, *, is_rough: bool) -> Tensor:
        logs = [
            s.log_mass + (p.rough_log_evidence if is_rough else p.log_evidence[0])
            for s, p in self.parts
        ]
        return self.parts[0][1].points.new_tensor(logs).nan_to_num(-math.inf)

    @property
    def rough_shares(self) -> Tensor:
        return self._logs(is_rough=True).softmax(0)

    @property
    def rough_log_evidence(self) -> float:
        return float(self._logs(is_rough=True).logsumexp(0))

    @property
    def shares(self) -> Tensor:
        return self._logs(is_rough=False).softmax(0)

    @property
    def log_evidence(self) -> tuple[float, float]:
        errors = self.shares.new_tensor([part.log_evidence[1] for _, part in self.parts])
        return float(self._logs(is_rough=False).logsumexp(0)), float(self.shares @ errors)

    def merged(self, draws: list[Tensor], shares: Tensor, count: int) -> Tensor:
        """Return about `count` of the strata's draws in the whole's scores, in a random order."""
        found = []
        for (stratum, _), own, size in zip(
            self.parts, draws, (count * shares).round().long().tolist(), strict=True
        ):
            order = uniform(self.generator, len(own)).argsort()
            found.append(stratum.in_whole(own[order.repeat(1 + size // len(own))[:size]]))
        u = torch.cat(found)
        return u[uniform(self.generator, len(u)).argsort()]

    @cached_property
    def points(self) -> Tensor:
        return self.merged([part.points for _, part in self.parts], self.rough_shares, _MERGED)
