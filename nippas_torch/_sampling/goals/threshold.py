"""Places solves where they decide the probability that an output exceeds a threshold."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.swarm import PARTICLES
from nippas_torch._base.tensors import CPU, normal, seeded_generator
from nippas_torch._fits.base import Criterion
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.predictor import Predictor
from nippas_torch._sampling.goals.state import State
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._statistics.rare import subset
from nippas_torch._surrogate.result import StopReason
from nippas_torch._tables.labels import by_name, names_of, order_of

#: The first entry of an output, the entry after its last, the limit on its peak, and how far that
#: peak usually lies above the entries.
_Event = tuple[int, int, float, float]

_POINTS = 512
_IN_BAND = 8
# A point may be on the other side if it lies within this many deviations of the threshold.
_REACH = 2.5
_FEWEST_SOLVES = 8
# Tails that hold less than this share of the event's surroundings cannot change its probability.
_TAIL_SHARE = 1e-4


@dataclass(frozen=True)
class _EventSurvey:
    """Points (S, k) that may lie on the rarer side, and the relative error of the probability."""

    points: Tensor
    error: float
    #: The probability of the region that the points were drawn from.
    level_probability: float


class Threshold(Goal):
    """The events `output > limit`. `tol` bounds the relative error of their probabilities.

    `limits` is a number, one for each output, or numbers by name. Infinity stands for no event.
    """

    def __init__(self, limits: Any) -> None:
        names = names_of(limits)
        values = by_name(limits, names or [], "threshold", CPU)
        if values.ndim > 1 or values.isnan().any() or values.isinf().all():
            raise InputError(f"threshold must be a number, or one for each output; got {limits!r}")
        self.limits = dict(zip(names, values.tolist(), strict=True)) if names else values.tolist()

    def _arguments(self) -> dict[str, Any]:
        return {"limits": self.limits}

    def by_output(self, names: list[str]) -> list[float]:
        """Return the limit of each of these outputs."""
        limits = self.limits
        if isinstance(limits, dict):
            given = list(limits)
            places = order_of(given, names, "threshold")
            by_place = dict(zip(places, limits.values(), strict=True))
            return [by_place.get(place, math.inf) for place in range(len(names))]
        limits = limits if isinstance(limits, list) else [limits]
        if len(limits) not in (1, len(names)):
            raise InputError(
                f"threshold must be a number, or one for each of the {len(names)} outputs"
            )
        return limits * (len(names) // len(limits))

    def _events(self, state: State) -> list[_Event]:
        layout = state.layout
        if layout.is_complex or (layout.is_sketched and not layout.is_resampled):
            raise InputError("threshold= needs real outputs: at most 64, named ones, or curves")
        missed = [0.0] * len(layout.spans)
        if layout.is_resampled:
            missed = state.training.table.missed_peaks().tolist()
        outputs = zip(layout.spans, self.by_output(layout.names), missed, strict=True)
        events = [(span.start, span.stop, limit, height) for span, limit, height in outputs]
        return [event for event in events if math.isfinite(event[2])]

    def _check(self, state: State) -> None:
        if len(state.training):
            self._events(state)

    def _is_ready(self, state: State) -> bool:
        # A reduced model knows the bulk sooner, but the threshold lies in a tail.
        return state.knows_the_bulk and len(state.training) >= max(8, state.pool.law.dimension + 4)

    def _worst(self, state: State) -> tuple[float, _Event]:
        predict = state.predictor()
        return max((_survey(state, predict, one).error, one) for one in self._events(state))

    def error(self, view: View) -> float:
        """Return the probability that is likely to be misjudged, relative to the event's own."""
        return self._worst(view._state)[0]

    def _judge(self, state: State) -> Stop | Request | None:
        # The error rests on the deviations, which held-out solves at the threshold must have set.
        is_tested = state.roles.count(Role.AIMED) >= _FEWEST_SOLVES
        if is_tested and super()._judge(state):
            if _failing_share(state, self._events(state)) > (state.stopping.tol or math.inf):
                return Stop._because(
                    StopReason.SURROGATE_FLOOR,
                    "the probability is not known within tol, because the solver fails where the "
                    "output may exceed the threshold; its upper bound includes that region",
                )
            return Stop._because(
                StopReason.TOLERANCE,
                "the probability of exceeding the threshold is known within tol, as judged by the "
                "solves near the threshold",
            )
        return Request(_role=Role.REPEAT) if state.scatter().needs_a_repeat else None

    def notes(self, view: View) -> list[str]:
        if not math.isfinite(error := self.error(view)):
            return []
        where = ", where the solver works" if len(view._state.pool.failed) else ""
        return [
            "the solves were placed for the threshold, and the probability of exceeding it has a "
            f"relative error of about {error:.1e}{where}; other statistics may be rough"
        ]

    def next(self, view: View, pending: Tensor) -> Request:
        state = view._state
        event = self._worst(state)[1]
        return Request(
            _role=Role.AIMED,
            _search=lambda: _criterion(state, event, pending),
            _negligible=_TAIL_SHARE * _survey(state, state.predictor(), event).level_probability,
        )


