"""The statistics of a design's terms, as smooth functions of the design."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, sobol_scores, uniform
from nippas_torch._design.split import Split
from nippas_torch._design.terms import Reader, Term
from nippas_torch._responses.emulator import Predict
from nippas_torch._statistics.rare import upper_tail

# A tail below this probability is sampled on its own.
_RARE = 0.05
_SCREENING_POINTS = 32
# The points that stand for a quantile are exceeded with up to this factor more or less probability.
_WINDOW = 1.5
# A limit on a mean keeps this many deviations in hand, for the error of sampling.
_ROOM = 0.004


@dataclass(frozen=True)
class Anchor:
    """Points (S, k) of the base for each term, whose mean follows its statistic near one design.

    The derivative of a quantile is the mean derivative over the points that have just that value.
    So those stand for it, with `offsets` that make their mean the statistic less its bound.
    """

    points: list[Tensor]
    offsets: Tensor


@dataclass(frozen=True)
class DesignProblem:
    """T terms, the objective first. `caution` moves all of them by so many of their deviations."""

    split: Split
    terms: list[Term]
    readers: list[Reader]
    predict: Predict
    #: About how many products one prediction takes.
    work: int
    #: Which terms (T,) were positive at every solve.
    is_positive: Tensor
    #: Maps reference points to a number (B,) that is positive where the solver is likely to fail.
    failing: Callable[[Tensor], Tensor] | None = None

    def read(self, x: Tensor) -> Tensor:
        """Return every term's value and deviation (B, T, 2) at the domain's points (B, k)."""

        def of(part: Tensor) -> Tensor:
            z, found = self.split.domain.chart.inverse(part), self.predict(part)
            return torch.stack([reader(z, *found) for reader in self.readers], 1)

        return in_chunks(of, 1024, x)

    def at(self, designs: Tensor, points: Tensor) -> Tensor:
        """Return `read` for designs (D, n) at the base's points (S, k), shape (D, S, T, 2)."""
        return self.read(self.split.joined(designs, points)).unflatten(0, (len(designs), -1))

    def bounds(self, like: Tensor) -> Tensor:
        return like.new_tensor([term.bound for term in self.terms])

    def moved(self, terms: Tensor, caution: float) -> Tensor:
        """Return statistics less their bounds (..., T), moved by `caution` times their deviations.

        A limit on a positive quantity hopes for a factor, not for a difference. Otherwise a design
        that misses it a hundredfold would seem possible while its error is a half.
        """
        linear = terms[..., 0] + caution * terms[..., 1]
        if caution >= 0:
            return linear
        bounds = self.bounds(terms)
        values = terms[..., 0] + bounds
        scaled = values * (caution * terms[..., 1] / values).exp() - bounds
        moved = torch.where(self.is_positive & (values > 0), scaled, linear)
        return torch.cat([linear[..., :1], moved[..., 1:]], -1)

    def _evenly(self, count: int) -> Tensor:
        """Return points of the base in pairs, so that they have no bias along any input."""
        law = self.split.base.law
        scores = sobol_scores(count // 2, law.dimension, 5, law.device)
        return law.at_scores(torch.cat([scores, -scores])[: 1 if self.split.is_plain else None])

    def screened(self, designs: Tensor) -> Tensor:
        """Return rough statistics less their bounds, with their deviations (D, T, 2).

        A quantile is taken to be that of a normal distribution.
        """
        found = self.at(designs, self._evenly(_SCREENING_POINTS))
        levels = designs.new_tensor([term.probability or 0.5 for term in self.terms])
        rough = found.mean(1)
        rough[..., 0] -= torch.special.ndtri(levels) * found[..., 0].std(1, correction=0)
        rough[..., 0] -= self.bounds(designs)
        return rough

    def anchored(
        self, design: Tensor, caution: float, counts: tuple[int, int], generator: torch.Generator
    ) -> Anchor:
        """Sample each term at `counts[0]` points, and keep `counts[1]` of them."""
        law, common = self.split.base.law, self._evenly(counts[0])
        mixing = design.new_tensor([1, caution])
        at_common = self.at(design[None], common)[0] @ mixing
        points, offsets = [], []
        for number, term in enumerate(self.terms):
            own, values, probability = common, at_common[:, number], term.probability
            if probability is None or self.split.is_plain:
                statistic, half = values.mean(), len(own) // 2
                statistic = statistic + _ROOM * (number > 0) * values.std(correction=0)
                rows = torch.arange(len(own), device=own.device)
                rows = rows[rows % max(half, 1) < counts[1] // 2]
            else:
                side, tail = (1, probability) if probability <= 0.5 else (-1, 1 - probability)
                weights = torch.full_like(values, 1 / len(values))

                def value(scores: Tensor, number: int = number, side: int = side) -> Tensor:
                    return (
                        side * self.at(design[None], law.at_scores(scores))[0, :, number] @ mixing
                    )

                if tail < _RARE:
                    scores, weights, _ = upper_tail(
                        value, law.dimension, counts[0], generator, tail
                    )
                    own, values = law.at_scores(scores), side * value(scores)
                statistic, rows = _quantile(side * values, weights, tail, counts[1], generator)
                statistic = side * statistic
            points.append(own[rows])
            offsets.append(statistic - values[rows].mean())
        return Anchor(points, torch.stack(offsets) - self.bounds(design))

    def near(self, anchor: Anchor, designs: Tensor) -> Tensor:
        """Return the statistics less their bounds, with their deviations (D, T, 2)."""
        if self.split.is_plain:
            found = self.at(designs, anchor.points[0])[:, 0]
        else:
            parts = self.at(designs, torch.cat(anchor.points)).split(
                list(map(len, anchor.points)), 1
            )
            found = torch.stack([part[:, :, n].mean(1) for n, part in enumerate(parts)], 1)
        return found + torch.stack([anchor.offsets, torch.zeros_like(anchor.offsets)], 1)


def _quantile(
    values: Tensor, weights: Tensor, tail: float, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return the value that weighted samples exceed with this probability, and rows near it."""
    values, order = values.sort(descending=True)
    shares = weights[order].cumsum(0)
    window = min(_WINDOW, 1 + math.sqrt(2 * count / len(values)))
    levels = (torch.arange(count, device=values.device) + uniform(generator, 1)) / count
    wanted = tail * torch.cat([levels.new_ones(1), 1 + (1 - 1 / window) * (2 * levels - 1)])
    rows = torch.searchsorted(shares, wanted).clamp_max(len(values) - 1)
    return values[rows[0]], order[rows[1:]]
