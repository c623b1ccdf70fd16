"""Turns the sampler's selected fit into a result, and says how far to trust it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.errors import AccuracyWarning, DataWarning, ModelError, SolveError, warn
from nippas_torch._base.parts import rebuilt
from nippas_torch._responses.export import Export
from nippas_torch._sampling.budget import ErrorBudget, Source
from nippas_torch._sampling.coverage import error_between_levels, rests_on_a_table, uncovered
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.goals.base import Stop
from nippas_torch._sampling.outliers import contradicted
from nippas_torch._sampling.roughness import is_rough
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._sampling.signs import keeping_signs
from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._statistics.quantity import DOUBTFUL
from nippas_torch._surrogate.result import Result, Step, StopReason
from nippas_torch._surrogate.surrogate import Surrogate

_MOST_NAMED_ROWS, _MOST_COMPARED_FIELDS = 10, 64
# Noise below this share of the output is round-off.
_NOTEWORTHY_NOISE = 1e-11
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
    #: The family of an earlier fit whose export this is, and a note that says so.
    earlier_fit: tuple[str, str] | None = None


def finish(sampler: Sampler, bound: float) -> Finished:
    """Export the selected fit. `bound` is a relative error that is good enough, or infinite."""
    best = _sound_export(sampler, bound)
    budget = best.budget
    if not (rests_on_a_table(sampler) and budget.errors.isfinite().all()):
        return best
    if gap := uncovered(sampler):
        note = (
            f"these rows cannot support an error estimate: {gap}. Among the rows the error is "
            f"about {budget.total:.0e}, and elsewhere it may be far larger; add solves at the "
            "points that ask() gives, or narrow the space"
        )
        unknown = budget.plus(Source.COVERAGE, budget.errors + math.inf)
        return replace(best, budget=unknown, gap_note=note)
    between = error_between_levels(sampler).cpu()
    return replace(best, budget=budget.at_least(Source.COVERAGE, between))


def conclude(
    sampler: Sampler,
    finished: Finished,
    stop: Stop,
    history: list[Step],
    output_names: list[str] | None,
    notes: list[str],
    number_of: Callable[[int], int],
) -> Result:
    """Return the result. `number_of` gives a successful solve's place in the whole study."""
    training, selected, export = sampler.training, finished.estimator, finished.export
    estimate, errors = finished.budget.total, finished.budget.errors.to(training.x.device)
    details = [*finished.budget.notes(), *selected.fit.notes(), *_choice(sampler, selected)]
    family, advice = selected.fit.family, _outliers(sampler, number_of)
    if finished.earlier_fit:
        family, details = finished.earlier_fit[0], [finished.earlier_fit[1]]
    fits = [one.fit for one in sampler.selection.estimators]
    advice += [note for fit in fits for note in fit.advice(estimate)]
    if finished.gap_note:
        advice.append(finished.gap_note)
        warn(AccuracyWarning(finished.gap_note))
    surrogate = Surrogate._from_export(
        sampler.pool.domain,
        keeping_signs(export, selected, errors),
        (estimate, errors),
        _entry_errors(finished) if len(errors) < training.output_count else None,
        output_names,
        sampler.count,
        training.is_complex,
    )
    failures = sampler.failures
    probability = sampler.failure_probability() if failures else 0.0
    if failures:
        advice.append(
            f"the solver fails on about {probability:.1%} of the probability; the surrogate "
            "extrapolates there, statistics include that part, and the error estimate does not. "
            "If the failures were by chance, call retry_failures() (`nippas retry`) and run again"
        )
    advice += _constants(sampler, output_names)
    scatter = sampler.scatter([step.error_estimate for step in history])
    if scatter.is_floor and stop.reason is StopReason.BUDGET and estimate > _NOTEWORTHY_NOISE:
        stop = Stop.because(StopReason.NOISE_FLOOR)
    if scatter.noise and scatter.noise > _NOTEWORTHY_NOISE:
        advice.append(
            f"the outputs carry noise of about {scatter.noise:.1e} relative to their size; the "
            "statistics describe the mean response, without that noise"
        )
    elif Source.BOUNDARY in finished.budget.parts or (scatter.is_quiet and is_rough(training)):
        advice.append(
            "the output is rough (it has peaks, kinks or jumps), so more solves help, but slowly"
        )
    advice += _wild_solves(sampler)
    if DOUBTFUL < (doubt := surrogate._error_over_spread()) < math.inf:
        advice.append(
            f"the error is about {doubt:.2g} times the output's standard deviation, so the spread, "
            'quantiles and sensitivities are rough; go on with tol=0.01, relative_to="spread"'
        )
    return Result(
        rebuilt(surrogate, sampler.pool.x.device),
        stop.reason,
        estimate,
        history,
        family,
        training.measure.name,
        sampler.count,
        failures,
        probability,
        [*advice, *notes, *details],
        sum(fit.assemblies for fit in fits),
        len(advice),
        stop.message,
    )


