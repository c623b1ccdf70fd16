"""The probability that outputs exceed a limit, with bounds."""

from typing import Any

import torch
from scipy import stats
from torch import Tensor

from nippas_torch._base.tensors import seeded_generator
from nippas_torch._statistics.quantity import Quantity
from nippas_torch._statistics.rare import rare_probability
from nippas_torch._statistics.tails import Tail, has_law, has_tails

#: The bounds move the outputs by this many times their likely error.
MARGIN = 2.5
# With fewer samples on one side than these, sampling aims at that side.
_FEWEST_HITS = 1000


def exceedance(quantity: Quantity, limit: Tensor) -> Tensor:
    """Return the probability, its lower bound and its upper bound, shape (3, q)."""
    x = quantity.integrator.points
    limit = limit.expand(quantity.count)
    hits = limit.new_zeros(3, quantity.count)
    # The samples where the solver may fail: all, those that surely exceed, and those that may.
    on_failure = torch.zeros_like(hits)
    reach = 300 * quantity.error_sizes[1] if quantity.work or has_tails(quantity) else torch.inf
    step = max(1, 2**21 // len(quantity.offset))
    for part, core in zip(x.split(step), quantity.integrator.samples.split(step), strict=True):
        excess = quantity.layout.ordered(quantity.offset + quantity.lifted(core)) - limit
        # The error is as slow as the model or slower, and matters only near the limit.
        is_near = (excess.abs() <= reach).any(1)
        margin = torch.zeros_like(excess)
        if is_near.any():
            margin[is_near] = MARGIN * quantity.layout.moduli(quantity.error(part[is_near]))
        exceeds = torch.stack([excess > bound for bound in (0, margin, -margin)])
        hits += exceeds.sum(1)
        if quantity.failing is not None:
            may_fail = quantity.failing(part) > 0
            on_failure[0] += may_fail.sum()
            on_failure[1:] += exceeds[1:, may_fail].sum(1)
    sure = hits[1].cpu().numpy()
    possible = hits[2].cpu().numpy()
    lower = hits.new_tensor(stats.beta.ppf(0.025, sure, len(x) - sure + 1)).nan_to_num(0.0)
    upper = hits.new_tensor(stats.beta.ppf(0.975, possible + 1, len(x) - possible)).nan_to_num(1.0)
    found = torch.stack([hits[0] / len(x), lower, upper])
    if has_tails(quantity):
        is_rare = (hits[0].minimum(len(x) - hits[0]) < _FEWEST_HITS) & limit.isfinite()
        for output in is_rare.nonzero().flatten().tolist():
            side = 1 if hits[0, output] < _FEWEST_HITS else -1
            counts = hits[:, output] if side > 0 else len(x) - hits[[0, 2, 1], output]
            known = found[:, output] if side > 0 else 1 - found[[0, 2, 1], output]
            rare = _refined(quantity, limit, output, side, known, counts)
            found[:, output] = rare if side > 0 else 1 - rare[[0, 2, 1]]
    if quantity.failing is not None:
        found = _with_failures(quantity, limit, found, on_failure, len(x))
    if quantity.law_error:
        scores = torch.special.ndtri(found[1:]).clamp(-30, 30)
        moves = min(quantity.law_error, 1e3) * (1 + scores.abs()) * scores.new_tensor([[-1], [1]])
        found[1:] = torch.special.ndtr(scores + moves)
    return found


def _with_failures(
    quantity: Quantity, limit: Tensor, found: Tensor, on_failure: Tensor, count: int
) -> Tensor:
    """Widen the bounds (3, q), since the output may lie on either side where the solver fails."""
    inside, sure, possible = on_failure.cpu().numpy()
    whole = _failing_probability(quantity, int(inside[0]), count)

    def at_most(hits: Any) -> Tensor:
        share = stats.beta.ppf(0.975, hits + 1, count - hits)
        return found.new_tensor(share).nan_to_num(1.0).clamp_max(whole) * limit.isfinite()

    lower = (found[1] - at_most(sure)).clamp_min(0)
    upper = (found[2] + at_most(inside - possible)).clamp_max(1)
    return torch.stack([found[0], lower, upper])


def _failing_probability(quantity: Quantity, hits: int, count: int) -> float:
    """Bound the probability of the failing region, in which `hits` of `count` samples lie."""
    bound = float(stats.beta.ppf(0.975, hits + 1, count - hits)) if hits < count else 1.0
    if hits >= _FEWEST_HITS or not has_law(quantity):
        return bound
    tail = Tail(quantity, 0, 1)
    generator = seeded_generator(tail.device, "failing")
    mean, error = rare_probability(tail.failing_depths, tail.dimension, tail.count, generator)
    return min(bound, max((mean + 3 * error) / tail.share, hits / count))


def _refined(
    quantity: Quantity, limit: Tensor, output: int, side: int, known: Tensor, counts: Tensor
) -> Tensor:
    """Replace those of the probability and its bounds (3,) that rest on few `counts`."""
    tail = Tail(quantity, output, side)

    def probability(shift: float) -> tuple[float, float]:
        mean, error = rare_probability(
            lambda scores: tail.values(scores, shift) - side * limit[output],
            tail.dimension,
            tail.count,
            seeded_generator(tail.device, "rare"),
        )
        return mean / tail.share, error / tail.share

    middle, lower, upper = known.tolist()
    if counts[2] < _FEWEST_HITS:
        mean, error = probability(MARGIN)
        upper = min(upper, mean + 3 * error) if counts[2] == 0 else mean + 3 * error
        if mean == 0:
            return known.new_tensor([middle, 0, upper]) if counts[2] == 0 else known
    middle = probability(0)[0] or middle
    mean, error = probability(-MARGIN) if middle else (0, 0)
    return known.new_tensor([middle, min(max(mean - 3 * error, 0), middle), max(upper, middle)])
