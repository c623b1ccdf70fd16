"""Places solves where they decide which design is best, and whether it is safe."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.progress import progress_bar, showing
from nippas_torch._design.front import Front
from nippas_torch._design.optimum import Optimum
from nippas_torch._design.terms import (
    Limit,
    Subject,
    Term,
    checked_probability,
    checked_subject,
)
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.design_survey import DesignSurvey, FrontSurvey
from nippas_torch._sampling.goals.state import State
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._spaces.space import checked_names
from nippas_torch._surrogate.result import StopReason

_MOST_OBJECTIVES = 3
_FLOOR = Stop._because(
    StopReason.SURROGATE_FLOOR,
    "the gap comes from the room that the limits keep for sampling, so more solves will not help",
)


class Design(Goal):
    """Aims the solves at the best values of the `chosen` inputs. The others stay uncertain.

    chosen: inputs that have a range, or are discrete. With all of them, it is plain optimisation.
    minimize, maximize: a name, or a function f(z, u) -> (B,) of the inputs and the outputs. Two
        or three of them, in lists or in both, give `result.front` in place of `result.optimum`.
    statistic: "mean", or the level of a quantile, such as 0.95.
    limits: the `Limit`s that the design must meet.

    `tol` is how much better another design may be, relative to the objective's size. For a front,
    it is the share of the hypervolume that may be missing.

    >>> goal = nt.Design(["a"], maximize="a", limits=[nt.Limit("u1", at_most=2.5, risk=0.1)])
    >>> round(study.run(30, tol=0.01, goal=goal, progress=False).optimum.point["a"], 1)
    0.7
    """

    _is_aimed = True

    def __init__(
        self,
        chosen: Sequence[str],
        minimize: Subject | Sequence[Subject] | None = None,
        maximize: Subject | Sequence[Subject] | None = None,
        statistic: str | float = "mean",
        limits: Sequence[Limit] = (),
    ) -> None:
        names = [chosen] if isinstance(chosen, str) else chosen
        if not hasattr(names, "__len__") or len(names) == 0:
            raise InputError(
                f"a design needs the names of the inputs to choose, got {chosen!r:.80}"
            )
        self._chosen = checked_names(list(names), len(names))
        level = None
        if not (isinstance(statistic, str) and statistic == "mean"):
            level = checked_probability(statistic, 'statistic, unless it is "mean",')
        objectives = [
            Term(checked_subject(one, what), sign, level and (1 - level if sign > 0 else level))
            for sign, what, given in ((1, "minimize", minimize), (-1, "maximize", maximize))
            for one in (given if isinstance(given, list | tuple) else [given] * (given is not None))
        ]
        if not 0 < len(objectives) <= _MOST_OBJECTIVES:
            raise InputError("a design needs minimize or maximize, with up to three objectives")
        if len(
            {id(one.subject) if callable(one.subject) else one.subject for one in objectives}
        ) < len(objectives):
            raise InputError("a design has the same objective twice; give each one once")
        self._objective_count = len(objectives)
        limits = [limits] if isinstance(limits, Limit) else limits
        if not (isinstance(limits, Sequence) and all(isinstance(one, Limit) for one in limits)):
            raise InputError(f"limits must be a list of nt.Limit, got {limits!r:.80}")
        self._terms = [*objectives, *map(Term.of, limits)]

    def _arguments(self) -> dict[str, Any] | None:
        if not all(isinstance(term.subject, str) for term in self._terms):
            return None
        terms = [asdict(term) for term in self._terms]
        return {"chosen": self._chosen, "terms": terms, "objectives": self._objective_count}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Design":
        goal = cls.__new__(cls)
        goal._chosen = arguments["chosen"]
        goal._terms = [Term(**one) for one in arguments["terms"]]
        goal._objective_count = arguments.get("objectives", 1)
        return goal

    def _survey(self, state: State) -> DesignSurvey:
        count = self._objective_count
        kind = DesignSurvey if count == 1 else FrontSurvey
        return state.once(self._key, lambda: kind(self._chosen, self._terms, count, state))

    def _check(self, state: State) -> None:
        survey = self._survey(state)
        if len(state.training):
            survey.check_terms()

    def error(self, view: View) -> float:
        """Return how much better than the recommended design another may be, relatively."""
        return self._survey(view._state).rough.error

    def next(self, view: View, pending: Tensor) -> Request | Stop:
        """Return a solve at or next to the best design, or at one that might be better."""
        survey = self._survey(view._state)
        return Request(_role=Role.AIMED, _search=lambda: survey.criterion(pending))

    def _judge(self, state: State) -> Stop | Request | None:
        survey = self._survey(state)
        tol = state.stopping.tol
        if tol is None or not survey.is_tested():
            return None
        if isinstance(survey, FrontSurvey):
            return survey.judged(tol)
        if survey.rough.hopeful.violation and survey.rough.confirmed is None:
            return Stop("no design meets the limits")
        is_open = survey.split.is_plain and survey.rough.confirmed is None
        if is_open or self.error(View(state)) > tol:
            return _FLOOR if survey.rough.is_floor else None
        return Stop._because(
            StopReason.TOLERANCE,
            "no other design is better by more than tol, as judged by the solves near this one",
        )

    def _answer(self, state: State, progress: bool) -> Optimum | Front:
        with showing(progress_bar("step", None, 0, progress, "finding the best design")):
            return self._survey(state).answer()
