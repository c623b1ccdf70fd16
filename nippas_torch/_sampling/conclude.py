"""Turns the sampler's selected fit into a result, and says how far to trust it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from nippas_torch._base.errors import AccuracyWarning, DataWarning, SolveError, warn
from nippas_torch._base.parts import rebuilt
from nippas_torch._responses.export import Export
from nippas_torch._sampling.budget import ErrorBudget, Source
from nippas_torch._sampling.coverage import error_between_levels, rests_on_a_table, uncovered
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.goals.base import Stop
from nippas_torch._sampling.noise import error_floor
from nippas_torch._sampling.outliers import contradicted
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._sampling.signs import keeping_signs
from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._statistics.quantity import DOUBTFUL
from nippas_torch._surrogate.result import Result, Step, StopReason
from nippas_torch._surrogate.surrogate import Surrogate

_MOST_NAMED_ROWS = 10


@dataclass(frozen=True)
class Finished:
    """A fit in its stand-alone form, with its whole error budget."""

    estimator: Estimator
    export: Export
    budget: ErrorBudget
    #: Where told rows leave a gap, and why that makes the error unknown.
    gap_note: str | None = None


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
    advice = _outliers(sampler, number_of)
    fits = [one.fit for one in sampler.selection.estimators]
    advice += [note for fit in fits for note in fit.advice(estimate)]
    if finished.gap_note:
        advice.append(finished.gap_note)
        warn(AccuracyWarning(finished.gap_note))
    surrogate = Surrogate._from_export(
        sampler.pool.domain,
        keeping_signs(export, selected, errors),
        (estimate, errors),
        output_names,
        sampler.count,
        training.is_complex,
    )
    failures = sampler.count - len(training)
    probability = sampler.failure_probability() if failures else 0.0
    if failures:
        advice.append(
            f"the solver fails on about {probability:.1%} of the probability; the surrogate "
            "extrapolates there, statistics include that part, and the error estimate does not. "
            "If the failures were by chance, call retry_failures() (`nippas retry`) and run again"
        )
    advice += _constants(sampler, output_names)
    floor = error_floor(sampler)
    if floor and floor.kind == "noise" and floor.level > 1e-11:
        advice.append(
            f"the outputs carry noise of about {floor.level:.1e} relative to their size; the "
            "statistics describe the mean response, without that noise"
        )
        stop = Stop.because(StopReason.NOISE_FLOOR) if stop.reason is StopReason.BUDGET else stop
    elif (floor and floor.kind == "rough") or (
        selected.fit.family == "local" and len(training) >= 20
    ):
        advice.append(
            "the output is rough (it has peaks, kinks or jumps), so more solves help, but slowly"
        )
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
        selected.fit.family,
        training.measure.name,
        sampler.count,
        failures,
        probability,
        [*advice, *notes, *details],
        sum(fit.assemblies for fit in fits),
        len(advice),
        stop.message,
    )


def _sound_export(sampler: Sampler, bound: float) -> Finished:
    """Return the best fit whose export agrees with its own solves."""
    selected, training = sampler.selected(), sampler.training
    if selected is None:
        raise SolveError(
            "the study has no successful solve that its fit can use, so it has no surrogate"
        )
    others = sorted(
        (e for e in sampler.selection.ready() if e is not selected), key=Estimator.estimate
    )
    z, sizes = sampler.pool.domain.chart.inverse(training.x), training.sizes(training.sketches)
    found: list[Finished] = []
    for estimator in [selected, *others]:
        budget = sampler.budget(estimator)
        # The selected fit stands, unless its export is worse than the fit was thought to be.
        if found and not (
            found[0].budget.total > 2 * selected.estimate()
            and budget.total < min(one.budget.total for one in found) / 2
        ):
            break
        # A copy should keep the accuracy that was reached, or at least the one that was asked for.
        wanted = max(budget.total / 3, bound / 5 if math.isfinite(bound) else 0.0, 1e-13)
        export = estimator.fit.export(tolerance=min(wanted, 1e-2))
        misses = training.sizes(training.sketch_of(export, training.x, z) - training.sketches)
        misfits = (misses.mean(0) / sizes.mean(0).clamp_min(1e-300)).nan_to_num(math.inf).cpu()
        budget = budget.plus(Source.EXPORT, export.error * budget.sizes)
        # A fit that smooths noise misses its solves on purpose; a copy should not.
        source = Source.EXPORT if estimator.fit.family == "reduced" else Source.FIT
        found.append(Finished(estimator, export, budget.at_least(source, misfits * budget.sizes)))
    return min(found, key=lambda one: one.budget.total)


def _outliers(sampler: Sampler, number_of: Callable[[int], int]) -> list[str]:
    records = sampler.training.records
    places = sorted(contradicted(sampler), key=number_of)
    if not places:
        return []
    listed = "; ".join(
        f"row {number_of(place)} at z = {[float(f'{v:.6g}') for v in records[place].point]}"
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
