"""Small probabilities under a standard normal law, by subset and importance sampling.

Subset simulation is from Au and Beck, Estimation of small failure probabilities in high
dimensions by subset simulation (2001).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, normal, sobol_scores

#: Maps normal scores (B, k) to margins (B,). The event is where the margin is positive.
Margin = Callable[[Tensor], Tensor]

# Each level keeps one point in this many, and grows a chain of as many from it.
_CHAIN = 8
_SMALLEST = 1e-14
_CLUSTERS = 24


@dataclass(frozen=True)
class Subset:
    """Points (S, k) of the last level, with their margins, and the probability of that level."""

    scores: Tensor
    margins: Tensor
    level_probability: float
    #: The rough relative standard error of `probability`.
    scatter: float

    @property
    def probability(self) -> float:
        return self.level_probability * float((self.margins > 0).double().mean())


def subset(
    margin: Margin,
    dimension: int,
    count: int,
    generator: torch.Generator,
    down_to: float | None = None,
) -> Subset:
    """Raise the level of the margin in steps, until a fair share of `count` points is positive.

    With `down_to`, stop instead when a fair share lies in the highest tail of that probability.
    """
    scores = normal(generator, count, dimension)
    margins = margin(scores)
    probability = 1.0
    step = 0.6
    levels = 1
    while probability > _SMALLEST and (
        (margins > 0).sum() < count // _CHAIN if down_to is None else probability > _CHAIN * down_to
    ):
        level = margins.topk(count // _CHAIN + 1).values[-1]
        kept = (margins > level).nonzero().flatten()
        if len(kept) == 0:
            break
        probability = probability * len(kept) / count
        levels = levels + 1
        kept = kept[torch.arange(count // _CHAIN, device=kept.device) % len(kept)]
        chains = [(scores[kept], margins[kept])]
        for _ in range(_CHAIN):
            now, values = chains[-1]
            # This move keeps the normal law, in any dimension.
            trial = (1 - step**2) ** 0.5 * now + step * normal(generator, *now.shape)
            outcome = margin(trial)
            moves = outcome > level
            chains.append(
                (torch.where(moves[:, None], trial, now), torch.where(moves, outcome, values))
            )
            step = min(step * math.exp(float(moves.double().mean()) - 0.4), 1.0)
        scores, margins = (torch.cat(part) for part in zip(*chains[1:], strict=True))
    # Points of one chain are alike, which about quadruples the variance of each level.
    return Subset(scores, margins, probability, math.sqrt(4 * _CHAIN * levels / count))


def rare_probability(
    margin: Margin, dimension: int, count: int, generator: torch.Generator
) -> tuple[float, float]:
    """Return the event's probability and its standard error, from some 3 `count` margins."""
    found = subset(margin, dimension, count // 8, generator)
    inside = found.scores[found.margins > 0]
    if len(inside) < _CLUSTERS:
        return found.probability, found.level_probability * (len(inside) + 1) ** 0.5 / len(
            found.scores
        )
    scores, weights = _mixture(inside, count, generator)
    terms = weights * (margin(scores) > 0)
    mean = float(terms.mean())
    error = float(terms.std()) / len(terms) ** 0.5
    if _agrees(mean, error, found.probability, found.scatter):
        return mean, error
    return found.probability, found.probability * found.scatter


def upper_tail(
    value: Margin, dimension: int, count: int, generator: torch.Generator, probability: float
) -> tuple[Tensor, Tensor, float]:
    """Return scores (S, k) that cover the highest values of this probability, and their weights.

    The weights of an event's points add up to its probability, whose relative error comes last.
    """
    found = subset(value, dimension, count // 8, generator, down_to=2 * probability)
    each = found.level_probability / len(found.scores)
    order = found.margins.argsort(descending=True)
    if (size := round(2 * probability / each)) >= _CLUSTERS:
        scores, weights = _mixture(found.scores[order[:size]], count, generator)
        terms = weights * (value(scores) >= found.margins[order[size // 2]])
        mean = float(terms.mean())
        error = float(terms.std()) / len(terms) ** 0.5
        if _agrees(mean, error, probability, found.scatter):
            return scores, weights / len(weights), error / mean
    return found.scores, torch.full_like(found.margins, each), found.scatter


def _agrees(mean: float, error: float, expected: float, scatter: float) -> bool:
    """Where the event is no union of nearly flat regions, as in many inputs, weights degenerate."""
    return error < scatter * mean and abs(mean / expected - 1) < 4 * scatter


def _clusters(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the centres (count, k) that Lloyd's method finds, and their shares of the points."""
    # Each start is the farthest from the others, so that every separate region gets a cluster.
    centres = points[:1]
    for _ in range(count - 1):
        centres = torch.cat([centres, points[torch.cdist(points, centres).amin(1).argmax(), None]])
    for _ in range(6):
        members = identity(count, points)[torch.cdist(points, centres).argmin(1)]
        centres = members.T @ points / members.sum(0).clamp_min(1)[:, None]
    return centres, members.mean(0) + 0.3 / count


def _mixture(inside: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draw from unit normals around the clusters of points in the event, and return the weights."""
    # Few clusters suit one flat region in many inputs, and many suit curved or separate ones.
    found = [_clusters(inside, size) for size in (1, 4, _CLUSTERS)]
    centres, shares = (torch.cat(part) for part in zip(*found, strict=True))
    sizes = (count * shares / shares.sum()).ceil().long()
    scores = sobol_scores(
        int(sizes.sum()), inside.shape[1], generator.initial_seed(), inside.device
    )
    scores = scores + centres.repeat_interleave(sizes, 0)
    logs = scores @ centres.T - centres.square().sum(1) / 2 + (sizes.double() / sizes.sum()).log()
    return scores, (-logs.logsumexp(1)).exp()
