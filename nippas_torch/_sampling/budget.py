"""The error budget: what a surrogate's error is made of. Stopping, margins and notes read it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from nippas_torch._base.tensors import EPS
from nippas_torch._fits.error_sources import ErrorSource

# A part below this share of the total is not worth a mention.
_NOTEWORTHY = 0.3


def relative(errors: Tensor, sizes: Tensor) -> float:
    """Return the largest of the errors (groups,), each relative to its output's mean size."""
    # The fit's own size may owe much to its error.
    ratios = errors / (sizes - errors).maximum(sizes / 4)
    return float(torch.where(errors == 0, 0.0, ratios).nan_to_num(math.inf, math.inf).max())


@dataclass(frozen=True)
class ErrorBudget:
    """Mean errors (groups,) in the outputs' units, by source. They add up in squares.

    A group is a named output, or a whole field. These few numbers steer the run, so they live on
    the host. The error of integration differs from statistic to statistic, and each adds its own.
    """

    sizes: Tensor
    parts: Mapping[ErrorSource, Tensor]

    @cached_property
    def errors(self) -> Tensor:
        return reduce(torch.hypot, self.parts.values(), torch.zeros_like(self.sizes))

    @cached_property
    def total(self) -> float:
        """The mean error of the worst output, relative to its size."""
        return max(relative(self.errors, self.sizes), EPS)

    def of(self, *sources: ErrorSource) -> float:
        """Return `total` for these sources alone."""
        parts = {source: part for source, part in self.parts.items() if source in sources}
        return ErrorBudget(self.sizes, parts).total

    def plus(self, source: ErrorSource, errors: Tensor) -> "ErrorBudget":
        both = errors.hypot(self.parts.get(source, torch.zeros_like(errors)))
        return ErrorBudget(self.sizes, {**self.parts, source: both})

    def at_least(self, source: ErrorSource, errors: Tensor) -> "ErrorBudget":
        """Charge to `source` what the budget lacks of errors that were observed."""
        share = (self.errors / errors).nan_to_num(1.0).clamp_max(1)
        return self.plus(source, torch.where(share < 1, errors * (1 - share**2).sqrt(), 0.0))

    def with_relative(self, parts: Mapping[ErrorSource, list[float]]) -> "ErrorBudget":
        """Return the budget with further groups, whose errors are relative to their sizes."""
        ones = self.sizes.new_ones(len(next(iter(parts.values()))))
        both = {
            source: torch.cat(
                [
                    self.parts.get(source, 0 * self.sizes),
                    ones * ones.new_tensor(parts.get(source, 0)),
                ]
            )
            for source in {**self.parts, **parts}
        }
        return ErrorBudget(torch.cat([self.sizes, ones]), both)

    def notes(self) -> list[str]:
        """Name the main parts, unless the fit is the only one."""
        shares = sorted(((self.of(source), source) for source in self.parts), reverse=True)
        main = [(error, source) for error, source in shares if error >= _NOTEWORTHY * self.total]
        if not EPS < self.total < math.inf or all(source is ErrorSource.FIT for _, source in main):
            return []
        return ["the error comes from " + " and ".join(f"{s} ({e:.1e})" for e, s in main)]
