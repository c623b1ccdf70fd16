"""What all goals share: the budget of solves, the residual criterion and the checks."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

from nippas_torch._base.errors import InputError
from nippas_torch._equation.measures import Measure
from nippas_torch._fits.base import Criterion
from nippas_torch._fits.candidates import Weights
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.goals.view import Pending, View
from nippas_torch._solver.capabilities import WantedError
from nippas_torch._solver.records import Role
from nippas_torch._spaces.domain import Domain
from nippas_torch._surrogate.result import StopReason

__all__ = ["Goal", "Request", "Stop", "Weights", "confirmed"]

#: A stop needs this many solves at random points that agree with it.
CHECKS = 4
# A residual stop is believed if held-out errors are within this factor of the relative residual.
_RESIDUAL_SLACK = 100.0
# A solve next to an earlier one may fail or lack a gradient, so the check gets a few tries.
_GRADIENT_CHECKS = 3
# A tail whose probability is this share of the error is left alone. A smaller share follows outputs
# that grow faster in the tails, and sooner meets inputs that make no sense to the solver.
_TAIL_SHARE, _SMALLEST_ERROR = 1e-2, 1e-8


@dataclass(frozen=True)
class Stop:
    """Why no further solve is needed, or allowed."""

    reason: StopReason
    message: str

    @classmethod
    def because(cls, reason: StopReason) -> "Stop":
        return cls(reason, reason.message)


@dataclass(frozen=True)
class Request:
    """The next solve: its role, how to place it, and how accurate it must be."""

    role: Role
    #: Makes what the point should maximise. The default is the selected fit's own criterion.
    criterion: Callable[[], Criterion] | None = None
    wanted_error: WantedError | None = None
    #: The solve stays out of unbounded tails that hold less probability than this.
    negligible: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Says where the next solve goes, and when enough is known. Its fields are stored as JSON.

    `max_solves` is None for the goal of an `ask`, whose caller decides when to stop.
    """

    #: The goal's name in files.
    kind: ClassVar[str]

    max_solves: int | None = None
    tol: float | None = None
    residual_tol: float | None = None
    relative_to: str = "size"

    def __post_init__(self) -> None:
        if self.relative_to not in ("size", "spread"):
            raise InputError(f'relative_to must be "size" or "spread", got {self.relative_to!r}')
        for name in ("tol", "residual_tol"):
            if (value := getattr(self, name)) is None:
                continue
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} must be a positive number, got {value!r}")
            object.__setattr__(self, name, float(value))

    def describe(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self) if field.init}
        return {"kind": self.kind} | given

    def weights(self, domain: Domain, measure: Measure) -> Weights:
        """Return which points matter. The paper's unweighted measures search the whole domain."""
        law = domain.law
        return Weights("inputs", law, law if measure.weighted else law.flattened())

    def error(self, view: View) -> float:
        """Return what `tol` is compared with."""
        raise NotImplementedError

    def notes(self, view: View) -> list[str]:
        return []

    def place(self, view: View, pending: Pending) -> Request:
        """Return the solve that brings this goal closest."""
        wanted = max(view.error_estimate, self.tol or 0.0, _SMALLEST_ERROR)
        return Request(Role.GREEDY, negligible=_TAIL_SHARE * wanted)

    def _judge(self, view: View) -> Stop | Request | None:
        """Return a stop if the goal is met, or a solve that would show whether it is."""
        raise NotImplementedError

    def next(self, view: View, pending: Pending, *, may_stop: bool = True) -> Stop | Request:
        """Return the next solve, or why there is none. Without `may_stop`, use the whole budget."""
        step = self._judge(view)
        if view.has_unchecked_gradients() and view.roles.count(Role.REPEAT) < _GRADIENT_CHECKS:
            step = Request(Role.REPEAT)
        if isinstance(step, Stop) and may_stop:
            return step
        if len(view.roles) + len(pending.roles) >= (self.max_solves or math.inf):
            return Stop.because(StopReason.BUDGET)
        # One close pair at a time: its result decides whether another is needed.
        if not isinstance(step, Request) or (
            step.role is Role.REPEAT and step.role in pending.roles
        ):
            step = self.place(view, pending)
        return replace(step, wanted_error=self.wanted_error(view))

    def verdict(self, stop: Stop, view: View, budget: ErrorBudget) -> Stop | None:
        """Review a stop by the finished surrogate's budget. None asks for more solves."""
        return stop

    def export_bound(self, view: View) -> float:
        """Return the mean relative error that is enough for the stand-alone surrogate, if any."""
        return math.inf

    def bound(self, view: View) -> float:
        """Return `tol` as an error relative to the outputs' size; infinite if there is none."""
        if self.tol is None or view.budget is None:
            return math.inf
        return self.tol / (view.size_over_spread if self.relative_to == "spread" else 1)

    @property
    def solve_tol(self) -> float | None:
        """The error that a single solve may have, which leaves most of `tol` to the fit."""
        return None if self.tol is None else min(self.tol / 3, 1e-2)

    def wanted_error(self, view: View) -> WantedError | None:
        """Return `solve_tol`, and the size of the output that it is relative to, once known."""
        if self.solve_tol is None:
            return None
        if len(view.training) < 2:
            return WantedError(self.solve_tol)
        outputs = view.training.sketches
        outputs = outputs - outputs.mean(0) if self.relative_to == "spread" else outputs
        size = float(view.training.sizes(outputs).mean(0).min())
        return WantedError(self.solve_tol, size or None, len(outputs))

    def _judge_residual(self, view: View) -> Stop | Request | None:
        if self.residual_tol is None or math.isinf(view.error_estimate):
            return None
        residual, size = view.residual() or (math.inf, 1.0)
        bound = max(_RESIDUAL_SLACK * self.residual_tol / max(size, 1e-300), 1e-11)
        if residual < self.residual_tol and view.error_estimate <= bound:
            return confirmed(Stop.because(StopReason.RESIDUAL), view, bound)
        return None


def confirmed(stop: Stop, view: View, bound: float) -> Stop | Request:
    """Return the stop once enough random solves have left the estimate below `bound`."""
    return stop if view.confirmations(bound) >= CHECKS else Request(Role.CHECK)
