"""Tests for noise. Roughness stalls a fit too, but only noise differs between close solves."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import on_host
from nippas_torch._fits.abilities import noise_level
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._solver.records import Record, Role

#: A repeated solve lies this far from its twin, in units of the inputs' spread. Closer twins would
#: miss the noise of a solver's tolerance or mesh, and farther ones would differ by the fit's error.
REPEAT_DISTANCE = 1e-3
_CLOSE = 10 * REPEAT_DISTANCE
# A fit's error changes by its own mean size over no less than the inverse of this distance.
_STEEPEST = 50.0
# Close solves that differ by less than this share of the error show that noise is not its cause.
_QUIET_SHARE = 0.05
# So many pairs rule noise out, and so many show it. More would cost solves, and err less often.
_QUIET_PAIRS = 2
_LOUD_PAIRS = 4
_MOST_PAIRS = 7
_MOST_REPEATS = 14
# The error has stalled if twice the solves left more than this share of it.
_STALLED = 0.4
_FEWEST_SOLVES = 20
ROUND_OFF = 1e-13


@dataclass(frozen=True)
class ClosePair:
    """How far two close solves differ beyond the fit's slope, and what a smooth output allows."""

    gaps: list[float]
    explained: list[float]

    @property
    def differs(self) -> bool:
        return any(gap > bound for gap, bound in zip(self.gaps, self.explained, strict=True))


def close_pair(
    training: TrainingData, estimator: Estimator | None, x: Tensor, record: Record
) -> ClosePair | None:
    """Compare a new solve with an earlier one next to it, before the fit can bend to both.

    Such a solve is no test of the fit: next to an earlier one, even a poor fit is right.
    """
    # The search puts solves close together on both sides of a jump.
    if record.role in (Role.GREEDY, Role.ASKED, Role.AIMED) or len(training) == 0:
        return None
    distance, twin = training.pool.gaps(training.x, x).min(0, keepdim=True)
    if distance >= _CLOSE:
        return None
    solved = training.sketches
    change = training.sketch_of_solve(record) - solved[twin][0]
    error = training.sizes(solved - solved[0]).amax(0)
    if estimator is not None and math.isfinite(estimator.estimate()):
        values = estimator.fit.predict(torch.cat([training.x[twin], x[None]]))[0]
        change = change - (values[1] - values[0])
        error = error.minimum(estimator.errors().to(error))
    elif len(training) < 4:
        error = error + training.sizes(solved).amax(0)
    explained = _STEEPEST * distance * error + ROUND_OFF * training.sizes(solved).amax(0)
    return ClosePair(*(part.tolist() for part in on_host(training.sizes(change), explained)))


@dataclass(frozen=True)
class Scatter:
    """What is known of noise in the output that has the largest error."""

    #: The noise's deviation relative to the output's size, if close solves have shown noise.
    noise: float | None = None
    #: Whether the error is down to the noise, or to the solver's declared error.
    is_floor: bool = False
    #: Whether close solves agree, so that noise is not what limits the fit.
    is_quiet: bool = False
    needs_a_repeat: bool = False


def scatter_of(
    ready: Sequence[Estimator],
    pairs: Sequence[ClosePair],
    estimates: Sequence[float],
    repeats: int,
    declared: float,
) -> Scatter:
    """Judge the fits that are `ready`, the selected one first, and the `estimates` so far."""
    if not ready or len(ready[0].fit.training) < _FEWEST_SOLVES:
        return Scatter()
    budget = ready[0].budget()
    estimate = ready[0].estimate()
    if estimate <= declared or math.isinf(estimate):
        return Scatter(is_floor=estimate <= declared)
    # A fit that smooths gives the level more exactly than a few pairs do.
    levels = (noise_level(one.fit) for one in ready)
    smoothed = next((n for n in levels if n and n / 3 <= estimate <= 1.5 * n), None)
    if smoothed and smoothed < ROUND_OFF:
        return Scatter(smoothed, is_floor=True)
    group = int((budget.errors / budget.sizes).nan_to_num(0.0).argmax())
    size = float(budget.sizes[group])
    least = _QUIET_SHARE * float(budget.errors[group])
    quiet = [pair.gaps[group] for pair in pairs if pair.gaps[group] <= least]
    loud = [p.gaps[group] for p in pairs if p.gaps[group] > max(least, p.explained[group])]
    halfway = statistics.median(estimates[len(estimates) // 2 - 2 :][:5])
    if len(loud) >= max(_LOUD_PAIRS, len(quiet)):
        level = smoothed or math.sqrt(statistics.fmean(gap**2 for gap in loud + quiet) / 2) / size
        is_floor = bool(smoothed) or max(estimate, halfway / 1.5) <= 1.5 * level
        return Scatter(level, is_floor)
    if len(quiet) >= _QUIET_PAIRS + 2 * len(loud):
        return Scatter(is_quiet=True)
    has_stalled = ready[0].fit.traits.is_tuned and estimate > max(
        _STALLED * halfway, 1e3 * ROUND_OFF
    )
    is_open = len(loud) + len(quiet) < _MOST_PAIRS and repeats < _MOST_REPEATS
    is_open &= bool(ready[0].fit.pool.law.lattice.continuous)
    return Scatter(needs_a_repeat=is_open and bool(smoothed or has_stalled or loud))