def _survey(state: State, predict: Predictor, event: _Event) -> _EventSurvey:
    def surveyed() -> _EventSurvey:
        law = state.pool.domain.law
        is_rare = bool(_distance(predict, event, state.pool.x[:64])[0].median() < 0)

        def margin(scores: Tensor) -> Tensor:
            excess, deviation = _distance(predict, event, law.at_scores(scores))
            return (excess if is_rare else -excess) + _REACH * deviation

        generator = seeded_generator(law.device, "threshold", state.seed, len(state.roles))
        found = subset(margin, law.dimension, _POINTS, generator)
        points = law.at_scores(found.scores)
        excess, deviation = _distance(predict, event, points)
        # A narrow band of doubt may hold none of the points. Its probability goes with its width.
        distances = excess.abs() / deviation
        widening = distances.kthvalue(min(_IN_BAND, len(points))).values.clamp(1, 1e300)
        wrong = torch.special.ndtr(-distances / widening).mean() / widening
        wrong = found.level_probability * wrong
        rarer = found.level_probability * ((excess > 0) == is_rare).double().mean()
        error = float(wrong / (rarer if is_rare else 1 - rarer))
        return _EventSurvey(points, error if error >= 0 else math.inf, found.level_probability)

    return state.once(("survey", predict.name, event), surveyed)


def _failing_share(state: State, events: list[_Event]) -> float:
    """Return the probability that failures leave open, relative to that of the rarest event."""
    region = state.pool.failing_region()
    law = state.pool.domain.law
    if region is None:
        return 0.0
    predict = state.predictor()
    shares = []
    generator = seeded_generator(law.device, "failing", state.seed)
    failing = subset(
        lambda scores: region(law.at_scores(scores)), law.dimension, _POINTS, generator
    )
    for event in events:

        def excess(scores: Tensor, event: _Event = event) -> Tensor:
            return _distance(predict, event, law.at_scores(scores))[0]

        is_open = (failing.margins > 0) & (excess(failing.scores) <= 0)
        probability = subset(excess, law.dimension, _POINTS, generator).probability
        share = failing.level_probability * float(is_open.double().mean())
        shares.append(share / max(probability, 1e-300))
    return max(shares)


def _criterion(state: State, event: _Event, pending: Tensor) -> Criterion:
    """Seek the largest chance of the wrong side, times the density and the deviation."""
    pool = state.pool
    rivals = state.predictors()
    # Another fit may see a failure region that the selected one rules out.
    turn = len(state.roles) + len(pending)
    predict = rivals[turn // 3 % len(rivals)] if turn % 3 == 0 else state.predictor()
    waiting = pool.domain.chart(pending)

    def value(x: Tensor) -> Tensor:
        excess, deviation = _distance(predict, event, x)
        log = torch.special.log_ndtr(-excess.abs() / deviation) + deviation.log()
        log = log + pool.domain.law.log_density(x)
        # The swarm needs values above zero.
        return torch.where(pool.is_open(waiting, x), 1e3 - (-log).asinh(), -1.0)

    generator = seeded_generator(pool.x.device, "wide", state.seed, turn)
    wide = pool.domain.law.at_scores(1.6 * normal(generator, _POINTS, pool.law.dimension))
    seeds = torch.cat([_survey(state, predict, event).points, wide])
    return Criterion(seeds[value(seeds).topk(PARTICLES).indices], value, effort=0.5)


def _distance(predict: Predictor, event: _Event, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the predicted excess over the limit (B,), and its deviation."""
    values, deviations = predict(x)
    values, deviations = (part[:, event[0] : event[1]] for part in (values, deviations))
    peak, place = values.max(1, keepdim=True)
    # Another part of a curve may rise above the one that is highest now.
    rise = (values - peak + deviations).amax(1)
    deviation = rise.maximum(deviations.gather(1, place)[:, 0])
    return peak[:, 0] + event[3] - event[2], deviation + event[3] + 1e-300
