"""What a design is judged by: an objective and limits, each a statistic of one quantity."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import as_tensor
from nippas_torch._outputs.layout import Layout
from nippas_torch._statistics.quantity import propagated
from nippas_torch._tables.labels import matches

#: An output's or an input's name, or a function of the inputs (B, d) and the outputs (B, q).
Subject = str | Callable[[Tensor, Tensor], Any]

# Subset simulation resolves no smaller risk.
_SMALLEST_RISK = 1e-12


def checked_subject(subject: Any, what: str) -> Subject:
    if not (callable(subject) or (isinstance(subject, str) and subject.strip())):
        raise InputError(
            f"{what} must be an output's name, or a function f(z, u); got {subject!r:.80}"
        )
    return subject


def checked_number(value: Any, what: str) -> float:
    is_number = isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
    if isinstance(value, bool) or not (is_number and math.isfinite(value)):
        raise InputError(f"{what} must be a finite number, got {value!r:.80}")
    return float(value)


def checked_probability(value: Any, what: str) -> float:
    if not _SMALLEST_RISK <= (number := checked_number(value, what)) <= 1 - _SMALLEST_RISK:
        raise InputError(f"{what} must be a probability between 1e-12 and 1, got {number:g}")
    return number


@dataclass(frozen=True)
class Limit:
    """A demand on a `Design`: an `output` is to be `at_most`, or `at_least`, a number.

    output: a name, or a function f(z, u) -> (B,) of the inputs (B, d) and the outputs (B, q).
    risk: the probability with which it may be beyond. Without one, the limit is on its mean.

    >>> nt.Limit("stress", at_most=300, risk=1e-3).risk
    0.001
    """

    output: Subject
    at_most: float | None = None
    at_least: float | None = None
    risk: float | None = None

    def __post_init__(self) -> None:
        checked_subject(self.output, "a limit's output")
        what = f"the limit on {name_of(self.output)!r}"
        if (self.at_most is None) == (self.at_least is None):
            raise InputError(f"{what} needs either at_most or at_least; for both, give two limits")
        for name in ("at_most", "at_least", "risk"):
            if (value := getattr(self, name)) is not None:
                check = checked_probability if name == "risk" else checked_number
                object.__setattr__(self, name, check(value, f"{what}: {name}"))


def name_of(subject: Subject) -> str:
    if isinstance(subject, str):
        return subject
    name = getattr(subject, "__name__", "")
    return name if name.isidentifier() else "function"


@dataclass(frozen=True)
class Term:
    """A statistic of sign * subject, which is to be small, or for a limit at most `bound`."""

    subject: Subject
    sign: int
    #: The statistic is the value that is exceeded with this probability, or else the mean.
    probability: float | None
    bound: float = 0.0

    @classmethod
    def of(cls, limit: Limit) -> "Term":
        if limit.at_least is not None:
            return cls(limit.output, -1, limit.risk, -limit.at_least)
        assert limit.at_most is not None
        return cls(limit.output, 1, limit.risk, limit.at_most)


class Reader:
    """Reads a term's values, and their deviations, off inputs z and real outputs u."""

    def __init__(self, term: Term, inputs: list[str], layout: Layout) -> None:
        self._term = term
        self._layout = layout
        subject = term.subject
        outputs = layout.entry_names()
        self._input = self._output = None
        if not isinstance(subject, str):
            return
        if found := matches(subject, outputs):
            self._output = found[0]
        elif found := matches(subject, inputs):
            self._input = found[0]
        else:
            raise InputError(f"{subject!r} is none of the outputs {outputs!r:.300}, nor an input")
        if layout.is_complex and self._output is not None:
            raise InputError(
                f"the output {subject!r} is complex; give a function, such as "
                f"lambda z, u: u[:, {self._output}].abs()"
            )

    def values(self, z: Tensor, u: Tensor) -> Tensor:
        subject = self._term.subject
        if isinstance(subject, str):
            return self._term.sign * (
                u[:, self._output] if self._input is None else z[:, self._input]
            )
        what = f"the result of {name_of(subject)}(z, u)"
        outputs = self._layout.decoded(u.clone())
        found = as_tensor(subject(z.clone(), outputs), what, z.device).detach()
        if found.shape not in ((len(z),), (len(z), 1)):
            raise InputError(
                f"{what} must hold one value for each of the {len(z)} points, but has shape "
                f"{tuple(found.shape)}; index as z[:, i] and u[:, j]"
            )
        # Where the function has no value, the design counts as bad.
        return (self._term.sign * found.flatten()).nan_to_num(1e30, 1e30, -1e30)

    def __call__(self, z: Tensor, u: Tensor, deviations: Tensor) -> Tensor:
        """Return the values and their deviations, shape (B, 2)."""
        values = self.values(z, u)
        if self._output is not None:
            errors = deviations[:, self._output]
        else:
            errors = propagated(lambda shift: self.values(z, u + shift), values, deviations)
        return torch.stack([values, errors], 1)
