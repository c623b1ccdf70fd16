"""Places solves where they decide the probability that an output exceeds a threshold."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.labels import by_name, current_name, names_of, order_of
from nippas_torch._base.swarm import PARTICLES
from nippas_torch._base.tensors import CPU, normal, seeded_generator
from nippas_torch._fits.base import Criterion
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.view import Pending, Predictor, View
from nippas_torch._solver.records import Role
from nippas_torch._spaces.space import checked_names
from nippas_torch._statistics.rare import subset
from nippas_torch._surrogate.result import StopReason

_POINTS = 512
# A point may be on the other side if it lies within this many deviations of the threshold.
_REACH = 2.5
_FEWEST_SOLVES = 8
# Tails that hold less than this share of the event's surroundings cannot change its probability.
_TAIL_SHARE = 1e-4


@dataclass(frozen=True)
class _Survey:
    """Points (S, k) that may lie on the rarer side, and the relative error of the probability."""

    points: Tensor
    error: float
    #: The probability of the region that the points were drawn from.
    level_probability: float


@dataclass(frozen=True, kw_only=True)
class Threshold(Goal):
    """The events `output > limit`. `tol` bounds the relative error of their probabilities.

    `limits` is a number, one for each output, or numbers by name. Infinity stands for no event.
    """

    kind = "threshold"

    limits: Any
    _surveys: dict[tuple[View, str, int], _Survey] = field(
        default_factory=dict, init=False, compare=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        names = names_of(self.limits)
        values = by_name(self.limits, names or [], "threshold", CPU)
        if values.ndim > 1 or values.isnan().any() or values.isinf().all():
            raise InputError(
                f"threshold must be a number, or one for each output; got {self.limits!r}"
            )
        plain = dict(zip(names, values.tolist(), strict=True)) if names else values.tolist()
        object.__setattr__(self, "limits", plain)

    def by_output(self, names: list[str]) -> list[float]:
        """Return the limit of each of these outputs."""
        limits = self.limits
        if isinstance(limits, dict):
            given = [current_name(name, names) for name in limits]
            places = order_of(given, names, "threshold", strict=True)
            by_place = dict(zip(places, limits.values(), strict=True))
            return [by_place.get(place, math.inf) for place in range(len(names))]
        limits = limits if isinstance(limits, list) else [limits]
        if len(limits) not in (1, len(names)):
            raise InputError(
                f"threshold must be a number, or one for each of the {len(names)} outputs"
            )
        return limits * (len(names) // len(limits))

    def _events(self, view: View) -> list[tuple[int, float]]:
        training = view.training
        if training.is_complex or training.output_count > training.sketches.shape[1]:
            raise InputError("threshold= needs real outputs: at most 64, or named ones")
        limits = self.by_output(checked_names(view.output_names, training.output_count, "u"))
        return [(output, limit) for output, limit in enumerate(limits) if math.isfinite(limit)]

    def _is_ready(self, view: View) -> bool:
        """Whether the fit knows the bulk well enough to look for the threshold."""
        if len(view.training):
            self._events(view)
        enough = len(view.training) >= max(8, view.pool.law.dimension + 4)
        return enough and math.isfinite(view.error_estimate)

    def _survey(self, view: View, predict: Predictor, event: tuple[int, float]) -> _Survey:
        key = (view, predict.name, event[0])
        if key not in self._surveys:
            law = view.pool.domain.law
            is_rare = bool(_distance(predict, event, view.pool.x[:64])[0].median() < 0)

            def margin(scores: Tensor) -> Tensor:
                excess, deviation = _distance(predict, event, law.at_scores(scores))
                return (excess if is_rare else -excess) + _REACH * deviation

            generator = seeded_generator(law.device, "threshold", view.seed, len(view.roles))
            found = subset(margin, law.dimension, _POINTS, generator)
            points = law.at_scores(found.scores)
            excess, deviation = _distance(predict, event, points)
            wrong = found.level_probability * torch.special.ndtr(-excess.abs() / deviation).mean()
            rarer = found.level_probability * ((excess > 0) == is_rare).double().mean()
            error = float(wrong / (rarer if is_rare else 1 - rarer))
            for old in [old for old in self._surveys if old[0] is not view]:
                del self._surveys[old]
            self._surveys[key] = _Survey(
                points, error if error >= 0 else math.inf, found.level_probability
            )
        return self._surveys[key]

    def _worst(self, view: View) -> tuple[float, tuple[int, float]]:
        predict = view.predict
        return max((self._survey(view, predict, one).error, one) for one in self._events(view))

    def error(self, view: View) -> float:
        """Return the probability that is likely to be misjudged, relative to the event's own."""
        return self._worst(view)[0] if self._is_ready(view) else math.inf

    def _judge(self, view: View) -> Stop | Request | None:
        # The error rests on the deviations, which held-out solves at the threshold must have set.
        is_tested = view.roles.count(Role.THRESHOLD) >= _FEWEST_SOLVES
        if self.tol is not None and is_tested and self.error(view) <= self.tol:
            return Stop(
                StopReason.TOLERANCE,
                "the probability of exceeding the threshold is known within tol, as judged by the "
                "solves near the threshold",
            )
        return self._judge_residual(view) or (
            Request(Role.REPEAT) if view.scatter().needs_a_repeat else None
        )

    def notes(self, view: View) -> list[str]:
        if not math.isfinite(error := self.error(view)):
            return []
        return [
            "the solves were placed for the threshold, and the probability of exceeding it has a "
            f"relative error of about {error:.1e}; other statistics may be rough"
        ]

    def place(self, view: View, pending: Pending) -> Request:
        if not self._is_ready(view):
            return super().place(view, pending)
        survey = self._survey(view, view.predict, self._worst(view)[1])
        return Request(
            Role.THRESHOLD,
            lambda: self._criterion(view, pending.points),
            negligible=_TAIL_SHARE * survey.level_probability,
        )

    def _criterion(self, view: View, pending: Tensor) -> Criterion:
        """Seek the largest chance of the wrong side, times the density and the deviation."""
        pool, event, rivals = view.pool, self._worst(view)[1], view.predictors()
        # Another fit may see a failure region that the selected one rules out.
        turn = len(view.roles) + len(pending)
        predict = rivals[turn // 3 % len(rivals)] if turn % 3 == 0 else view.predict
        waiting = pool.domain.chart(pending)

        def value(x: Tensor) -> Tensor:
            excess, deviation = _distance(predict, event, x)
            log = torch.special.log_ndtr(-excess.abs() / deviation) + deviation.log()
            log = log + pool.domain.law.log_density(x)
            # The swarm needs values above zero.
            return torch.where(pool.is_open(waiting, x), 1e3 - (-log).asinh(), -1.0)

        generator = seeded_generator(pool.x.device, "wide", view.seed, turn)
        wide = pool.domain.law.at_scores(1.6 * normal(generator, _POINTS, pool.law.dimension))
        seeds = torch.cat([self._survey(view, predict, event).points, wide])
        return Criterion(seeds[value(seeds).topk(PARTICLES).indices], value, effort=0.5)


def _distance(predict: Predictor, event: tuple[int, float], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the predicted excess over the limit (B,), and its deviation."""
    values, deviations = predict(x)
    return values[:, event[0]] - event[1], deviations[:, event[0]] + 1e-300
