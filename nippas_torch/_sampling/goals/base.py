"""What a study aims at: where the next solve goes, and when enough is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._equation.measures import Measure
from nippas_torch._fits.base import Criterion
from nippas_torch._fits.candidates import Weights
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.goals.state import State, Stopping
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.capabilities import WantedError
from nippas_torch._solver.records import Role
from nippas_torch._spaces.domain import Domain
from nippas_torch._surrogate.result import Answer, StopReason

__all__ = ["Goal", "Request", "Stop", "Weights", "confirmed"]

#: A stop needs this many solves at random points that agree with it.
CHECKS = 4


@dataclass(frozen=True)
class Stop:
    """A goal's answer that no further solve is needed. The summary quotes its `message`.

    >>> nt.Stop("the peak is found").message
    'the peak is found'
    """

    message: str
    _reason: StopReason = field(default=StopReason.GOAL, kw_only=True, repr=False)

    @classmethod
    def _because(cls, reason: StopReason, message: str | None = None) -> "Stop":
        return cls(message or reason.message, _reason=reason)


@dataclass(frozen=True)
class Request:
    """A goal's answer that asks for a solve.

    criterion: maps points z (B, d) to values (B,), and the solve goes where that is largest. It
        keeps away from earlier, pending and failed solves. Without one, it is an ordinary solve.

    >>> nt.Request(lambda z: z[:, 0]).criterion(torch.ones(3, 2)).shape
    torch.Size([3])
    """

    criterion: Callable[[Tensor], Any] | None = None
    _role: Role = field(default=Role.GREEDY, kw_only=True, repr=False)
    #: Makes the criterion in reference coordinates, with the seeds of its search.
    _search: Callable[[], Criterion] | None = field(default=None, kw_only=True, repr=False)
    #: The solve stays out of unbounded tails that hold less probability than this. If it is None,
    #: those are the tails that cannot add to the mean error.
    _negligible: float | None = field(default=None, kw_only=True, repr=False)
    _wanted_error: WantedError | None = field(default=None, kw_only=True, repr=False)


class Goal:
    """Says where the next solve goes, and when enough is known. Subclass it for a goal of your own.

    The methods get a `View`, and are first called after a few ordinary solves. If they depend on
    the view alone, a study resumes exactly. A run stops when `error` is at most its `tol`, when
    `next` returns a `Stop`, or at `max_solves`.

    >>> class Highest(nt.Goal):
    ...     def next(self, view, pending):
    ...         return nt.Request(lambda z: view.predict(z)[0][:, 0])
    >>> study.ask(goal=Highest()).round(decimals=3).shape
    torch.Size([1, 2])
    """

    #: Whether the goal is about a small region; see `Weights.is_aimed`.
    _is_aimed = False

    def next(self, view: View, pending: Tensor) -> Request | Stop:
        """Return the next solve, given the points (B, d) that are still being solved."""
        return Request()

    def error(self, view: View) -> float:
        """Return what `tol` is compared with. It is unknown by default, so `tol` never stops."""
        return math.inf

    def notes(self, view: View) -> list[str]:
        """Return sentences for the result's notes."""
        return []

    @cached_property
    def _key(self) -> object:
        """Stands for the goal in a state's cache. A user's subclass need not be hashable."""
        return object()

    def _arguments(self) -> dict[str, Any] | None:
        """Return the JSON from which `_from_arguments` makes the goal again, if it can be."""
        return None

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Goal":
        return cls(**arguments)

    def _weights(self, domain: Domain, measure: Measure) -> Weights:
        """Return which points matter. The paper's unweighted measures search the whole domain."""
        law = domain.law
        name = "aimed" if self._is_aimed else "inputs"
        return Weights(name, law, law if measure.weighted else law.flattened(), self._is_aimed)

    def _check(self, state: State) -> None:
        """Refuse a study that the goal does not suit, as soon as that shows."""

    def _is_ready(self, state: State) -> bool:
        return state.knows_the_bulk

    def _judge(self, state: State) -> Stop | Request | None:
        """Return a stop if the goal is met, or a solve that would show whether it is."""
        if (tol := state.stopping.tol) is None:
            return None
        error = self.error(View(state))
        try:
            is_met = float(error) <= tol
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{type(self).__name__}.error must return one number, got {error!r:.80}"
            ) from None
        return Stop._because(StopReason.TOLERANCE) if is_met else None

    def _verdict(self, stop: Stop, state: State, budget: ErrorBudget) -> Stop | None:
        """Review a stop by the finished surrogate's budget. None asks for more solves."""
        return stop

    def _answer(self, state: State, progress: bool) -> Answer | None:
        """Return what the result holds beside the surrogate."""
        return None

    def _export_bound(self, state: State) -> float:
        """Return the mean relative error that is enough for the stand-alone surrogate, if any."""
        return math.inf

    def _bound(self, state: State) -> float:
        """Return `tol` as an error relative to the outputs' size; infinite if there is none."""
        if state.stopping.tol is None or state.budget is None:
            return math.inf
        is_spread = state.stopping.relative_to == "spread"
        return state.stopping.tol / (state.size_over_spread if is_spread else 1)

    def _solve_tol(self, stopping: Stopping) -> float | None:
        """Return the error that a single solve may have, which leaves most of `tol` to the fit."""
        return None if stopping.tol is None else min(stopping.tol / 3, 1e-2)


def confirmed(stop: Stop, state: State, bound: float) -> Stop | Request:
    """Return the stop once enough random solves have left the estimate below `bound`."""
    return stop if state.confirmations(bound) >= CHECKS else Request(_role=Role.CHECK)
