"""What a run returns."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from nippas_torch._base import markup
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._design.front import Front
from nippas_torch._design.optimum import Optimum
from nippas_torch._statistics.table import limited_by_sampling, statistics_table
from nippas_torch._surrogate.accuracy import accuracies, trust
from nippas_torch._surrogate.surrogate import Surrogate

Answer = Posterior | Optimum | Front
_ROUND_OFF = 1e-13


class StopReason(StrEnum):
    """Why a run ended. It compares equal to its string; `message` says what to do next.

    >>> result.stop_reason == "budget"
    True
    """

    TOLERANCE = "tolerance"
    RESIDUAL = "residual"
    NOISE_FLOOR = "noise_floor"
    BUDGET = "budget"
    SURROGATE_FLOOR = "surrogate_floor"
    GOAL = "goal"
    ENUMERATED = "enumerated"

    @property
    def message(self) -> str:
        return {
            "tolerance": "the error that the run aimed at is below tol",
            "residual": "the residual is below residual_tol, and random solves confirm it",
            "noise_floor": "the error has reached the noise floor of the solver's outputs; a more "
            "accurate solver would help more than further solves",
            "surrogate_floor": "the fit met tol, but the stand-alone surrogate misses it; the "
            "notes say why, and more solves will not help",
            "goal": "the goal asks for no further solve",
            "enumerated": "every point of the space has been tried",
            "budget": "max_solves is used up; raise it to go on from here",
        }[self]


@dataclass(frozen=True)
class Step:
    """The state after so many `solves`: the selected `fit`, and its `error_estimate`.

    held_out_error: the relative error with which the last solve was predicted, if it was.

    >>> [step.solves for step in result.history[:3]]
    [1, 2, 3]
    """

    solves: int
    error_estimate: float
    held_out_error: float | None
    fit: str | None


@dataclass(frozen=True)
class Result:
    """A `surrogate`, the `stop_reason` of its run, and how accurate it is.

    error_estimate: mean |u - surrogate| over mean |u| under the density, from held-out solves.
        It is infinite while there are too few of them.
    history: a `Step` for each solve.
    fit, measure: the names of the selected fit, and of the measure that placed the solves.
    solves, failed_solves: how many solves there are, and how many of those failed.
    failure_probability: the estimated probability of the region where the solver fails.
    notes: what a user can do, and then what was chosen and why.
    repeated_solves: stored solves that this run made again, to check that the model is the same.
    assemblies: the calls of a model's `system`, beside those of its solves.
    level_solves: for `Levels`, the solves of each from the coarsest on; `solves` is the last.
    posterior, optimum, front: the answer of a `Calibration`, or of a `Design` with one objective
        or several.

    >>> result.solves, result.error_estimate < 1e-6
    (14, True)
    """

    surrogate: Surrogate = field(repr=False)
    stop_reason: StopReason
    error_estimate: float
    history: list[Step] = field(repr=False)
    fit: str
    measure: str
    solves: int
    failed_solves: int
    failure_probability: float
    notes: list[str]
    assemblies: int = 0
    #: How many of the first notes say what a user can do. The others are details.
    _advice_count: int = field(default=0, repr=False)
    #: Why the run stopped, in the words of its goal. Results of earlier releases have none.
    _stop_message: str = field(default="", repr=False)
    posterior: Posterior | None = field(default=None, repr=False, kw_only=True)
    optimum: Optimum | None = field(default=None, repr=False, kw_only=True)
    front: Front | None = field(default=None, repr=False, kw_only=True)
    level_solves: tuple[int, ...] = field(default=(), repr=False, kw_only=True)
    repeated_solves: int = field(default=0, repr=False, kw_only=True)
    #: Those of the notes that describe the fit, for those who know the method.
    _fit_notes: list[str] = field(default_factory=list, repr=False, kw_only=True)
    _coarse_cost: float = field(default=0.0, repr=False, kw_only=True)

    @property
    def cost(self) -> float:
        """What the solves of all levels cost, in solves of the finest."""
        return self.solves + self._coarse_cost

    @property
    def _answer(self) -> Answer | None:
        return self.posterior or self.optimum or self.front

    def summary(self) -> str:
        """Return a few lines for people.

        >>> result.summary().startswith("Stopped after 14 solves")
        True
        """
        failed = f" ({self.failed_solves} failed)" if self.failed_solves else ""
        if self.assemblies > 0:
            failed += f" and {self.assemblies} assemblies"
        error = (
            f"{self.error_estimate:.1e}"
            if math.isfinite(self.error_estimate)
            else "unknown (too few solves)"
        )
        cause = self._stop_message or self.stop_reason.message
        if self.level_solves:
            counts = ", ".join(f"{n} of level {k}" for k, n in enumerate(self.level_solves[:-1], 1))
            failed += f" of the finest level, and {counts}, at a cost of {self.cost:.1f} in all"
        lines = [
            f"Stopped after {self.solves} solves{failed}: {cause}.",
            f"Estimated relative error: {error} (fit: {self.fit}, measure: {self.measure}).",
            *(f"Note: {note}." for note in self.notes),
        ]
        return "\n".join(lines)

    def _tables(self) -> list[list[list[str]]]:
        """Return the main figures: the goal's answer, or else the outputs' statistics."""
        return self._answer._tables() if self._answer else [statistics_table(self.surrogate)]

    def _verdict(self) -> str:
        """Return one plain sentence on whether to trust the main figures, and what to do next."""
        if self._answer:
            return self._answer._verdict()
        if not math.isfinite(self.error_estimate):
            return f"{self._trust()}, so add solves."
        return f"{self._trust()}; {self._next_step()}."

    def _trust(self) -> str:
        sentence = trust(accuracies(self.surrogate))
        if self.failure_probability <= 0.01:
            return sentence
        share = f"{self.failure_probability:.0%}"
        return f"Take care: the solver fails on {share} of the inputs. For the rest: {sentence}"

    def _next_step(self) -> str:
        if not math.isfinite(self.error_estimate):
            return "add solves"
        step = {
            StopReason.BUDGET: "for more digits, raise max_solves",
            StopReason.NOISE_FLOOR: "more digits need a more accurate solver",
            StopReason.SURROGATE_FLOOR: "more solves will not help, and the notes say why",
        }.get(self.stop_reason, "for more digits, lower tol")
        limited = limited_by_sampling(self.surrogate)
        if self.stop_reason is StopReason.ENUMERATED:
            step = "the space has no other point to solve"
        elif len(limited) == 3:
            step = "sampling limits their digits, so more solves would add none"
        elif self.error_estimate < _ROUND_OFF:
            step = "the surrogate is exact to round-off, so more solves would add no digits"
        elif limited:
            step += f" (sampling limits those of the {' and the '.join(limited)})"
        return step

    def _repr_html_(self) -> str:
        answer = "".join(map(markup.table, self._tables())) + markup.element("p", self._verdict())
        details = markup.element("summary", "Details") + markup.bullets(self.summary().splitlines())
        return f"{answer}<details>{details}</details>"
