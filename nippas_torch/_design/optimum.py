"""The answer of a design study."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from nippas_torch._base.answer import Summarised
from nippas_torch._base.digits import known_digits
from nippas_torch._base.errors import AccuracyWarning, warn


@dataclass(frozen=True)
class Risk:
    """How a design stands against one `Limit`, whose text is `limit`.

    probability: that the output is beyond the limit; the true one lies from `lower` to `upper`.
    allowed: the limit's risk, or None if the limit is on the mean.
    mean: of the output, and how far it may be off, `mean_margin`.
    is_met: whether the estimate meets the limit.
    is_sure: whether it does so despite the fit's error. `upper` is then at most 1.1 `allowed`.

    >>> goal = nt.Design(["a"], maximize="a", limits=[nt.Limit("u1", at_most=2.5, risk=0.1)])
    >>> round(study.result(goal=goal).optimum.risks["u1"].probability, 1)
    0.1
    """

    limit: str
    probability: float
    lower: float
    upper: float
    allowed: float | None
    mean: float
    mean_margin: float
    is_met: bool
    is_sure: bool


@dataclass(frozen=True)
class Optimum(Summarised):
    """The best design that was found: its `point`, by the chosen inputs' names.

    value: the objective's statistic there, and how far it may be off, `margin`. In a `Front`,
        they and `objective` are lists.
    gap: how much better the best of all designs may be.
    risks: a `Risk` for each limit, by its output's name, or by its text if that has several.
    is_feasible: whether the point meets all limits. If no design does, it is the one that misses
        them least.
    is_confirmed: whether the solver itself gave these figures. Then no input is uncertain.
    objective: what the value is, in words.
    notes: what a user should know before relying on the design.

    >>> best = study.result(goal=nt.Design(["a"], maximize="u1")).optimum
    >>> best.point, round(best.value, 3)
    ({'a': 1.0}, 2.0)
    """

    point: dict[str, Any]
    value: Any
    margin: Any
    gap: float
    risks: dict[str, Risk]
    is_feasible: bool
    is_confirmed: bool
    objective: Any
    notes: list[str]
    #: What the run's `tol` is compared with.
    _estimate: float = field(default=math.inf, repr=False)

    def _packed(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _unpacked(cls, values: dict[str, Any]) -> "Optimum":
        return cls(**values | {"risks": {key: Risk(**one) for key, one in values["risks"].items()}})

    def _warn(self, tol: float | None) -> None:
        if not (self.is_feasible and all(risk.is_sure for risk in self.risks.values())):
            warn(AccuracyWarning(self.notes[0]))

    def _values(self) -> list[str]:
        return [
            *map(_shown, np.atleast_1d(self.value).tolist(), np.atleast_1d(self.margin).tolist())
        ]

    def _tables(self) -> list[list[list[str]]]:
        design = [
            ["best design" if self.is_feasible else "closest design", "value"],
            *(
                [name, f"{value:.7g}" if isinstance(value, float) else str(value)]
                for name, value in self.point.items()
            ),
            *map(list, zip(np.atleast_1d(self.objective).tolist(), self._values(), strict=True)),
        ]
        limits = [
            [
                risk.limit,
                _shown(risk.mean, risk.mean_margin),
                "-" if risk.allowed is None else f"{risk.allowed:.3g}",
                f"{risk.probability:.3g}",
                f"{risk.lower:.3g} to {risk.upper:.3g}",
                "yes" if risk.is_sure else "perhaps" if risk.is_met else "no",
            ]
            for risk in self.risks.values()
        ]
        header = ["limit", "mean", "allowed risk", "risk", "bounds", "met"]
        return [design, [header, *limits]] if limits else [design]

    def _verdict(self, unit: str = "") -> str:
        if not self.is_feasible:
            return "No design that meets the limits was found; this one misses them least."
        if not all(risk.is_sure for risk in self.risks.values()):
            return "Do not rely on this design yet: its limits may not be met, so add solves."
        trust = "This design meets the limits" if self.risks else "This is the best design found"
        if self.is_confirmed:
            trust += ", as a solve confirms"
        if not math.isfinite(self.gap):
            return f"{trust}; how much better another may be is not known yet."
        gap = f"{self.gap:.2g} {unit}".rstrip()
        return f"{trust}; another may be better by up to {gap}."


def _shown(value: float, margin: float) -> str:
    return f"{value:.7g}" if margin <= 1e-8 * abs(value) else known_digits(value, margin)
