"""The goal of a small mean error under the inputs' density."""

import math
from dataclasses import dataclass

from nippas_torch._sampling.budget import ErrorBudget, Source
from nippas_torch._sampling.goals.base import Goal, Request, Stop, confirmed
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._surrogate.result import StopReason

# Beside a jump, most of the error lies in the few points on the wrong side. Random solves seldom
# meet one, so they confirm little, and the estimate alone must carry the stop. It is good to a
# factor of three, which at this share of tol keeps the true error within twice tol.
_SHARE_WITH_A_JUMP = 2 / 3


@dataclass(frozen=True, kw_only=True)
class Accuracy(Goal):
    """`tol` bounds the mean error, relative to the outputs' size or to their spread."""

    kind = "accuracy"

    def error(self, view: View) -> float:
        return view.error_estimate * (view.size_over_spread if self.relative_to == "spread" else 1)

    def export_bound(self, view: View) -> float:
        return self.bound(view)

    def _judge(self, view: View) -> Stop | Request | None:
        has_jump = view.budget is not None and Source.BOUNDARY in view.budget.parts
        share = _SHARE_WITH_A_JUMP if has_jump else 1.0
        if self.tol is not None and self.error(view) <= share * self.tol:
            claim = (
                "the estimated error is below tol"
                if self.relative_to == "size"
                else "the estimated error meets tol, relative to the output's spread"
            )
            stop = Stop(StopReason.TOLERANCE, f"{claim}, and random solves confirm it")
            return confirmed(stop, view, self.bound(view))
        if step := self._judge_residual(view):
            return step
        scatter = view.scatter()
        if scatter.is_floor and (self.tol or self.residual_tol):
            return Stop.because(StopReason.NOISE_FLOOR)
        return Request(Role.REPEAT) if scatter.needs_a_repeat else None

    def verdict(self, stop: Stop, view: View, budget: ErrorBudget) -> Stop | None:
        bound = self.bound(view)
        if stop.reason is not StopReason.TOLERANCE or budget.total <= bound < math.inf:
            return stop
        is_floor = budget.of(Source.EXPORT, Source.SOLVER) > bound
        return Stop.because(StopReason.SURROGATE_FLOOR) if is_floor else None
