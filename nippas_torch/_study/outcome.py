"""From a study's solves and its goal to its result."""

import torch

from nippas_torch._base.errors import InputError
from nippas_torch._base.progress import progress_bar, showing
from nippas_torch._sampling.conclude import conclude
from nippas_torch._sampling.finish import finish
from nippas_torch._sampling.goals.base import Goal, Stop
from nippas_torch._sampling.goals.choices import goal_from
from nippas_torch._sampling.goals.view import Pending
from nippas_torch._sampling.setbacks import better_of, count_before_a_setback
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.replay import Replay
from nippas_torch._surrogate.result import Result, StopReason

_UNFINISHED = Stop(StopReason.BUDGET, "these are the solves so far, and more can be added")


def standing(replay: Replay, goal: Goal) -> tuple[Goal, Stop]:
    """Return the goal that holds, and how a run with it would end now."""
    with torch.no_grad():
        try:
            goal.error(replay.view)
        except InputError:
            # The run was refused, as for a threshold on an output that does not exist.
            return goal_from(None), _UNFINISHED
        if goal.max_solves is None:
            return goal, _UNFINISHED
        step = goal.next(replay.view, Pending(replay.view.pool.x[:0]))
    return goal, step if isinstance(step, Stop) else _UNFINISHED


def outcome(
    ledger: Ledger, replay: Replay, goal: Goal, stop: Stop, progress: bool, *, may_go_on: bool
) -> Result | None:
    """Return the result, or None if the surrogate misses the goal and the run `may_go_on`."""
    sampler, view = replay.sampler, replay.view
    bar = progress_bar("step", None, 0, progress, "making the stand-alone surrogate")
    with torch.no_grad(), showing(bar):
        finished = finish(sampler, goal.export_bound(view))
        if count := count_before_a_setback(sampler, replay.entries):
            finished = better_of(finished, replay.sampler_after(count))
        verdict = goal.verdict(stop, view, finished.budget)
        is_spent = goal.max_solves is not None and sampler.count >= goal.max_solves
        if verdict is None and may_go_on and not is_spent:
            return None
        verdict = verdict or (Stop.because(StopReason.BUDGET) if is_spent else _UNFINISHED)
        points = torch.stack([record.point for record in sampler.training.records])
        outside = int((~ledger.header.domain.contains(points)).sum())
        notes = [f"{outside} told point(s) lie outside the space"] * (outside > 0)
        notes += [ledger.form.describe_shapes()] if ledger.form.odd_count else []
        rows = {number: row for row, number in enumerate(ledger.numbers)}
        solved = [rows[replay.numbers[row]] + 1 for row in sampler.fitted_rows]
        result = conclude(
            sampler,
            finished,
            verdict,
            replay.history(),
            view.output_names,
            notes + goal.notes(view),
            solved.__getitem__,
        )
    could_differentiate = not replay.gradients and any(
        r.is_differentiable or r.gradient is not None for r in ledger.records[-8:]
    )
    if could_differentiate and result.fit == "learned" and sampler.pool.law.dimension > 2:
        result.notes.append(
            "the model looks differentiable; Study(..., gradients=True) may need several times "
            "fewer solves"
        )
    return result
