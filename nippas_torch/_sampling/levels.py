"""Chooses the level of the next solves, by their gain for their cost."""

import math
from collections.abc import Sequence

import torch

from nippas_torch._base.errors import ModelError, UnsuitableFitError
from nippas_torch._fits.transforms.coarse import Base, Coarse
from nippas_torch._sampling.finishing.finish import finish
from nippas_torch._sampling.sampler import Sampler

__all__ = ["Coarse", "check_outputs", "coarse_of", "next_batch"]

#: A coarse level gets at most so many solves. Beyond them, its fit takes longer than they gain.
MOST_SOLVES = 1000
# A level's first batch takes this share of the budget, with at most so many solves an input.
_FIRST_SHARE = 0.1
_FIRST_SOLVES = 8
# So many solves show what a level costs, before it gets more.
_TIMED_SOLVES = 2
# The coarse levels together take at most this share, in case their error has a floor.
_LARGEST_SHARE = 0.6
# A batch multiplies a level's solves by a factor between these. Each batch has the finer levels
# fitted anew, so smaller ones take more time, and larger ones may waste solves.
_LEAST_GROWTH = 1.3
_MOST_GROWTH = 2.5


def coarse_of(sampler: Sampler, mark: str) -> Coarse | None:
    """Return a level's surrogate for the next finer one, once it has any."""
    if sampler.selected() is None:
        return None
    with torch.no_grad():
        found = finish(sampler, math.inf)
        training = sampler.training
    low, high = training.outputs().aminmax(dim=0)
    base = Base(
        found.export, found.budget.errors, found.budget.sizes, low.clamp_min(0) + high.clamp_max(0)
    )
    return Coarse(base, training.layout, mark)


def check_outputs(coarse: Coarse, sampler: Sampler) -> None:
    try:
        coarse.base_for(sampler.training)
    except UnsuitableFitError as error:
        raise ModelError(f"{error}. The solves are kept") from None


def next_batch(
    samplers: Sequence[Sampler], costs: Sequence[float | None], spent: float, budget: int
) -> tuple[int, int] | None:
    """Return a coarse level and how many solves it should get now, or None for the finest.

    Levels go from coarse to fine. `costs` are in finest solves, or None where still unknown, and
    the coarse levels have `spent` so much.
    """
    finest = samplers[-1]
    size = samplers[-1].pool.law.dimension
    room = min(budget - finest.count, math.ceil(_LARGEST_SHARE * budget)) - spent
    if len(finest.training) == 0 or room <= 0:
        return None

    def affordable(level: int, wanted: float) -> tuple[int, int] | None:
        own = samplers[level]
        cost = costs[level]
        count = math.ceil(wanted) - own.count
        if cost is None:
            count = _TIMED_SOLVES
        else:
            # The budget counts whole solves of the finest level, so the last one is filled up.
            whole = min(math.ceil(spent + count * cost - 1e-9) - spent, room)
            count = min(int(whole / cost + 1e-9), 2 * count)
        unused = math.inf if own.pool.unused is None else len(own.pool.unused)
        count = int(min(count, MOST_SOLVES - own.count, unused))
        return (level, count) if count > own.count / 10 else None

    for level, (own, cost) in enumerate(zip(samplers[:-1], costs, strict=False)):
        share = 0.0 if cost is None else _FIRST_SHARE * budget / cost / (len(samplers) - 1)
        wanted = max(size + 4, min(share, _FIRST_SOLVES * (size + 2)))
        if own.count < max(size + 4, wanted / 2) and (found := affordable(level, wanted)):
            return found
    # Each level's own error is taken to fall as 1 / N. The next solve then removes its square over
    # N from the squared error, and all levels gain alike where N^3 goes with that square over cost.
    gains = []
    share = 1.0
    for own, cost in zip(reversed(samplers), reversed(costs), strict=True):
        below = share * own.inherited_share()
        gains.append(
            max(share**2 - below**2, share**2 / 16) / max(own.count, 1) / (cost or math.inf)
        )
        share = below
    growths = [min((gain / gains[0]) ** (1 / 3), _MOST_GROWTH) for gain in reversed(gains[1:])]
    for level in sorted(range(len(growths)), key=lambda one: -growths[one]):
        if growths[level] >= _LEAST_GROWTH and (
            found := affordable(level, growths[level] * samplers[level].count)
        ):
            return found
    return None