def _entry_errors(finished: Finished) -> Tensor:
    """Return evidence (q,) of where in a field the error lies, in any unit."""
    fit, export = finished.estimator.fit, finished.export
    if (left_out := fit.left_out_errors(fit.training.outputs())) is not None:
        return left_out.abs().mean(0)
    x = fit.training.x[-_MOST_COMPARED_FIELDS:]
    outputs = export.outputs(x, fit.pool.domain.chart.inverse(x))
    return (outputs - fit.training.outputs()[-len(x) :]).abs().mean(0)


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
            f"{selected.fit.describe()} is unstable: it grows far beyond the solves. They are "
            'kept, and fit="auto" goes on from their outputs'
        )
    return min(found, key=lambda one: one.budget.total)


def _exported(sampler: Sampler, estimator: Estimator, bound: float) -> Finished | None:
    """Return the fit with its export, or None if that has broken down."""
    training, budget = sampler.training, sampler.budget(estimator)
    z, sizes = sampler.pool.domain.chart.inverse(training.x), training.sizes(training.sketches)
    # A copy should keep the accuracy that was reached, or at least the one that was asked for.
    wanted = max(budget.total / 3, bound / 5 if math.isfinite(bound) else 0.0, 1e-13)
    try:
        export = estimator.fit.export(tolerance=min(wanted, 1e-2))
    except torch.linalg.LinAlgError:
        return None
    misses = training.sizes(training.sketch_of(export, training.x, z) - training.sketches)
    misfits = (misses.mean(0) / sizes.mean(0).clamp_min(1e-300)).nan_to_num(math.inf).cpu()
    # A fit that smooths noise misses its solves on purpose; a reduced model should not.
    source = Source.EXPORT if estimator.fit.family == "reduced" else Source.FIT
    if source is Source.EXPORT and not misses.max() <= _UNSTABLE * sizes.max():
        return None
    budget = budget.plus(Source.EXPORT, export.error * budget.sizes)
    return Finished(estimator, export, budget.at_least(source, misfits * budget.sizes))


def _outliers(sampler: Sampler, number_of: Callable[[int], int]) -> list[str]:
    records = sampler.training.records
    places = sorted(contradicted(sampler), key=number_of)
    if not places:
        return []
    listed = "; ".join(
        f"row {number_of(place)} at z = {_rounded(records[place].point)}"
        for place in places[:_MOST_NAMED_ROWS]
    )
    note = (
        f"the other solves contradict {len(places)} outlier(s): {listed}"
        f"{' and more' * (len(places) > _MOST_NAMED_ROWS)}. They are still used. If they are "
        "wrong, discard them; if not, the output has a narrow feature there"
    )
    if any(records[place].is_told for place in places):
        warn(DataWarning(note))
    return [note]


def _wild_solves(sampler: Sampler) -> list[str]:
    if not sampler.wild:
        return []
    record, depth = min(sampler.wild, key=lambda pair: pair[1])
    note = (
        f"{len(sampler.wild)} solve(s) in a far tail, such as z = {_rounded(record.point)}, gave "
        "outputs far from all others, and the fit leaves them out. The statistics describe the "
        f"bulk; probabilities below {math.erfc(depth / 2**0.5) * 50:.0e} may be wrong, and moments "
        "may not exist. Truncate the input if such values cannot occur"
    )
    warn(AccuracyWarning(note))
    return [note]


def _rounded(point: Tensor) -> list[float]:
    return [float(f"{value:.6g}") for value in point.tolist()]


def _constants(sampler: Sampler, output_names: list[str] | None) -> list[str]:
    """Name the outputs that never varied. No error estimate can see where they might."""
    training = sampler.training
    is_same = ~training.sizes(training.sketches - training.sketches[0]).any(0)
    if len(training) <= 3 or not is_same.any():
        return []
    names = [repr(name) for name, same in zip(output_names or (), is_same, strict=False) if same]
    what = "output" if is_same.all() else ", ".join(names[:_MOST_NAMED_ROWS])
    return [
        f"all solves gave the same {what}; it may still differ on about "
        f"{3 / len(training):.0%} of the probability, which the estimate leaves out"
    ]


def _choice(sampler: Sampler, selected: Estimator) -> list[str]:
    """Say why one of several fits was selected."""
    selection = sampler.selection
    errors = [
        f"{one.fit.name} {one.estimate():.1e}"
        for one in selection.ready()
        if one.estimate() < math.inf
    ]
    errors += [
        f"{name} {error:.1e} when last tried, at {count:.0f} solves"
        for name, (error, count, _) in selection.paused.items()
    ]
    notes = [f"{selected.fit.describe()} was chosen by held-out error ({'; '.join(errors)})"]
    notes = notes if len(errors) > 1 else []
    if isinstance(sampler.training.model, BlackBox) and "reduced" in selection.dropped:
        notes.append(f"there is no reduced model: {selection.dropped['reduced']}")
    return notes
