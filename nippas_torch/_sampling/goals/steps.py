"""What a run does next, whatever its goal: the budget, the residual criterion and the checks."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import as_tensor
from nippas_torch._fits.base import Criterion
from nippas_torch._sampling.goals.base import Goal, Request, Stop, confirmed
from nippas_torch._sampling.goals.state import Pending, State
from nippas_torch._sampling.goals.view import View
from nippas_torch._sampling.sampler import TAIL_SHARE
from nippas_torch._solver.capabilities import WantedError
from nippas_torch._solver.records import Role
from nippas_torch._surrogate.result import StopReason

# A residual stop is believed if held-out errors are within this factor of the relative residual.
_RESIDUAL_SLACK = 100.0
# A solve next to an earlier one may fail or lack a gradient, so the check gets a few tries.
_GRADIENT_CHECKS = 3
_SMALLEST_ERROR = 1e-8
# A finite space of at most so many points is solved whole: an estimate would need nearly as many.
_SMALL_SPACE = 32


class UnsuitableGoalError(InputError):
    """The goal does not suit the study, as when it names an output that does not exist."""


def check(goal: Goal, state: State) -> None:
    try:
        goal._check(state)
    except InputError as error:
        raise UnsuitableGoalError(str(error)) from None


def next_step(
    goal: Goal, state: State, pending: Pending, *, may_stop: bool = True
) -> Stop | Request:
    """Return the next solve, or why there is none. Without `may_stop`, use the whole budget."""
    check(goal, state)
    pool = state.pool
    if pool.is_exhausted():
        return Stop._because(StopReason.ENUMERATED)
    if pool.every is not None:
        if pool.is_exhausted(pool.domain.chart(pending.points)):
            return Stop("every point of the space is solved, or was asked for and not told yet")
        may_stop &= len(pool.every) > min(_SMALL_SPACE, state.stopping.max_solves or 0)
    step = goal._judge(state) if goal._is_ready(state) else None
    if step is None or _is_repeat(step) or step == Stop._because(StopReason.NOISE_FLOOR):
        step = _judge_residual(state) or step
    if state.has_unchecked_gradients() and state.roles.count(Role.REPEAT) < _GRADIENT_CHECKS:
        step = Request(_role=Role.REPEAT)
    # One close pair at a time: its result decides whether another is needed.
    if step is None or (_is_repeat(step) and Role.REPEAT in pending.roles):
        step = _own_step(goal, state, pending)
    if isinstance(step, Stop) and may_stop:
        return step
    if len(state.roles) + len(pending.roles) >= (state.stopping.max_solves or math.inf):
        return Stop._because(StopReason.BUDGET)
    request = next_request(goal, state, pending) if isinstance(step, Stop) else step
    return replace(_completed(request, state, pending), _wanted_error=wanted_error(goal, state))


def next_request(goal: Goal, state: State, pending: Pending) -> Request:
    """Return the solve that brings the goal closest, also where the goal would stop."""
    check(goal, state)
    step = _own_step(goal, state, pending)
    return _completed(Request() if isinstance(step, Stop) else step, state, pending)


def wanted_error(goal: Goal, state: State) -> WantedError | None:
    """Return the error that a solve may have, and the size that it is relative to, once known."""
    if (tol := goal._solve_tol(state.stopping)) is None:
        return None
    if len(state.training) < 2:
        return WantedError(tol)
    outputs = state.training.sketches
    outputs = outputs - outputs.mean(0) if state.stopping.relative_to == "spread" else outputs
    size = float(state.training.sizes(outputs).mean(0).min())
    return WantedError(tol, size or None, len(outputs))


def _is_repeat(step: Stop | Request) -> bool:
    return isinstance(step, Request) and step._role is Role.REPEAT


def _own_step(goal: Goal, state: State, pending: Pending) -> Stop | Request:
    step = goal.next(View(state), pending.points.clone()) if goal._is_ready(state) else Request()
    if not isinstance(step, Stop | Request):
        raise InputError(
            f"{type(goal).__name__}.next must return a Request or a Stop, got {step!r:.80}"
        )
    return step


def _completed(request: Request, state: State, pending: Pending) -> Request:
    if request._negligible is None and request._role is Role.GREEDY:
        wanted = max(state.error_estimate, state.stopping.tol or 0.0, _SMALLEST_ERROR)
        request = replace(request, _negligible=TAIL_SHARE * wanted)
    if (criterion := request.criterion) is None:
        return request
    return replace(
        request, _role=Role.AIMED, _search=lambda: _search(criterion, state, pending.points)
    )


def _search(criterion: Callable[[Tensor], Any], state: State, pending: Tensor) -> Criterion:
    """Turn a user's criterion, whose values may have any sign and size, into one for the swarm."""
    pool = state.pool
    waiting = state.pool.domain.chart(pending)

    def values(x: Tensor) -> Tensor:
        found = as_tensor(criterion(pool.domain.chart.inverse(x)), "the criterion", x.device)
        if found.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"the criterion must return one value for each of the {len(x)} points, but gave "
                f"shape {tuple(found.shape)}"
            )
        return found.flatten()

    at_pool = values(pool.x)
    known = at_pool[at_pool.isfinite()]
    if len(known) == 0:
        raise InputError(f"the criterion is NaN or infinite at all {len(pool.x)} candidate points")
    best = known.max()
    gap = (known.max() - known.median()).clamp_min(1e-300)

    def objective(x: Tensor) -> Tensor:
        found = values(x)
        is_allowed = pool.is_open(waiting, x) & (found > -math.inf)
        return torch.where(is_allowed, 2 + ((found - best) / gap).atan(), -1.0)

    return Criterion(pool.x, objective)


def _judge_residual(state: State) -> Stop | Request | None:
    if (tol := state.stopping.residual_tol) is None or math.isinf(state.error_estimate):
        return None
    residual, size = state.residual() or (math.inf, 1.0)
    bound = max(_RESIDUAL_SLACK * tol / max(size, 1e-300), 1e-11)
    if residual < tol and state.error_estimate <= bound:
        return confirmed(Stop._because(StopReason.RESIDUAL), state, bound)
    return None
