"""The statistics of a design's terms, as smooth functions of the design."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, sobol_scores, uniform
from nippas_torch._design.split import Split
from nippas_torch._design.terms import Reader, Term
from nippas_torch._processes.emulator import Predict
from nippas_torch._statistics.rare import upper_tail

# A tail below this probability is sampled on its own.
RARE = 0.05
_SCREENING_POINTS = 32
# The points that stand for a quantile are exceeded with up to this factor more or less probability.
_WINDOW = 1.5
# For the error of sampling, a limit keeps this share of a small risk in hand. One on a mean or on a
# large risk keeps this share of a deviation.
_RISK_ROOM = 0.05
_ROOM = 0.004


@dataclass(frozen=True)
class Anchor:
    """Points (S, k) of the base for each term, whose mean follows its statistic near one design.

    The derivative of a quantile is the mean derivative over the points that have just that value.
    So those stand for it, with `offsets` that make their mean the statistic less its bound.
    """

    points: list[Tensor]
    offsets: Tensor
    #: What each limit (T,) keeps in hand. The offsets include it.
    rooms: Tensor
    #: Anchors of other designs, whose points fail in ways that these do not show.
    earlier: tuple["Anchor", ...] = ()


@dataclass(frozen=True)
class DesignProblem:
    """T terms, the objectives first. `caution` moves all of them by so many of their deviations."""

    split: Split
    terms: list[Term]
    readers: list[Reader]
    predict: Predict
    #: About how many products one prediction takes.
    work: int
    #: Which terms (T,) were positive at every solve.
    is_positive: Tensor
    #: Maps reference points to their distances (B,) from the nearest success and failure.
    distances: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    #: Maps them to a depth (B,) that is positive where the solver may fail.
    failing: Callable[[Tensor], Tensor] | None = None
    objective_count: int = 1

    def read(self, x: Tensor) -> Tensor:
        """Return every term's value and deviation (B, T, 2) at the domain's points (B, k)."""

        def of(part: Tensor) -> Tensor:
            z = self.split.domain.chart.inverse(part)
            found = self.predict(part)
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
        count = self.objective_count
        return torch.cat([linear[..., :count], moved[..., count:]], -1)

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
        law = self.split.base.law
        common = self._evenly(counts[0])
        mixing = design.new_tensor([1, caution])
        at_common = self.at(design[None], common)[0] @ mixing
        points = []
        offsets = []
        rooms = []
        for number, term in enumerate(self.terms):
            own = common
            values = at_common[:, number]
            probability = term.probability
            if probability is None or self.split.is_plain:
                statistic = values.mean()
                half = len(own) // 2
                room = _ROOM * values.std(correction=0)
                rows = torch.arange(len(own), device=own.device)
                rows = rows[rows % max(half, 1) < counts[1] // 2]
            else:
                side, tail = (1, probability) if probability <= 0.5 else (-1, 1 - probability)
                weights = torch.full_like(values, 1 / len(values))

                def value(scores: Tensor, number: int = number, side: int = side) -> Tensor:
                    return (
                        side * self.at(design[None], law.at_scores(scores))[0, :, number] @ mixing
                    )

                if tail < RARE:
                    scores, weights, _ = upper_tail(
                        value, law.dimension, counts[0], generator, tail
                    )
                    own = law.at_scores(scores)
                    values = side * value(scores)
                statistic, room, rows = _quantile(
                    side * values, weights, tail, counts[1], generator
                )
                statistic = side * statistic
            points.append(own[rows])
            rooms.append(room * (number >= self.objective_count))
            offsets.append(statistic + rooms[-1] - values[rows].mean())
        return Anchor(points, torch.stack(offsets) - self.bounds(design), torch.stack(rooms))

    def near(self, anchor: Anchor, designs: Tensor, *, is_hopeful: bool = False) -> Tensor:
        """Return the statistics less their bounds, with their deviations (D, T, 2)."""
        offsets = anchor.offsets - 2 * is_hopeful * anchor.rooms
        if self.split.is_plain:
            found = self.at(designs, anchor.points[0])[:, 0]
        else:
            parts = self.at(designs, torch.cat(anchor.points)).split(
                list(map(len, anchor.points)), 1
            )
            found = torch.stack([part[:, :, n].mean(1) for n, part in enumerate(parts)], 1)
        return found + torch.stack([offsets, torch.zeros_like(offsets)], 1)


def _quantile(
    values: Tensor, weights: Tensor, tail: float, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the value that weighted samples exceed with this chance, its room, and near rows."""
    values, order = values.sort(descending=True)
    shares = weights[order].cumsum(0)
    window = min(_WINDOW, 1 + math.sqrt(2 * count / len(values)))
    levels = (torch.arange(count, device=values.device) + uniform(generator, 1)) / count
    near = 1 + (1 - 1 / window) * (2 * levels - 1)
    wanted = tail * torch.cat([levels.new_tensor([1, 1 / _WINDOW, _WINDOW]), near])
    rows = torch.searchsorted(shares, wanted).clamp_max(len(values) - 1)
    slope = (values[rows[1]] - values[rows[2]]) / (2 * math.log(_WINDOW))
    room = slope * min(_RISK_ROOM, _ROOM * math.sqrt((1 - tail) / tail))
    return values[rows[0]], room, order[rows[3:]]
