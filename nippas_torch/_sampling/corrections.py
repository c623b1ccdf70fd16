"""What the fits that build on a coarse level say of the selected fit's error."""

import math

import torch
from torch import Tensor

from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._sampling.estimate import Estimator

# Chance is taken to lower the estimate of the best correction by at most this factor.
_LUCK = 4.0
_COMPARED = 256


def floor_of(estimator: Estimator, corrections: list[Estimator]) -> Tensor:
    """Return the least errors (groups,) that a fit may claim beside these corrections."""
    errors = estimator.errors()
    others = [one for one in corrections if one is not estimator]
    if not others:
        return torch.zeros_like(errors)
    if estimator in corrections:
        # The least of several estimates from few solves is low by luck, so the next one counts.
        return torch.stack([one.errors() for one in others]).amin(0).minimum(_LUCK * errors)
    # The coarse level may know a feature that no fine solve has met. What the best correction's
    # own error does not explain of the difference is then the plain fit's.
    best = min(others, key=Estimator.estimate)
    fit = estimator.fit
    own, other = (one.monitor()[0][:_COMPARED] for one in (fit, best.fit))
    gaps = fit.training.sizes(own[: len(other)] - other[: len(own)]).mean(0).cpu()
    is_related = best.budget().parts[ErrorSource.COARSE] > 0
    return torch.where(is_related, (gaps - best.budget().errors).nan_to_num(0.0).clamp_min(0), 0.0)


def inherited_share(selected: Estimator, corrections: list[Estimator]) -> float:
    """Return the share of the selected fit's error that an exact coarse level would remove."""
    total = selected.budget().of(ErrorSource.FIT)
    shares = [0.0]
    for budget in (one.budget() for one in corrections if total < math.inf):
        seen = budget.of(ErrorSource.FIT)
        inherited = budget.of(ErrorSource.COARSE)
        # What that fit would have left is at least half of what its solves have seen.
        left = math.sqrt(max(seen**2 - inherited**2, seen**2 / 4))
        shares.append(min(inherited / total, math.sqrt(max(1 - (left / total) ** 2, 0))))
    return max(shares)
