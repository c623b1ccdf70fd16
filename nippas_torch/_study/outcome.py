"""From a study's solves and its goal to its result."""

from dataclasses import replace
from typing import Any

import torch

from nippas_torch._base.errors import AccuracyWarning, InputError, warn
from nippas_torch._base.parts import replaced
from nippas_torch._base.progress import progress_bar, showing
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._sampling.budget import ErrorBudget, ErrorSource
from nippas_torch._sampling.finishing.conclude import conclude
from nippas_torch._sampling.finishing.fields import FittedField, fitted_fields, fitted_latent_peaks
from nippas_torch._sampling.finishing.finish import finish
from nippas_torch._sampling.finishing.setbacks import better_of, count_before_a_setback
from nippas_torch._sampling.goals.base import Goal, Stop
from nippas_torch._sampling.goals.state import Pending, State
from nippas_torch._sampling.goals.steps import check, next_step
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.nonlinear import OTHER_BRANCH
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.earlier_steps import with_step_error
from nippas_torch._study.levels import coarse_cost, level_notes
from nippas_torch._study.repeats import repeat_notes
from nippas_torch._study.replay import Replay
from nippas_torch._study.reuse import reuse_notes
from nippas_torch._surrogate.accuracy import roughness_notes
from nippas_torch._surrogate.fields import placed_on_mesh
from nippas_torch._surrogate.result import Answer, Result, StopReason
from nippas_torch._surrogate.surrogate import Surrogate

_UNFINISHED = Stop._because(StopReason.BUDGET, "these are the solves so far, and more can be added")


def standing(replay: Replay, goal: Goal) -> Stop:
    """Return how a run with this goal would end now."""
    check(goal, replay.state)
    if replay.stopping.max_solves is None and not replay.state.pool.is_exhausted():
        return _UNFINISHED
    with torch.no_grad():
        nothing = replay.state.pool.domain.chart.inverse(replay.state.pool.x[:0])
        step = next_step(goal, replay.state, Pending(nothing))
    return step if isinstance(step, Stop) else _UNFINISHED


def _notes(goal: Goal, state: State) -> list[str]:
    notes = goal.notes(View(state)) if goal._is_ready(state) else []
    return [notes] if isinstance(notes, str) else [str(note) for note in notes or ()]


def _branch_notes(ledger: Ledger) -> list[str]:
    found = next((one for one in ledger.records if OTHER_BRANCH in one.info), None)
    if found is None:
        return []
    note = (
        f"the system has several solutions: at z = {found.point.tolist()}, a warm start and a cold "
        f"one ended {found.info[OTHER_BRANCH]:.2g} of their size apart. The cold one was kept, but "
        "other solves may lie on another branch; set `warm_starts = False`, and start a new study"
    )
    warn(AccuracyWarning(note))
    return [note]


def _whole(budget: ErrorBudget, fields: dict[str, FittedField]) -> ErrorBudget:
    if not fields:
        return budget
    of_fits, of_meshes = map(list, zip(*(one.errors for one in fields.values()), strict=True))
    return budget.with_relative({ErrorSource.FIT: of_fits, ErrorSource.RESAMPLING: of_meshes})


def _with_fields(
    result: Result, fields: dict[str, FittedField], latent: Surrogate | None, ledger: Ledger
) -> Result:
    surrogate = result.surrogate._with_fields({name: one.surrogate for name, one in fields.items()})
    if latent is not None:
        surrogate = replaced(surrogate, latent=latent)
    if (mesh := ledger.header.mesh) is not None:
        if fields or surrogate.layout.is_resampled or surrogate.layout.is_complex:
            raise InputError("mesh= is for one real array; leave it out, as a Field has its own")
        placed_on_mesh(Mesh._of_vector(mesh.view(torch.float64)), surrogate.layout.length)
        surrogate = replaced(surrogate, mesh_vector=mesh.to(surrogate.offset.device))
    return replace(result, surrogate=surrogate, error_estimate=surrogate.error_estimate)


def _with_roughness(result: Result) -> Result:
    count = result._advice_count
    added = roughness_notes(result.surrogate)
    notes = [*result.notes[:count], *added, *result.notes[count:]]
    return replace(result, notes=notes, _advice_count=count + len(added))


