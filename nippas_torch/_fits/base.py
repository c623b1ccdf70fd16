"""What the sampler asks of every fit. What only some can do is in `abilities`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._responses.export import Export


@dataclass(frozen=True)
class Criterion:
    """Where to solve next: the maximum of `objective`, (B, k) -> (B,), near the `seeds`."""

    seeds: Tensor
    objective: Callable[[Tensor], Tensor]
    #: The share of the swarm's steps that the objective is worth.
    effort: float = 1.0


class FitDescription(NamedTuple):
    """What a fit is, in a few words, and what the result's notes say of it."""

    title: str
    notes: list[str]


@dataclass(frozen=True)
class Traits:
    """How model selection and the error estimate treat a fit."""

    #: Whether the fit catches up by itself after calls of `extend` were left out.
    catches_up: bool = False
    #: Whether model selection may pause the fit while it is far worse than the selected one.
    may_be_paused: bool = False
    #: Whether it has parameters, whose tuning can shrink its error indicator at one stroke.
    is_tuned: bool = False
    #: Whether it needs solves in the far tails, as the nodes of an interpolation of high degree.
    needs_tails: bool = False
    #: Whether it uses the equation, and so is selected unless another fit is clearly better.
    is_preferred: bool = False
    #: Whether it has no error of its own, and so needs no held-out solves.
    is_exact: bool = False
    #: Where the indicator exceeds its mean, error = mean error * (indicator / its mean) **
    #: exponent. At 1, errors that the indicator does not foresee go uncounted. At 0, the worst
    #: points stand for the mean.
    indicator_exponent: float = 0.5
    #: Scatter below this share of the output may be the fit's own round-off, and is no noise.
    round_off: float = 1e-11
    #: The latest held-out errors describe the fit: this many, or one in every `solves_a_test`.
    shortest_window: int = 6
    solves_a_test: int = 8

    def window(self, solves: int) -> int:
        return max(self.shortest_window, solves // self.solves_a_test)


#: Those of a fit that learns from the outputs alone.
TUNED = Traits(catches_up=True, may_be_paused=True, is_tuned=True)


class Fit:
    """A model of the sketched outputs that grows with the shared `training` data."""

    #: A result names the `family`; the `name` tells fits of one family apart.
    name: str
    family: str
    traits = Traits()

    def __init__(self, training: TrainingData) -> None:
        self.training = training
        self.pool = training.pool
        #: Set to have the next `extend` tune the fit, whether or not that is due.
        self.must_tune = False

    @property
    def is_costly(self) -> bool:
        """Whether it takes so long that it is given up for good once it has lost."""
        return False

    @property
    def is_ready(self) -> bool:
        """Whether the fit can predict yet."""
        return len(self.training) > 0

    def extend(self, state: Any) -> Any:
        """Take in the newest solve. Return JSON that spares work if it comes back on resume."""
        raise NotImplementedError

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sketched outputs (B, s), and an indicator (B,) proportional to their error."""
        raise NotImplementedError

    def monitor(self) -> tuple[Tensor, Tensor]:
        """Return `predict` at the pool's first points, which follow the density.

        A slow fit may take fewer points, and give fewer values than indicators.
        """
        return self.predict(self.pool.x[:MONITOR])

    def criterion(self, pending: Tensor) -> Criterion:
        """Return what the next point should maximise, given points (B, k) still being solved."""
        raise NotImplementedError

    def error_parts(self, sizes: Tensor) -> dict[ErrorSource, Tensor]:
        """Return the mean errors (groups,) that held-out solves miss, given the outputs' sizes."""
        return {}

    def export(self, tolerance: float) -> Export:
        """Return the fit in a form that needs no solver, and is within `tolerance` of it."""
        raise NotImplementedError

    def describe(self) -> FitDescription:
        return FitDescription(f"the {self.family} fit", [self.training.describe_guidance()])


def next_tuning(count: int) -> int:
    """Return when to tune again. Tuning is cubic in the solves, so it gets rarer as they grow."""
    growth = min(max(1 + count / 1500, 1.1), 1.3)
    return math.ceil(count * growth) + (1 if count > 4 else 0)
