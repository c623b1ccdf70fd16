"""Places solves where they decide the probability that an output exceeds a threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.labels import by_name, current_name, names_of, order_of
from nippas_torch._base.swarm import PARTICLES
from nippas_torch._base.tensors import CPU, normal, seeded_generator
from nippas_torch._fits.base import Criterion
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._statistics.rare import subset

_POINTS = 512
# A point may be on the other side if it lies within this many deviations of the threshold.
_REACH = 2.5
_FEWEST_SOLVES = 8


@dataclass(frozen=True)
class _Survey:
    """Points (S, k) that may lie on the rarer side, and the relative error of the probability."""

    points: Tensor
    error: float


class Threshold:
    """The events `output > limit`, one for each output whose limit is finite."""

    def __init__(self, limit: Any, names: Callable[[], list[str] | None]) -> None:
        """The outputs' `names` may be known only after the first solve."""
        self._limit, self._names = limit, names
        values = by_name(limit, names_of(limit) or [], "threshold", CPU)
        if values.ndim > 1 or values.isnan().any() or values.isinf().all():
            raise InputError(f"threshold must be a number, or one for each output; got {limit!r}")
        self._surveys: dict[tuple[int, str, int], _Survey] = {}

    def _events(self, sampler: Sampler) -> list[tuple[int, float]]:
        evidence = sampler.evidence
        count = evidence.output_count
        if evidence.is_complex or count > evidence.sketches.shape[1]:
            raise InputError("threshold= needs real outputs: at most 64, or named ones")
        limit, names = self._limit, self._names() or [f"u{row + 1}" for row in range(count)]
        if (given := names_of(limit)) is not None:
            current = [current_name(name, names) for name in given]
            places = order_of(current, names, "threshold", strict=True)
            limit = dict.fromkeys(names, math.inf) | {
                names[p]: limit[n] for p, n in zip(places, given, strict=True)
            }
        values = by_name(limit, names, "threshold", CPU)
        if values.numel() not in (1, count):
            raise InputError(f"threshold must be a number, or one for each of the {count} outputs")
        limits = enumerate(values.expand(count).tolist())
        return [(output, limit) for output, limit in limits if math.isfinite(limit)]

    def is_ready(self, sampler: Sampler) -> bool:
        """Whether the fit knows the bulk well enough to look for the threshold."""
        if len(sampler.evidence):
            self._events(sampler)
        enough = len(sampler.evidence) >= max(8, sampler.pool.law.dimension + 4)
        return enough and math.isfinite(sampler.error_estimate())

    def _distance(
        self, estimator: Estimator, event: tuple[int, float], x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the predicted excess over the limit (B,), and its deviation."""
        values, indicator = estimator.fit.predict(x)
        factors = estimator.deviation_factors()
        deviation = indicator * factors[min(event[0], len(factors) - 1)]
        return values[:, event[0]] - event[1], deviation + 1e-300

    def _survey(self, sampler: Sampler, estimator: Estimator, event: tuple[int, float]) -> _Survey:
        key = (sampler.count, estimator.fit.name, event[0])
        if key not in self._surveys:
            law = sampler.pool.domain.law
            is_rare = self._distance(estimator, event, sampler.pool.x[:64])[0].median() < 0

            def margin(scores: Tensor) -> Tensor:
                excess, deviation = self._distance(estimator, event, law.at_scores(scores))
                return (excess if is_rare else -excess) + _REACH * deviation

            generator = seeded_generator(law.device, "threshold", sampler.seed, sampler.count)
            found = subset(margin, law.dimension, _POINTS, generator)
            points = law.at_scores(found.scores)
            excess, deviation = self._distance(estimator, event, points)
            wrong = found.level_probability * torch.special.ndtr(-excess.abs() / deviation).mean()
            rarer = found.level_probability * ((excess > 0) == is_rare).double().mean()
            error = float(wrong / (rarer if is_rare else 1 - rarer))
            known = {old: one for old, one in self._surveys.items() if old[0] == key[0]}
            self._surveys = known | {key: _Survey(points, error if error >= 0 else math.inf)}
        return self._surveys[key]

    def _worst(self, sampler: Sampler) -> tuple[float, tuple[int, float]]:
        leader = sampler.leader()
        assert leader is not None
        return max((self._survey(sampler, leader, one).error, one) for one in self._events(sampler))

    def error(self, sampler: Sampler) -> float:
        """Return the probability that is likely to be misjudged, relative to the event's own."""
        return self._worst(sampler)[0] if self.is_ready(sampler) else math.inf

    def is_met(self, sampler: Sampler, tol: float) -> bool:
        # The error rests on the deviations, which held-out solves at the threshold must have set.
        return sampler.roles.count("threshold") >= _FEWEST_SOLVES and self.error(sampler) <= tol

    def criterion(self, sampler: Sampler, pending: Tensor) -> Criterion:
        """Seek the largest chance of the wrong side, times the density and the deviation."""
        pool, event, leader = sampler.pool, self._worst(sampler)[1], sampler.leader()
        rivals = [one for one in sampler.contest.ready() if math.isfinite(one.estimate())]
        # Another fit may see a failure region that the leader rules out.
        turn = sampler.count + len(pending)
        estimator = rivals[turn // 3 % len(rivals)] if turn % 3 == 0 else leader
        assert estimator is not None
        waiting = pool.domain.chart(pending)

        def value(x: Tensor) -> Tensor:
            excess, deviation = self._distance(estimator, event, x)
            log = torch.special.log_ndtr(-excess.abs() / deviation) + deviation.log()
            log = log + pool.domain.law.log_density(x)
            # The swarm needs values above zero.
            return torch.where(pool.is_open(waiting, x), 1e3 - (-log).asinh(), -1.0)

        generator = seeded_generator(pool.x.device, "wide", sampler.seed, turn)
        wide = pool.domain.law.at_scores(1.6 * normal(generator, _POINTS, pool.law.dimension))
        seeds = torch.cat([self._survey(sampler, estimator, event).points, wide])
        return Criterion(seeds[value(seeds).topk(PARTICLES).indices], value, effort=0.5)