def _with_answer(result: Result, answer: Answer, tol: float | None) -> Result:
    """Return the result with the goal's answer, whose notes come first."""
    answer._warn(tol)
    notes = answer.notes + result.notes
    count = len(answer.notes) + result._advice_count
    if isinstance(answer, Posterior):
        answer._carrying(result.surrogate)
    held: dict[str, Any] = {type(answer).__name__.lower(): answer}
    return replace(result, notes=notes, _advice_count=count, **held)


def outcome(
    ledgers: list[Ledger],
    replay: Replay,
    goal: Goal,
    stop: Stop,
    progress: bool,
    *,
    may_go_on: bool,
) -> Result | None:
    """Return the result, or None if the surrogate misses the goal and the run `may_go_on`.

    `ledgers` are those of all levels, from coarse to fine.
    """
    ledger = ledgers[-1]
    sampler = replay.sampler
    state = replay.state
    most = replay.stopping.max_solves
    is_spent = most is not None and sampler.count >= most
    tol = replay.stopping.tol
    with torch.no_grad():
        answer = goal._answer(state, progress) if sampler.selected() else None
    # The run judged by a rough answer, which may have been too hopeful.
    is_refuted = bool(
        answer and tol and stop._reason is StopReason.TOLERANCE and answer._estimate > tol
    )
    if is_refuted and isinstance(answer, Posterior) and answer._is_floor:
        stop = Stop._because(StopReason.SURROGATE_FLOOR)
        is_refuted = False
    if is_refuted and may_go_on and not is_spent:
        return None
    bar = progress_bar("step", None, 0, progress, "making the stand-alone surrogate")
    with torch.no_grad(), showing(bar):
        finished = finish(sampler, goal._export_bound(state))
        if count := count_before_a_setback(sampler, replay.entries):
            finished = better_of(finished, replay.sampler_after(count))
        fields = fitted_fields(sampler, ledger.records)
        verdict = (
            None if is_refuted else goal._verdict(stop, state, _whole(finished.budget, fields))
        )
        if verdict is None and may_go_on and not is_spent:
            return None
        verdict = verdict or (Stop._because(StopReason.BUDGET) if is_spent else _UNFINISHED)
        finished, of_steps = with_step_error(finished, ledger)
        if (
            verdict._reason is StopReason.TOLERANCE
            and of_steps
            and finished.budget.total > (tol or 0)
        ):
            verdict = Stop._because(StopReason.NOISE_FLOOR)
        points = torch.stack([record.point for record in sampler.training.records])
        outside = int((~ledger.header.domain.contains(points)).sum())
        notes = [f"{outside} told point(s) lie outside the space"] if outside > 0 else []
        notes += [ledger.form.describe_shapes()] if ledger.form.odd_count else []
        notes += [note for field in fields.values() for note in field.notes]
        notes += (
            of_steps
            + _notes(goal, state)
            + _branch_notes(ledger)
            + reuse_notes(ledger)
            + repeat_notes(ledgers)
        )
        if len(ledgers) > 1:
            inherited = finished.budget.parts.get(ErrorSource.COARSE)
            is_used = replay.base is None or (inherited is not None and bool(inherited.any()))
            notes += level_notes(ledgers, is_used)
        rows = {number: row for row, number in enumerate(ledger.numbers)}
        solved = [rows[replay.numbers[row]] + 1 for row in sampler.fitted_rows]
        result = conclude(
            sampler,
            finished,
            verdict,
            replay.history(),
            state.output_names,
            notes,
            solved.__getitem__,
        )
        latent = fitted_latent_peaks(sampler, fields)
    result = _with_roughness(_with_fields(result, fields, latent, ledger))
    if len(ledgers) > 1:
        counts = tuple(len(one.records) for one in ledgers)
        result = replace(result, level_solves=counts, _coarse_cost=coarse_cost(ledgers))
    repeated = sum(count for one in ledgers for _, count in one.repeats)
    result = replace(result, repeated_solves=repeated)
    result = _with_answer(result, answer, tol) if answer else result
    could_differentiate = not replay.gradients and any(
        r.is_differentiable or r.gradient is not None for r in ledger.records[-8:]
    )
    if ledger.header.gradients_are_optional and not replay.gradients:
        result.notes.append("the model's gradients failed their check, and are not used")
    elif could_differentiate and result.fit == "learned" and sampler.pool.law.dimension > 2:
        result.notes.append(
            "the model looks differentiable; Study(..., gradients=True) may need several times "
            "fewer solves"
        )
    return result
