"""Chooses the design to recommend, and states its figures with their margins."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._design.figures import HUGE, Figures, QuickFigures
from nippas_torch._design.optimum import Optimum, Risk
from nippas_torch._design.problem import DesignProblem
from nippas_torch._design.search import Found, Search
from nippas_torch._design.terms import Term, name_of
from nippas_torch._statistics.exceedance import MARGIN

# A design within this share of its range from an end lies at that end.
_AT_AN_END = 1e-6
# Values that differ by this share of the objective's scale are the same to the optimiser.
_SAME = 1e-7
# A limit on a mean has no risk to compare the share of failing solves with, and allows this one.
_FAILING_BESIDE_A_MEAN = 0.1


@dataclass(frozen=True)
class Solved:
    """Solves' designs (N, n), with every term's value and the solver's own error (N, T, 2)."""

    designs: Tensor
    terms: Tensor


class Bracket:
    """The best value lies between that of a hopeful search and that of a cautious one.

    The cautious design is the one to recommend: it meets the limits despite the fit's error.
    """

    def __init__(self, search: Search, solved: Solved, relative_to: str) -> None:
        self.search = search
        self._solved = solved
        self._relative_to = relative_to

    @cached_property
    def nominal(self) -> Found:
        return self.search.nominal()

    @cached_property
    def hopeful(self) -> Found:
        return self.search.with_caution(self.nominal, -MARGIN)

    @cached_property
    def cautious(self) -> Found:
        return self.search.with_caution(self.nominal, MARGIN)

    def settle(self) -> None:
        """Replace the rough samples by those that an answer needs."""
        search = self.search
        hopeful = self.hopeful
        if search.problem.split.is_plain:
            return
        self.nominal = search.settled(self.nominal, is_final=True)
        if not self.cautious.violation:
            self.cautious = search.settled(self.cautious, is_final=True)
        choice_of = search.problem.split.choice_of
        anchor = self.nominal.anchor
        found = (
            [search.polished(self.nominal.design, anchor, -MARGIN)]
            if choice_of(hopeful.design) != choice_of(self.nominal.design)
            else []
        )
        anchor = (
            search.settled(replace(hopeful, caution=0.0), is_final=True).anchor if found else anchor
        )
        found.append(search.polished(hopeful.design, anchor, -MARGIN))
        self.hopeful = min(found, key=lambda one: one.rank)

    @property
    def _lowest(self) -> float:
        return min(one.value for one in (self.hopeful, self.nominal) if not one.violation)

    @cached_property
    def confirmed(self) -> Found | None:
        """The best solve that meets the limits, unless it would more than double the gap."""
        problem = self.search.problem
        solved = self._solved
        if not problem.split.is_plain:
            return None
        terms = solved.terms.clone()
        terms[..., 0] -= problem.bounds(terms)
        worst = terms @ terms.new_tensor([1, MARGIN])
        is_allowed = (worst[:, 1:] <= 0).all(1) & (solved.designs.abs() <= 1 + 1e-9).all(1)
        rows = (is_allowed & problem.split.allows(solved.designs.clamp(-1, 1))).nonzero().flatten()
        if len(rows) == 0:
            return None
        row = rows[worst[rows, 0].argmin()]
        best = Found(solved.designs[row], terms[row], MARGIN, 0.0, self.cautious.anchor)
        if self.cautious.violation or self.hopeful.violation:
            return best
        room = self.cautious.value - self._lowest + _SAME * float(self.search.scales[0])
        return best if best.value <= self.cautious.value + room else None

    @property
    def recommended(self) -> Found:
        return self.confirmed or (self.nominal if self.cautious.violation else self.cautious)

    @property
    def gap(self) -> float:
        """How much better than the recommended design the best may be."""
        best = self.recommended
        if best.violation or self.hopeful.violation or best is self.nominal:
            return math.inf
        gap = max(best.value - self._lowest, 0.0) + _SAME * float(self.search.scales[0])
        return gap if gap < HUGE else math.inf

    @property
    def is_floor(self) -> bool:
        """Whether the gap comes from what the limits keep in hand, which more solves do not cut."""
        rooms = self.nominal.anchor.rooms
        gap = self.gap
        if not (rooms.any() and gap < math.inf):
            return False
        small = torch.cat([rooms.new_tensor([gap / 2]), rooms[1:]]) / 4
        small = small + _SAME * self.search.scales
        both = self.hopeful, self.cautious
        return all(bool((MARGIN * one.terms[:, 1] <= small).all()) for one in both)

    @property
    def error(self) -> float:
        """The gap, relative to the objective's size or to its spread over the designs."""
        is_spread = self._relative_to == "spread"
        size = self.search.scales[0] if is_spread else self.recommended.terms[0, 0].abs()
        return self.gap / max(float(size), 1e-300)


