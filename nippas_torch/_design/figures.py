"""The statistics of one term at one design, with their margins."""

import math
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import seeded_generator
from nippas_torch._design.optimum import Risk
from nippas_torch._design.problem import RARE, DesignProblem
from nippas_torch._design.search import Found
from nippas_torch._design.terms import Term, name_of
from nippas_torch._outputs.layout import Layout
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._statistics.exceedance import MARGIN, exceedance
from nippas_torch._statistics.quantiles import Quantiles
from nippas_torch._statistics.quantity import Quantity
from nippas_torch._statistics.rare import upper_tail

# An upper bound may lie so far above the allowed risk, since sampling alone widens it.
_SURE = 1.1
# Each figure gets this many times fewer samples than a surrogate's own, as there are several.
_THRIFT = 30
# Thrift stops at this work, whose samples still bound a risk of a few percent to a tenth.
_AMPLE_WORK = 2 * 10**6
# Beyond this, an error stands for one that is not known.
HUGE = 1e40
_REPLICATES = 8


class Figures:
    """They come from the methods of every surrogate."""

    def __init__(
        self, problem: DesignProblem, best: Found, number: int, error_estimate: float
    ) -> None:
        self._quantity: Quantity | None = None
        value, deviation = best.terms[number].tolist()
        self._plain = value + problem.terms[number].bound, _known(MARGIN * deviation)
        self._may_fail = False
        if problem.split.is_plain:
            self._may_fail = bool(problem.failing and problem.failing(best.design[None]) > 0)
            return

        def part(x: Tensor, column: int) -> Tensor:
            return problem.at(best.design[None], x)[0, :, number, column, None]

        def failing(x: Tensor) -> Tensor:
            assert problem.failing is not None
            return problem.failing(problem.split.joined(best.design[None], x))

        work = min(_THRIFT * problem.work, max(problem.work, _AMPLE_WORK))
        self._quantity = Quantity(
            problem.split.base,
            lambda x: part(x, 0),
            torch.zeros_like(best.design[:1]),
            None,
            Layout.of_numbers(best.design[:1]),
            lambda x: part(x, 1),
            min(error_estimate, 1e-3),
            work=work,
            failing=None if problem.failing is None else failing,
        )

    def statistic(self, probability: float | None) -> tuple[float, float]:
        """Return the mean, or the value that is exceeded with a probability, and its margin."""
        if (quantity := self._quantity) is None:
            return self._plain
        if probability is None:
            sampling = 2 * quantity.integrator.replicate_errors().norm()
            margin = MARGIN * quantity.error_sizes[0] + sampling
            return float(quantity.integrator.mean()), _known(float(margin))
        found = Quantiles(quantity, quantity.offset.new_tensor([1 - probability]))
        margin = MARGIN * found.error_margins + found.sampling_margins
        return float(found.values), _known(float(margin))

    def _beyond(self, bound: float) -> list[float]:
        """Return the probability of exceeding a bound, and its own lower and upper bound."""
        if self._quantity is not None:
            beyond: list[float] = (
                exceedance(self._quantity, self._quantity.offset + bound).flatten().tolist()
            )
            return beyond
        mean, margin = self._plain
        beyond = [float(mean + shift > bound) for shift in (0, -margin, margin)]
        return [beyond[0], 0.0, 1.0] if self._may_fail else beyond

    def risk(self, term: Term) -> Risk:
        mean, margin = self.statistic(None)
        beyond = self._beyond(term.bound)
        if term.probability is None:
            doubt = margin if self._quantity is None else MARGIN * self._quantity.error_sizes[0]
            is_met = mean <= term.bound
            is_sure = bool(mean + doubt <= term.bound)
        else:
            is_met = beyond[0] <= term.probability
            is_sure = beyond[2] <= _SURE * term.probability
        relation = "<=" if term.sign > 0 else ">="
        text = f"{name_of(term.subject)} {relation} {term.sign * term.bound + 0.0:.10g}"
        probability, lower, upper = beyond
        return Risk(
            text,
            probability,
            lower,
            upper,
            term.probability,
            term.sign * mean,
            margin,
            is_met,
            is_met and is_sure and not self._may_fail,
        )


class QuickFigures(Figures):
    """The same from a few thousand samples, since a front has dozens of designs."""

    def __init__(
        self, problem: DesignProblem, best: Found, number: int, error_estimate: float
    ) -> None:
        super().__init__(problem, best, number, error_estimate)
        self._law = problem.split.base.law
        self._allowed = problem.terms[number].probability
        self._read = lambda x: problem.at(best.design[None], x)[0, :, number]
        count = affordable(problem.work, 0.01, 2**6, 2**8)
        self._x = torch.cat(
            [problem.split.base.spread_evenly(count, seed) for seed in range(_REPLICATES)]
        )
        self._tail_count = affordable(problem.work, 0.05, 2**11, 2**13)
        self._common = self._read(self._x)

    @cached_property
    def _weighted(self) -> tuple[Tensor, Tensor, Tensor]:
        """Points (S, k) that cover the tail that matters, their terms (S, 2), and their weights."""
        tail = self._allowed or 0.5
        if tail >= RARE:
            return self._x, self._common, torch.full_like(self._x[:, 0], 1 / len(self._x))
        law = self._law
        generator = seeded_generator(law.device, "figures")
        scores, weights, _ = upper_tail(
            lambda u: self._read(law.at_scores(u))[:, 0],
            law.dimension,
            self._tail_count,
            generator,
            tail,
        )
        return law.at_scores(scores), self._read(law.at_scores(scores)), weights

    def statistic(self, probability: float | None) -> tuple[float, float]:
        if probability is None:
            mean, deviation = self._common.mean(0).tolist()
            scatter = float(self._common[:, 0].view(_REPLICATES, -1).mean(1).std())
            return mean, _known(MARGIN * deviation + 3 * scatter / _REPLICATES**0.5)
        _, terms, weights = self._weighted
        values, order = terms[:, 0].sort(descending=True)
        shares = weights[order].cumsum(0)
        chance = (
            2 * weights[order][shares <= probability].norm() * min(1, 3 * (1 - probability) ** 0.5)
        )
        wanted = probability + chance * shares.new_tensor([0, -1, 1])
        rows = torch.searchsorted(shares, wanted).clamp_max(len(values) - 1)
        middle, high, low = values[rows].tolist()
        deviation = float(terms[order[rows[1] : rows[2] + 1], 1].mean())
        return middle, _known(MARGIN * deviation + max(high - middle, middle - low))

    def _beyond(self, bound: float) -> list[float]:
        assert self._quantity is not None
        x, terms, weights = self._weighted
        # Points about the allowed tail say little of a risk that is far larger.
        if (self._common[:, 0] > bound).double().mean() > RARE:
            x, terms, weights = (
                self._x,
                self._common,
                torch.full_like(self._x[:, 0], 1 / len(self._x)),
            )
        moved = terms @ terms.new_tensor([[1, 1, 1], [0, -MARGIN, MARGIN]]) > bound
        unseen = 3 * weights[terms[:, 0].argmax()]
        if (failing := self._quantity.failing) is not None:
            moved[:, 1] &= failing(x) <= 0
            unseen = unseen + (failing(self._x) > 0).double().mean()
        parts = weights[:, None] * moved
        middle, lower, upper = parts.sum(0)
        _, below, above = 2 * len(parts) ** 0.5 * parts.std(0)
        found = middle, (lower - below).clamp_min(0), (upper + above + unseen).clamp_max(1)
        return [float(one) for one in found]


def _known(error: float) -> float:
    return error if error < HUGE else math.inf
