"""Candidate points, and where in the domain a solve may go."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.limits import MAX_SOLVES
from nippas_torch._base.metric import Metric
from nippas_torch._base.tensors import (
    nearest_distance,
    seeded_generator,
    sobol_scores,
    sums_by_row,
    uniform,
)
from nippas_torch._polynomials.laws import Law
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.failures import FailingRegion

#: The first candidates follow the density, so that means over them estimate integrals.
MONITOR = 1024
# Stretched normal scores move candidates to the tails, edges and corners.
_STRETCHES = (1.0, 1.5, 1.5, 2.0, 3.0, 6.0, 60.0)
_SAME_POINT = 1e-9
#: The farthest of the `MONITOR` points of a normal input lies about this many deviations out.
BULK_DEPTH = 3.3


@dataclass(frozen=True)
class Weights:
    """Which points matter to a goal. Fits that were made under other weights are made anew."""

    #: Tells these weights from others in a study's cached history.
    name: str
    #: The error is averaged under this law.
    monitored: Law
    #: The search aims at accuracy under this one.
    searched: Law
    #: Whether the goal is about a small region that its latest solves lie in. Fits are then
    #: selected by their errors there, and no solve is left out as a tail outlier.
    is_aimed: bool = False


class Pool:
    """Fixed candidates x (P, k) that seed every search, and the points that are used up."""

    def __init__(self, domain: Domain, weights: Weights, seed: int) -> None:
        self.domain = domain
        self._seed = seed
        #: The law under which the fit should be accurate.
        self.law = weights.searched
        scores = sobol_scores(MONITOR, self.law.dimension, seed, self.law.device)
        monitor = weights.monitored.at_scores(scores)
        #: All points of a finite space that a study could exhaust, and those that it has left.
        self.every = self.unused = domain.every_point(MAX_SOLVES)
        if self.every is not None and len(self.every) <= 2 * MONITOR:
            others = self.every.repeat(math.ceil(MONITOR / len(self.every)), 1)
        else:
            others = self._spread(monitor, seed)
        self.x = torch.cat([monitor, others])
        # Capped, because a density may be infinite at an edge.
        self._log_cap = self.law.log_density(monitor).quantile(0.8)
        self.density = self.density_at(self.x)
        self.solved = self.failed = self.x[:0]
        self._to_solved = self._to_failed = nearest_distance(self.x, self.solved)
        self._nearest = torch.zeros(MONITOR, dtype=torch.long, device=monitor.device)
        # Distances count in units of the spread, which is small on an unbounded axis.
        units = monitor.std(0).clamp_min(1e-6)
        lattice = self.law.lattice
        for axis in lattice.discrete:
            is_ordered = axis not in lattice.unordered
            units[axis] = units[axis].clamp_min(0.5 / lattice.counts[axis]) if is_ordered else 1.0
        self.metric = Metric(units, lattice.categories)
        #: No solve goes deeper into an unbounded tail than this; see `depth`.
        self.reach = math.inf
        scores = self.law.hull.tail_scores(monitor)
        self.has_tails = scores.shape[1] > 0
        # A region may lie in a tail of its parent, and correlated inputs go out together.
        self._bulk = self._extents(scores).amax(0) if self.has_tails else None

    @staticmethod
    def _extents(scores: Tensor) -> Tensor:
        return torch.cat([scores.abs(), scores.norm(dim=1, keepdim=True)], 1)

    def depth(self, x: Tensor) -> Tensor:
        """Return how far points (B, k) lie in a tail, in standard deviations of a normal input.

        It is how far one input, or all together, go beyond the bulk, plus the bulk's own depth.
        """
        if self._bulk is None:
            return x.new_zeros(len(x))
        return (self._extents(self.law.hull.tail_scores(x)) - self._bulk).amax(1) + BULK_DEPTH

    def _spread(self, inside: Tensor, seed: int) -> Tensor:
        hull = self.law.hull
        count = 2048 if hull.dimension <= 3 else 1024
        scores = sobol_scores(count, hull.dimension, seed + 1, inside.device)
        stretches = scores.new_tensor(_STRETCHES).repeat(math.ceil(count / len(_STRETCHES)))
        x = hull.at_scores(scores * stretches[:count, None])
        for axis, size in hull.lattice.categories:
            # Categories have no edge, and a rare one needs candidates too.
            places = (torch.special.ndtr(scores[:, axis]) * size).long().clamp_max(size - 1)
            x[:, axis] = hull.nodes(axis)[places]
        allowed = self.domain.allows(x)
        # The edge of a region is found by bisection between a point in it and one outside.
        outer = x[~allowed]
        inner = inside[torch.cdist(outer, inside).argmin(1)]
        for _ in range(24 if len(outer) else 0):
            middle = hull.snapped((inner + outer) / 2)
            is_in = self.domain.allows(middle)[:, None]
            inner = torch.where(is_in, middle, inner)
            outer = torch.where(is_in, outer, middle)
        x = torch.cat([x[allowed], inner]).unique(dim=0)
        return x[uniform(seeded_generator(x.device, "pool", seed), len(x)).argsort()]

    def probes(self) -> Tensor:
        """Return the candidates in an order that alternates between the bulk and the edges."""
        count = min(MONITOR, len(self.x) - MONITOR)
        return torch.stack([self.x[:count], self.x[MONITOR : MONITOR + count]], 1).flatten(0, 1)

    def fresh_points(self, count: int, turn: int) -> tuple[Tensor, Tensor]:
        """Return points (count, k) that differ with `turn`, and their weights under the law.

        Half reach farther into unbounded tails, where a rare large error may lie.
        """
        scores = sobol_scores(count, self.law.dimension, self._seed + 2 + turn, self.x.device)
        weights = torch.ones_like(scores[:, 0])
        if self.law.is_unbounded and self.law is self.law.hull:
            width = 1 + 0.8 / self.law.dimension**0.5
            scores[count // 2 :] *= width
            log_ratio = (scores.square() * (1 - width**-2) / 2 - math.log(width)).sum(1)
            weights = 2 * torch.sigmoid(-log_ratio)
        x = self.law.at_scores(scores)
        if len(self.failed):
            weights = weights * (self.distance(x, self.solved) <= self.distance(x, self.failed))
        return x, weights

    def density_at(self, x: Tensor) -> Tensor:
        """Return the weight (B,) in (0, 1] that the measure gives to points."""
        return (self.law.log_density(x) - self._log_cap).clamp(-600, 0).exp()

    def mark(self, x: Tensor, *, solved: bool) -> None:
        distance = self.gaps(self.x, x)
        if self.unused is not None:
            self.unused = self.unused[self.gaps(self.unused, x) > _SAME_POINT]
        if solved:
            is_nearest = distance[:MONITOR] < self._to_solved[:MONITOR]
            self._nearest = torch.where(is_nearest, len(self.solved), self._nearest)
            self.solved = torch.cat([self.solved, x[None]])
            self._to_solved = self._to_solved.minimum(distance)
        else:
            self.failed = torch.cat([self.failed, x[None]])
            self._to_failed = self._to_failed.minimum(distance)

    def failing_region(self) -> FailingRegion | None:
        """Return where solves may fail, if any have."""
        if len(self.failed) == 0:
            return None
        return FailingRegion(self.solved, self.failed, self.metric.units, self.metric.categories)

    def cell_probabilities(self) -> Tensor:
        """Return the probability (N,) of the region that is nearest to each successful solve."""
        weights = self.is_sound[:MONITOR].double()
        cells = sums_by_row(self._nearest, weights, len(self.solved))
        return cells / cells.sum().clamp_min(1)

    def distance(self, x: Tensor, others: Tensor) -> Tensor:
        return nearest_distance(self.metric(x), self.metric(others))

    def gaps(self, x: Tensor, point: Tensor) -> Tensor:
        """Return the distances (B,) from one point."""
        return (self.metric(x) - self.metric(point)).norm(dim=1)

    def is_exhausted(self, pending: Tensor | None = None) -> bool:
        """Tell whether every point of a finite space has been tried, or is `pending`."""
        if self.unused is None or len(self.unused) > (0 if pending is None else len(pending)):
            return False
        return pending is None or bool((self.distance(self.unused, pending) <= _SAME_POINT).all())

    @property
    def is_sound(self) -> Tensor:
        """Which candidates (P,) are nearer to a success than to a failure."""
        return self._to_solved <= self._to_failed

    def is_open(self, pending: Tensor, x: Tensor | None = None) -> Tensor:
        """Tell which candidates, or which points x, may be solved next."""
        if x is None:
            x = self.x
            to_solved = self._to_solved
            to_failed = self._to_failed
        else:
            x = self.law.snapped(x)
            to_solved = self.distance(x, self.solved)
            to_failed = self.distance(x, self.failed)
            to_solved = to_solved * self.domain.allows(x)
        to_pending = self.distance(x, pending)
        is_new = to_solved.minimum(to_failed).minimum(to_pending) > _SAME_POINT
        if self.has_tails and self.reach < math.inf:
            is_new = is_new & (self.depth(x) <= self.reach)
        # The residual does not know of pending solves, and would crowd them together.
        is_new = is_new & (3 * to_pending >= to_solved.nan_to_num(posinf=0.0))
        # Halfway to a failure, every second solve would fail; this margin makes it one in four.
        return is_new & ((3 * to_solved <= to_failed) | (len(self.solved) == 0))