def optimum_of(bracket: Bracket, error_estimate: float) -> Optimum:
    """State the recommended design."""
    best = bracket.recommended
    problem = bracket.search.problem
    found = stated(problem, best, 1, error_estimate, is_hopeless=bool(bracket.hopeful.violation))
    notes = found.notes
    if problem.split.is_plain and bracket.confirmed is None and not best.violation:
        notes.append(
            "no solve has confirmed this design yet; solve at its point, and tell the study"
        )
    return replace(
        found,
        value=found.value[0],
        margin=found.margin[0],
        objective=found.objective[0],
        gap=bracket.gap,
        is_confirmed=bracket.confirmed is not None,
        _estimate=bracket.error,
    )


def stated(
    problem: DesignProblem, best: Found, count: int, error_estimate: float, *, is_hopeless: bool
) -> Optimum:
    """State a design whose first `count` terms are objectives. Their figures are lists."""
    terms = problem.terms
    split = problem.split
    names = problem.split.domain.names
    kind = Figures if count == 1 or split.is_plain else QuickFigures
    figures = [kind(problem, best, number, error_estimate) for number in range(len(terms))]
    failing = _failing_share(problem, best)
    risks = [one.risk(term) for one, term in zip(figures[count:], terms[count:], strict=True)]
    # Where the solver fails, the fit only extrapolates. Too much of that, and no limit is known to
    # be met.
    is_blind = [failing > (risk.allowed or _FAILING_BESIDE_A_MEAN) for risk in risks]
    risks = [
        replace(risk, is_met=False, is_sure=False) if blind else risk
        for risk, blind in zip(risks, is_blind, strict=True)
    ]
    keys = [name_of(term.subject) for term in terms[count:]]
    keys = [
        risk.limit if keys.count(key) > 1 else key for key, risk in zip(keys, risks, strict=True)
    ]
    keys = [f"{key} ({n + 1})" if keys.count(key) > 1 else key for n, key in enumerate(keys)]
    pairs = zip(figures, terms[:count], strict=False)
    values, margins = zip(*(one.statistic(term.probability) for one, term in pairs), strict=True)
    point = split.inputs(best.design)
    bounds = split.domain.chart.bounds[:, split.columns]
    ends_apart = (point - bounds).abs() / (bounds[1] - bounds[0])
    at_an_end = (ends_apart <= _AT_AN_END).any(0).tolist()
    # Round-off would print an end as 0.9999999999999999.
    for end, is_same in zip(bounds, ends_apart < 1e-12, strict=True):
        point = torch.where(is_same, end, point)
    chosen = [names[column] for column in split.columns]
    notes = _limit_notes(risks, is_hopeless=is_hopeless)
    if any(is_blind):
        notes[0] = (
            f"the solver fails on about {failing:.0%} of the inputs at this design, so it is not "
            "known to meet its limits; narrow the ranges of the chosen inputs to where the solver "
            "works, or let it return a value beyond the limit there"
        )
    notation = split.domain.notation
    if ends := [
        repr(name)
        for name, is_at in zip(chosen, at_an_end, strict=True)
        if is_at and notation.discrete.get(name, {}).get("is_ordered", True)
    ]:
        notes.append(
            f"the design lies at an end of the range of {', '.join(ends)}; a wider range may allow "
            "a better one"
        )
    return Optimum(
        {name: notation.value(name, one) for name, one in zip(chosen, point.tolist(), strict=True)},
        [term.sign * value for term, value in zip(terms, values, strict=False)],
        [*margins],
        math.inf,
        dict(zip(keys, risks, strict=True)),
        all(risk.is_met for risk in risks),
        False,
        [_objective(term, split.is_plain) for term in terms[:count]],
        notes,
    )


def _failing_share(problem: DesignProblem, best: Found) -> float:
    """Return the probability, at a design, that the nearest solve is one that failed."""
    if problem.distances is None or problem.split.is_plain:
        return 0.0
    x = problem.split.joined(best.design[None], problem.split.base.spread_evenly(4096, 0))
    to_success, to_failure = problem.distances(x)
    return float((to_failure < to_success).double().mean())


def _objective(term: Term, is_plain: bool) -> str:
    name = name_of(term.subject)
    if is_plain:
        return name
    if term.probability is None:
        return f"mean of {name}"
    level = 1 - term.probability if term.sign > 0 else term.probability
    return f"{100 * level:g}% quantile of {name}"


def _limit_notes(risks: list[Risk], *, is_hopeless: bool) -> list[str]:
    if missed := " and ".join(risk.limit for risk in risks if not risk.is_met):
        if is_hopeless:
            return [
                f"no design meets the limits: the closest one still misses {missed}; widen the "
                "ranges of the chosen inputs, or relax a limit"
            ]
        return [
            f"no design that meets the limits was found yet: the closest one misses {missed}, but "
            "the fit is too unsure to rule one out; add solves"
        ]
    if unsure := " and ".join(risk.limit for risk in risks if not risk.is_sure):
        return [f"the fit is too unsure to say that the design meets {unsure}; add solves"]
    return []
