"""Keeps an earlier fit where later solves have spoiled the present one.

A few solves in a small region where the output is rough can bend a global fit everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._fits.abilities import left_out_errors
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._sampling.finishing.finish import Finished
from nippas_torch._sampling.sampler import ReplayEntry, Sampler
from nippas_torch._solver.records import Role

# An earlier fit is looked at if the estimate has grown by this factor since.
_SETBACK = 2.0
# It is kept if its error is smaller by this factor. It ignores solves, so a tie goes against it.
_MARGIN = 1.25
_FEWEST_SOLVES = 20


def count_before_a_setback(sampler: Sampler, entries: Sequence[ReplayEntry]) -> int | None:
    """Return after how many solves the estimate was far lower than now, if it ever was."""
    selected = sampler.selected()
    # A reduced model cannot be spoiled, and is slow to make again.
    if (
        selected is None
        or sampler.is_aimed
        or any(one.fit.traits.is_preferred for one in sampler.selection.estimators)
    ):
        return None
    estimates = [entry.error_estimate for entry in entries]
    best = min(estimates[_FEWEST_SOLVES - 1 :], default=math.inf)
    if not _SETBACK * best < selected.estimate() < math.inf:
        return None
    # The last one before the setback has the most solves.
    count = max(n for n, estimate in enumerate(estimates, 1) if estimate <= _SETBACK * best)
    # What a user told, and what a goal aimed at, must show in the surrogate.
    later = sampler.training.records[sum(row < count for row in sampler.fitted_rows) :]
    return None if any(r.is_told or r.role is Role.AIMED for r in later) else count


def better_of(finished: Finished, earlier: Sampler) -> Finished:
    """Return the earlier fit in place of the `finished` one, if it has the smaller mean error.

    Both are judged on all solves, each predicted without itself and weighted by the probability of
    its cell. The budget and the error indicator stay the present ones, which know the rough region.
    """
    training = finished.estimator.fit.training
    rival = earlier.selected()
    if rival is None:
        return finished
    known = len(earlier.training)
    earlier.training.take_entries(training)
    now = left_out_errors(finished.estimator.fit)
    then = left_out_errors(rival.fit)
    if now is None or then is None:
        return finished
    later = training.sketches[known:] - rival.fit.predict(training.x[known:])[0]

    def mean(errors: Tensor) -> Tensor:
        return (training.pool.cell_probabilities() @ training.sizes(errors)).cpu()

    errors = mean(torch.cat([then, later]))
    sizes = finished.budget.sizes.clamp_min(1e-300)
    if not _MARGIN * (errors / sizes).max() < (mean(now) / sizes).max():
        return finished
    export = replace(
        rival.fit.export(0.0), error_indicator=finished.export.error_indicator, is_exact=False
    )
    note = (
        f"the surrogate is {rival.fit.describe().title} from the first {earlier.count} solves; "
        "later ones found a small region that no fit follows without spoiling the rest"
    )
    budget = finished.budget.at_least(ErrorSource.FIT, _MARGIN * errors)
    notes = [note, *(rival.fit.describe().notes if rival.fit.family == "aligned" else [])]
    return replace(finished, export=export, budget=budget, earlier_fit=(rival.fit.family, notes))
