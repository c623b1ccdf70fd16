"""Turns a finished fit into a result, and says how far to trust it."""

import math
from collections.abc import Callable

from torch import Tensor

from nippas_torch._base.advice import RETRY
from nippas_torch._base.errors import AccuracyWarning, DataWarning, warn
from nippas_torch._base.parts import rebuilt
from nippas_torch._fits.abilities import UsesTheModel
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._sampling.diagnostics.coverage import unseen_categories
from nippas_torch._sampling.diagnostics.outliers import contradicted
from nippas_torch._sampling.diagnostics.roughness import is_rough
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.finishing.curves import parts_of_resampled
from nippas_torch._sampling.finishing.finish import Finished, error_profile
from nippas_torch._sampling.finishing.signs import within_bounds
from nippas_torch._sampling.goals.base import Stop
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._solver.examination import NOTES
from nippas_torch._solver.nonlinear import NonlinearSystem
from nippas_torch._surrogate.result import Result, Step, StopReason
from nippas_torch._surrogate.surrogate import Surrogate

_MOST_NAMED_ROWS = 10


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
    training = sampler.training
    selected = finished.estimator
    export = finished.export
    estimate = finished.budget.total
    errors = finished.budget.errors.to(training.x.device)
    facts = [
        *finished.budget.notes(),
        *(note for record in training.records[:1] for note in record.info.get(NOTES, ())),
    ]
    details = [*selected.fit.describe().notes, *_choice(sampler, selected)]
    if finished.earlier_fit:
        family = finished.earlier_fit[0]
        advice = []
        facts = []
        details = finished.earlier_fit[1]
    else:
        family = selected.fit.family
        advice = [] if selected.fit.traits.is_exact else _outliers(sampler, number_of)
    fits = [one.fit for one in sampler.selection.estimators if isinstance(one.fit, UsesTheModel)]
    advice += [note for fit in fits for note in fit.advice(estimate)]
    if finished.gap_note:
        advice.append(finished.gap_note)
        warn(AccuracyWarning(finished.gap_note))
    layout = training.layout
    surrogate = Surrogate._from_export(
        sampler.pool.domain,
        within_bounds(export, selected, errors),
        (estimate, errors),
        error_profile(finished) if layout.group_count < layout.length else None,
        layout.named(output_names),
        sampler.count,
        **parts_of_resampled(sampler, export, errors),
    )._with_failing(sampler.pool.failing_region())
    if "peaks" in surrogate._modules:
        advice.append(
            "the curves' peaks lie between the steps of their axis, so the figures of the peaks "
            "use a fit of the solves' own peaks, with an error of its own"
        )
    failures = sampler.failures
    probability = sampler.failure_probability() if failures else 0.0
    if failures:
        advice.append(
            f"the solver fails on about {probability:.1%} of the probability; the surrogate "
            "extrapolates there, which the bounds of a risk allow for, and the error estimate does "
            f"not. If the failures were by chance, {RETRY} and run again"
        )
    advice += [] if selected.fit.traits.is_exact else _constants(sampler, output_names)
    advice += [
        f"{gap}, so the surrogate only guesses there"
        for gap in unseen_categories(sampler)[:_MOST_NAMED_ROWS]
    ]
    advice += sampler.pool.domain.notation.notes()
    scatter = sampler.scatter([step.error_estimate for step in history])
    if (
        scatter.is_floor
        and stop._reason is StopReason.BUDGET
        and estimate > selected.fit.traits.round_off
    ):
        stop = Stop._because(StopReason.NOISE_FLOOR)
    if scatter.noise and scatter.noise > selected.fit.traits.round_off:
        advice.append(
            f"the outputs carry noise of about {scatter.noise:.1e} relative to their size; the "
            "statistics describe the mean response, without that noise"
        )
    elif ErrorSource.BOUNDARY in finished.budget.parts or (scatter.is_quiet and is_rough(training)):
        advice.append(
            "the output is rough (it has peaks, kinks or jumps), so more solves help, but slowly"
        )
    advice += _tail_outliers(sampler)
    return Result(
        rebuilt(surrogate, sampler.pool.x.device),
        stop._reason,
        estimate,
        history,
        family,
        training.measure.name,
        sampler.count,
        failures,
        probability,
        [*advice, *notes, *dict.fromkeys([*facts, *details])],
        sum(fit.assemblies for fit in fits),
        len(advice),
        stop.message,
        _fit_notes=[note for note in details if note not in facts],
    )


def _outliers(sampler: Sampler, number_of: Callable[[int], int]) -> list[str]:
    records = sampler.training.records
    places = sorted(contradicted(sampler), key=number_of)
    if not places:
        return []
    listed = "; ".join(
        f"row {number_of(place)} at z = {_rounded(records[place].point)}"
        for place in places[:_MOST_NAMED_ROWS]
    )
    if len(places) > _MOST_NAMED_ROWS:
        listed += " and more"
    note = (
        f"the other solves contradict {len(places)} outlier(s): {listed}"
        ". They are still used. If they are "
        "wrong, discard them; if not, the output has a narrow feature there"
    )
    if any(records[place].is_told for place in places):
        warn(DataWarning(note))
    return [note]


def _tail_outliers(sampler: Sampler) -> list[str]:
    if not sampler.tail_outliers:
        return []
    record, depth = min(sampler.tail_outliers, key=lambda pair: pair[1])
    note = (
        f"{len(sampler.tail_outliers)} solve(s) in a far tail, such as "
        f"z = {_rounded(record.point)}, gave outputs far from all others, and the fit leaves them "
        "out. The statistics describe the "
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
    notes = [f"{selected.fit.describe().title} was chosen by held-out error ({'; '.join(errors)})"]
    notes = notes if len(errors) > 1 else []
    training = sampler.training
    is_plain = training.is_a_plain_program or isinstance(training.model, NonlinearSystem)
    has_equation = isinstance(training.model, BlackBox) and not is_plain
    if has_equation and "reduced" in selection.dropped:
        notes.append(f"there is no reduced model: {selection.dropped['reduced']}")
    return notes
