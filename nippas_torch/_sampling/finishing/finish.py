"""Makes the selected fit stand alone, and completes its error budget."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.advice import ASKED_POINTS
from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._fits.abilities import entry_errors
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._responses.export import Export
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.diagnostics.coverage import (
    error_between_levels,
    rests_on_a_table,
    uncovered,
)
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.sampler import Sampler

_MOST_COMPARED_FIELDS = 64
# A reduced model that misses its own solves by this many times their size has blown up.
_UNSTABLE = 100.0


@dataclass(frozen=True)
class Finished:
    """A fit in its stand-alone form, with its whole error budget."""

    estimator: Estimator
    export: Export
    budget: ErrorBudget
    #: Where told rows leave a gap, and why that makes the error unknown.
    gap_note: str | None = None
    #: The family of an earlier fit whose export this is, and notes that say so.
    earlier_fit: tuple[str, list[str]] | None = None


def finish(sampler: Sampler, bound: float) -> Finished:
    """Export the selected fit. `bound` is a relative error that is good enough, or infinite."""
    best = _sound_export(sampler, bound)
    budget = best.budget
    if not (rests_on_a_table(sampler) and budget.errors.isfinite().all()):
        return best
    if gap := uncovered(sampler):
        note = (
            f"these rows cannot support an error estimate: {gap}. Among the rows the error is "
            f"about {budget.total:.0e}, and elsewhere it may be far larger; {ASKED_POINTS}, "
            "or narrow the space"
        )
        unknown = budget.plus(ErrorSource.COVERAGE, budget.errors + math.inf)
        return replace(best, budget=unknown, gap_note=note)
    between = error_between_levels(sampler).cpu()
    return replace(best, budget=budget.at_least(ErrorSource.COVERAGE, between))


def _sound_export(sampler: Sampler, bound: float) -> Finished:
    """Return the best fit whose export agrees with its own solves."""
    selected = sampler.selected()
    if selected is None:
        raise SolveError(
            "the study has no successful solve that its fit can use, so it has no surrogate"
        )
    others = sorted(
        (e for e in sampler.selection.ready() if e is not selected), key=Estimator.estimate
    )
    # Early on, the preferred fit is selected untested. It may be worse than predicting nothing.
    is_hopeless = bool(others) and selected.estimate() > max(1, 2 * others[0].estimate())
    found: list[Finished] = []
    for estimator in others if is_hopeless else [selected, *others]:
        total = sampler.budget(estimator).total
        # The first fit stands, unless its export is worse than the fit was thought to be.
        if found and not (
            found[0].budget.total > 2 * found[0].estimator.estimate()
            and total < min(one.budget.total for one in found) / 2
        ):
            break
        finished = _exported(sampler, estimator, bound)
        found += [] if finished is None else [finished]
    if not found:
        raise ModelError(
            f"{selected.fit.describe().title} is unstable: it grows far beyond the solves. "
            'They are kept, and fit="auto" goes on from their outputs'
        )
    return min(found, key=lambda one: one.budget.total)


def _exported(sampler: Sampler, estimator: Estimator, bound: float) -> Finished | None:
    """Return the fit with its export, or None if that has broken down."""
    training = sampler.training
    budget = sampler.budget(estimator)
    z = sampler.pool.domain.chart.inverse(training.x)
    sizes = training.sizes(training.sketches)
    # A copy should keep the accuracy that was reached, or at least the one that was asked for.
    wanted = max(budget.total / 3, bound / 5 if math.isfinite(bound) else 0.0, 1e-13)
    try:
        export = estimator.fit.export(tolerance=min(wanted, 1e-2))
    except torch.linalg.LinAlgError:
        return None
    misses = training.sizes(training.sketch_of(export, training.x, z) - training.sketches)
    misfits = (misses.mean(0) / sizes.mean(0).clamp_min(1e-300)).nan_to_num(math.inf).cpu()
    # A fit that smooths noise misses its solves on purpose; a reduced model should not.
    source = ErrorSource.EXPORT if estimator.fit.family == "reduced" else ErrorSource.FIT
    if source is ErrorSource.EXPORT and not misses.max() <= _UNSTABLE * sizes.max():
        return None
    budget = budget.plus(ErrorSource.EXPORT, export.error * budget.sizes)
    return Finished(estimator, export, budget.at_least(source, misfits * budget.sizes))


def error_profile(finished: Finished) -> Tensor:
    """Return evidence (q,) of where in a field the error lies, in any unit."""
    fit = finished.estimator.fit
    export = finished.export
    if (errors := entry_errors(fit)) is not None:
        return errors
    x = fit.training.x[-_MOST_COMPARED_FIELDS:]
    outputs = export.outputs(x, fit.pool.domain.chart.inverse(x))
    return (outputs - fit.training.outputs()[-len(x) :]).abs().mean(0)
