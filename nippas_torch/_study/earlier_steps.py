"""A study of format 3 or earlier keeps one step between stored times. This says what that costs."""

from dataclasses import replace

from nippas_torch._base.errors import AccuracyWarning, warn
from nippas_torch._migrations.headers import LAST_WITH_SINGLE_STEPS
from nippas_torch._sampling.budget import ErrorSource
from nippas_torch._sampling.finishing.finish import Finished
from nippas_torch._storage.ledger import Ledger


def has_single_steps(ledger: Ledger) -> bool:
    return ledger.header.began_with <= LAST_WITH_SINGLE_STEPS


def needs_measuring(ledger: Ledger) -> bool:
    """Tell whether the model reaches a default solver in time, whose error is not known yet."""
    description = ledger.provenance.description
    is_affected = has_single_steps(ledger) and description is not None and description.steps_in_time
    return is_affected and ledger.header.step_error is None and bool(ledger.solved)


def with_step_error(finished: Finished, ledger: Ledger) -> tuple[Finished, list[str]]:
    """Add the measured error of the single steps to the budget, and return a note on it."""
    error = ledger.header.step_error
    budget = finished.budget
    if not error:
        return finished, []
    note = (
        f"this study began with one step between stored times, and keeps that. One more solve with "
        f"controlled steps differed by {error:.1e}, which the estimate includes; a new study "
        "controls its steps"
    )
    if error > max(budget.total, 1e-2):
        warn(AccuracyWarning(note))
    return replace(finished, budget=budget.plus(ErrorSource.SOLVER, error * budget.sizes)), [note]
