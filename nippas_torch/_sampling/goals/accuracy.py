"""The goal of a small mean error under the inputs' density."""

import math
from typing import Any

import torch
from torch import Tensor

from nippas_torch._fits.base import Criterion
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._outputs.fields.sharing import fields_of
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.goals.base import Goal, Request, Stop, confirmed
from nippas_torch._sampling.goals.state import State
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._surrogate.result import StopReason

# Beside a jump, most of the error lies in the few points on the wrong side. Random solves seldom
# meet one, so they confirm little, and the estimate alone must carry the stop. It is good to a
# factor of three, which at this share of tol keeps the true error within twice tol.
_SHARE_WITH_A_JUMP = 2 / 3


def _next_even_point(state: State, pending: Tensor) -> Criterion:
    """Aim at the first of the pool's quasi-random points that has no solve yet."""
    pool = state.pool
    waiting = pool.domain.chart(pending)
    target = pool.x[pool.is_open(waiting).int().argmax(), None]

    def closeness(x: Tensor) -> Tensor:
        return torch.where(pool.is_open(waiting, x), 1 / (1 + pool.distance(x, target)), -1.0)

    return Criterion(pool.x, closeness, effort=0.0)


class Accuracy(Goal):
    """`tol` bounds the mean error, relative to the outputs' size or to their spread."""

    def error(self, view: View) -> float:
        state = view._state
        is_spread = state.stopping.relative_to == "spread"
        return state.error_estimate * (state.size_over_spread if is_spread else 1)

    def next(self, view: View, pending: Tensor) -> Request:
        """Return an ordinary solve. With fields, every second one is spread evenly instead."""
        state = view._state
        # The fits see only a field's peak, and cannot tell where the rest of it is least known.
        has_fields = len(state.training) > 0 and fields_of(state.training.records[0])
        if has_fields and (len(state.roles) + len(pending)) % 2:
            return Request(_search=lambda: _next_even_point(state, pending))
        return Request()

    def _arguments(self) -> dict[str, Any]:
        return {}

    def _is_ready(self, state: State) -> bool:
        return True

    def _export_bound(self, state: State) -> float:
        return self._bound(state)

    def _judge(self, state: State) -> Stop | Request | None:
        stopping = state.stopping
        budget = state.budget
        has_jump = budget is not None and ErrorSource.BOUNDARY in budget.parts
        share = _SHARE_WITH_A_JUMP if has_jump else 1.0
        if stopping.tol is not None and self.error(View(state)) <= share * stopping.tol:
            claim = (
                "the estimated error is below tol"
                if stopping.relative_to == "size"
                else "the estimated error meets tol, relative to the output's spread"
            )
            stop = Stop._because(StopReason.TOLERANCE, f"{claim}, and random solves confirm it")
            return confirmed(stop, state, self._bound(state))
        scatter = state.scatter()
        if scatter.is_floor and (stopping.tol or stopping.residual_tol):
            return Stop._because(StopReason.NOISE_FLOOR)
        return Request(_role=Role.REPEAT) if scatter.needs_a_repeat else None

    def _verdict(self, stop: Stop, state: State, budget: ErrorBudget) -> Stop | None:
        bound = self._bound(state)
        if stop._reason is not StopReason.TOLERANCE or budget.total <= bound < math.inf:
            return stop
        is_floor = budget.of(ErrorSource.EXPORT, ErrorSource.SOLVER, ErrorSource.RESAMPLING) > bound
        return Stop._because(StopReason.SURROGATE_FLOOR) if is_floor else None
