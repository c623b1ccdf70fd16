"""Tempered sequential Monte Carlo, with all particles in one batch.

The scheme is from Del Moral, Doucet and Jasra, Sequential Monte Carlo samplers (2006). The moves
are Crank-Nicolson steps inside a mixture that is fitted to the particles. The evidence is from Meng
and Wong, Simulating ratios of normalizing constants via a simple identity (1996).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.progress import count_step
from nippas_torch._base.tensors import normal, uniform
from nippas_torch._calibration.mixture import Mixture, chosen, component_count, fitted

#: Maps points (B, k) to the log prior and the log likelihood, shape (B, 2).
Target = Callable[[Tensor], Tensor]

# Heavier tails than these reach a posterior's own more surely, and have fewer moves accepted.
_FREEDOM = 10
# The weight of a component that spans all particles, beside those of the clusters.
_WHOLE = 0.3
_MOST_STAGES = 200


@dataclass(frozen=True)
class Effort:
    """How thoroughly the particles are moved."""

    #: Each stage keeps this effective share of the particles.
    kept: float
    #: A stage moves them until they have travelled so far, in deviations squared, or so often.
    travel: float
    most_moves: int
    most_components: int
    iterations: int
    most_settling: int


#: Enough to say where the next solve should go, and enough for an answer.
ROUGH = Effort(0.3, 0.45, 3, 4, 2, 10)
THOROUGH = Effort(0.5, 1.0, 10, 12, 6, 40)


class Particles:
    """Equally likely `points` (S, k), with their log priors and log likelihoods in `logs`."""

    mixture: Mixture

    def __init__(
        self, target: Target, draws: Tensor, effort: Effort, generator: torch.Generator
    ) -> None:
        self._target = target
        self._effort = effort
        self._generator = generator
        self.points = draws
        self.logs = target(draws)
        self._power = 0.0
        self._step = 0.5
        self.stages = 0
        self.is_settled = False
        #: The log of the likelihood's mean under the prior, from the stages' weights.
        self.rough_log_evidence = 0.0

    @property
    def is_complete(self) -> bool:
        return self._power == 1

    def refit(self) -> None:
        """Fit the mixture, which shapes the moves, to the particles as they are now."""
        points = self.points
        effort = self._effort
        parts = [(1.0, fitted(points, 1, 0, self._generator))]
        if (count := component_count(points, effort.most_components)) > 1:
            clusters = fitted(points, count, effort.iterations, self._generator)
            parts = [(_WHOLE, parts[0][1]), (1 - _WHOLE, clusters)]
        self.mixture = Mixture(
            torch.cat([part.log_weights + math.log(weight) for weight, part in parts]),
            torch.cat([part.centres for _, part in parts]),
            torch.cat([part.roots for _, part in parts]),
            _FREEDOM,
        )

    def temper(self) -> "Particles":
        """Raise the likelihood's power from zero to one, in as few stages as `kept` allows."""
        while not self.is_complete and self.stages < _MOST_STAGES:
            self._resample()
            self.refit()
            self.travel(self._effort.most_moves)
            self.stages += 1
        return self

    def settle(self) -> "Particles":
        """Move the particles until their density has stopped rising.

        With an unknown noise, a wide region of poor fits may hold them until the last stage. The
        few that have found the narrow mode must then draw the others in.
        """
        for _ in range(self._effort.most_settling):
            before = self.logs.sum(1)
            self.refit()
            self.travel(self._effort.most_moves)
            after = self.logs.sum(1)
            chance = (2 * after.var() / len(after)).sqrt()
            self.is_settled = self.is_complete and bool((after - before).mean() <= chance)
            if self.is_settled:
                break
        return self

    def travel(self, most_moves: int) -> None:
        travelled = 0.0
        for _ in range(most_moves):
            if (travelled := travelled + self._move()) >= self._effort.travel:
                break

    def _resample(self) -> None:
        logs = self.logs[:, 1] - self.logs[:, 1].max()
        rest = 1 - self._power
        grid = torch.linspace(0, 1, 33, dtype=logs.dtype, device=logs.device)
        # Each pass narrows the range of the rise's logarithm to one cell of the grid.
        low = grid[:1] - 128
        width = 128.0
        for _ in range(3):
            weights = (rest * (low + width * grid).exp()[:, None] * logs).softmax(1)
            is_enough = weights.square().sum(1) * len(logs) * self._effort.kept <= 1
            low = (low + width * grid[(is_enough.sum(0, True) - 1).clamp_min(0)]).clamp_max(0)
            width /= 32
        share = float(low.exp())
        self._power = 1.0 if share == 1 else self._power + rest * share
        gain = (rest * share * self.logs[:, 1]).logsumexp(0) - math.log(len(logs))
        self.rough_log_evidence += float(gain)
        places = torch.arange(len(logs), device=logs.device) + uniform(self._generator, 1)
        ends = (rest * share * logs).softmax(0).cumsum(0)
        rows = torch.searchsorted(ends, places / len(logs) * ends[-1]).clamp_max(len(logs) - 1)
        self.points, self.logs = self.points[rows], self.logs[rows]

    def _move(self) -> float:
        """Make one Metropolis step, and return the mean squared distance that it covered.

        The step keeps the mixture's density q, so it is accepted by the ratio of posterior / q.
        Half of the particles draw afresh from q, which lets them change between modes.
        """
        mixture = self.mixture
        generator = self._generator
        (count, size) = self.points.shape
        distances = mixture.distances(self.points)
        parts = mixture.log_parts(distances)
        levels = uniform(generator, 3, count)
        own = chosen(parts, generator)
        # Given its component, a point of Student's t is normal with a variance of this law.
        variance = (_FREEDOM + distances.gather(1, own[:, None])) / normal(
            generator, count, _FREEDOM + size
        ).square().sum(1, True)
        step = (self._step * 4 ** (2 * levels[0] - 1)).clamp_max(1)[:, None]
        centres = mixture.centres[own]
        near = centres + (1 - step**2).sqrt() * (self.points - centres)
        near = near + step * variance.sqrt() * mixture.steps(own, generator)
        is_fresh = levels[1] < 0.5
        trial = torch.where(is_fresh[:, None], mixture.draw(count, generator), near)
        logs = self._target(trial)
        change = logs - self.logs
        ratio = change[:, 0] + self._power * change[:, 1]
        is_taken = levels[2].log() < ratio + parts.logsumexp(1) - mixture.log_density(trial)
        self.points = torch.where(is_taken[:, None], trial, self.points)
        self.logs = torch.where(is_taken[:, None], logs, self.logs)
        lengths = torch.where(is_fresh, 1.0, 1 - (1 - step[:, 0] ** 2).sqrt())
        taken_near = (is_taken & ~is_fresh).double().sum() / (~is_fresh).sum().clamp_min(1)
        rate, travel = torch.stack([taken_near, (is_taken * lengths).mean()]).tolist()
        self._step = min(self._step * math.exp(2 * (rate - 0.4)), 2.0)
        count_step()
        return travel

    @cached_property
    def log_evidence(self) -> tuple[float, float]:
        """The log of the integral of prior times likelihood, and its standard error."""
        draws = self.mixture.draw(2 * len(self.points), self._generator)
        return bridged(
            self.logs.sum(1) - self.mixture.log_density(self.points),
            self._target(draws).sum(1) - self.mixture.log_density(draws),
        )


def bridged(at_own: Tensor, at_others: Tensor) -> tuple[float, float]:
    """Return the log of the integral of p with its standard error, by bridge sampling.

    The arguments are log(p / q) at draws from p, and at draws from a normalised density q.
    """
    found = at_own.median()
    for _ in range(20):
        above = (at_others - found).sigmoid()
        below = (found - at_own).sigmoid()
        found = found + (above.mean() + 1e-300).log() - (below.mean() + 1e-300).log()
    variance = sum(part.var() / part.mean() ** 2 / len(part) for part in (above, below))
    return float(found), float(variance) ** 0.5
