"""Finds the front of two or three objectives.

A population of designs is judged at the sampled points of a few anchors along the front, and new
ones are scattered about those that no other dominates. For an answer, each chosen design gets
samples of its own, and is polished with its other objectives held as limits.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.progress import count_step
from nippas_torch._base.tensors import normal, seeded_generator, sobol_scores, uniform
from nippas_torch._design.assessment import stated
from nippas_torch._design.front import Front
from nippas_torch._design.problem import Anchor
from nippas_torch._design.search import Found, Search
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._statistics.exceedance import MARGIN

_MOST_DESIGNS = 40
_ANCHORS = 3
# The rounds of scattering, and their first and last step in a range of two.
_ROUGH_ROUNDS = 3
_FINAL_ROUNDS = 10
_STEPS = (0.3, 0.02)
_MOST_KEPT = 400
# A hypervolume counts up to this far beyond the worst values of a front, in its own extent.
_REFERENCE = 1.1
_VOLUME_POINTS = 2**14
_GOLDEN = 0.618033988749895


def undominated(values: Tensor) -> Tensor:
    """Return the rows of values (D, n) that no other beats, ordered by the first column."""
    order = torch.arange(len(values), device=values.device)
    is_no_worse = (values[:, None] <= values).all(2)
    # Of equal rows, the first is kept.
    beats = is_no_worse & (~is_no_worse.T | (order[:, None] < order))
    rows = order[~beats.any(0)]
    return rows[values[rows, 0].argsort(stable=True)]


def _dominated(values: Tensor, front: Tensor) -> Tensor:
    """Tell which even points (D, P) of the box about a `front` each row of values dominates."""
    low, high = front.aminmax(dim=0)
    extent = (high - low).maximum(1e-9 * high.abs()).clamp_min(1e-300)
    levels = torch.special.ndtr(sobol_scores(_VOLUME_POINTS, front.shape[1], 0, front.device))
    return (((values - low) / extent)[:, None] <= _REFERENCE * levels).all(2)


def thinned(values: Tensor, count: int) -> Tensor:
    """Return up to `count` rows of a front: its ends, and those that add most hypervolume."""
    covers = _dominated(values, values)
    rows = values.argmin(0).unique().tolist()
    left = covers[:, ~covers[rows].any(0)]
    while len(rows) < count and left.any():
        rows.append(int(left.sum(1).argmax()))
        left = left[:, ~left[rows[-1]]]
    return values.new_tensor(sorted(rows)).long()


class FrontSearch:
    """The first `count` terms of the search's problem are objectives."""

    def __init__(self, search: Search, count: int, *, is_final: bool) -> None:
        self.search = search
        self._count = count
        self._caution = MARGIN if is_final else 0.0
        self._generator = seeded_generator(search.scales.device, "front", search.seed)
        self._designs = search.candidates
        self._terms = search.screened
        self._anchors: list[tuple[Tensor, Anchor]] = []
        self._evolve(_FINAL_ROUNDS if is_final else _ROUGH_ROUNDS)

    def _front(self, caution: float) -> tuple[Tensor, Tensor, bool]:
        """Return the front's rows and values, and whether they meet the limits."""
        search = self.search
        moved = search.problem.moved(self._terms, caution)
        excess = (moved / search.scales)[:, self._count :].clamp_min(0).sum(1)
        excess = excess + search.failing(self._designs, caution).clamp_min(0)
        rows = (excess == excess.min()).nonzero().flatten()
        rows = rows[undominated(moved[rows, : self._count])]
        return rows, moved[rows, : self._count], not excess.min()

    def _best_rows(self) -> Tensor:
        rows, _, is_met = self._front(self._caution)
        return rows if is_met else self._front(0.0)[0]

    def _judged(self, designs: Tensor) -> Tensor:
        """Return the terms (D, T, 2) of designs, each by the anchor that is nearest to it."""
        owners = self._nearest_anchors(designs)
        terms = designs.new_empty(len(designs), *self._terms.shape[1:])
        for number in owners.unique().tolist():
            rows = owners == number
            terms[rows] = self.search.problem.near(self._anchors[number][1], designs[rows])
        return terms

    def _nearest_anchors(self, designs: Tensor) -> Tensor:
        return torch.cdist(designs, torch.stack([one for one, _ in self._anchors])).argmin(1)

    def _evolve(self, rounds: int) -> None:
        search = self.search
        split = search.problem.split
        generator = self._generator
        work = search.problem.work * (1 if split.is_plain else 16 * len(search.scales))
        count = affordable(work, 0.04, 64, 400)
        for turn in range(rounds):
            best = self._designs[self._best_rows()]
            others = (self._designs[self._front(caution)[0]] for caution in (0.0, -MARGIN))
            kept = torch.cat([one[:: 1 + len(one) // _MOST_KEPT] for one in (best, *others)])
            # The front moves most at first, when the quantiles are only those of normal laws.
            if turn in (0, _ROUGH_ROUNDS):
                places = torch.linspace(0, len(best) - 1, 2 * _ANCHORS + 1, device=best.device)
                chosen = best[places[1::2].round().long().unique()]
                self._anchors = [(one, search.anchor(one, 0.0)) for one in chosen]
                self._designs = self._designs[: count * (turn == 0)]
            else:
                self._designs = self._designs[:0]
            step = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** (turn / max(rounds, 5))
            parents = best[(uniform(generator, count) * len(best)).long()]
            # Some steps are long, so that another label or another part of the front is found.
            steps = step * 4 ** normal(generator, count, 1).clamp(-2, 1.5)
            new = split.snapped(parents + steps * normal(generator, *parents.shape))
            self._designs = torch.cat([kept, self._designs, new[split.allows(new)]]).unique(dim=0)
            self._terms = self._judged(self._designs)
            count_step()

    def leader(self, turn: int, caution: float) -> Found:
        """Return a design of the front. In turn, they spread evenly over it."""
        rows, values, _ = self._front(caution)
        spread = rows[thinned(values, _MOST_DESIGNS // 2)]
        row = spread[int(turn * _GOLDEN % 1 * len(spread))]
        design = self._designs[row]
        anchor = self._anchors[int(self._nearest_anchors(design[None]))][1]
        return Found(design, self._terms[row], caution, 0.0, anchor)

    @property
    def is_hopeless(self) -> bool:
        return not self._front(-MARGIN)[2]

    def _gap(self, values: Tensor) -> float:
        """Return the share of the hopeful front's hypervolume that values (D, n) lack."""
        hopeful = self._front(-MARGIN)[1]
        both = torch.cat([hopeful, values])
        most, own = (_dominated(one, both).any(0).sum() for one in (both, values))
        return float(1 - own / most.clamp_min(1))

    @cached_property
    def error(self) -> float:
        _, values, is_met = self._front(MARGIN)
        return self._gap(values) if is_met else 1.0

    def _polished(self, row: int, caution: float) -> Found:
        search = self.search
        design = self._designs[row]
        anchor = search.anchor(design, caution, is_final=True)
        own = search.problem.moved(search.problem.near(anchor, design[None]), caution)[0]
        # The other objectives are held where they are, with room to step back behind a limit.
        held = torch.zeros_like(own)
        slack = (own / search.scales)[self._count :].clamp_min(0).sum()
        held[1 : self._count] = (own + slack * search.scales)[1 : self._count]
        found = search.polished(
            design, replace(anchor, offsets=anchor.offsets - held), caution, _STEPS[0] / 3
        )
        return replace(
            found, terms=search.problem.near(anchor, found.design[None])[0], anchor=anchor
        )

    def front(self, error_estimate: float) -> Front:
        problem = self.search.problem
        caution = MARGIN if self._front(MARGIN)[2] else 0.0
        rows, values, _ = self._front(caution)
        found = [
            self._polished(row, caution) for row in rows[thinned(values, _MOST_DESIGNS)].tolist()
        ]
        optima = [
            stated(problem, one, self._count, error_estimate, is_hopeless=self.is_hopeless)
            for one in found
        ]
        ranks = [(one.is_feasible, all(r.is_sure for r in one.risks.values())) for one in optima]
        kept = [number for number, rank in enumerate(ranks) if rank == max(ranks)]
        terms = torch.stack([found[number].terms[: self._count] for number in kept])
        order = undominated(terms[..., 0])
        optima = [optima[kept[place]] for place in order.tolist()]
        gap = self._gap(terms[order] @ terms.new_tensor([1, MARGIN])) if all(max(ranks)) else 1.0
        notes = [] if all(max(ranks)) else optima[0].notes[:1]
        return Front(optima, optima[0].objective, gap, notes, self.error)
