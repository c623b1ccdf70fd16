"""The goal of a small mean error under the inputs' density."""

import math
from dataclasses import dataclass

from nippas_torch._sampling.budget import ErrorBudget, Source
from nippas_torch._sampling.goals.base import Goal, Request, Stop, confirmed
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._surrogate.result import StopReason


@dataclass(frozen=True, kw_only=True)
class Accuracy(Goal):
    """`tol` bounds the mean error, relative to the outputs' size or to their spread."""

    kind = "accuracy"

    def error(self, view: View) -> float:
        return view.error_estimate * (view.size_over_spread if self.relative_to == "spread" else 1)

    def export_bound(self, view: View) -> float:
        return self.bound(view)

    def _judge(self, view: View) -> Stop | Request | None:
        if self.tol is not None and self.error(view) <= self.tol:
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
