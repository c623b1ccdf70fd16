"""The probability that outputs exceed a limit, with bounds."""

import torch
from scipy import stats
from torch import Tensor

from nippas_torch._base.tensors import seeded_generator
from nippas_torch._statistics.quantity import Quantity
from nippas_torch._statistics.rare import rare_probability
from nippas_torch._statistics.tails import Tail, has_tails

#: The bounds move the outputs by this many times their likely error.
MARGIN = 2.5
# With fewer samples on one side than these, sampling aims at that side.
_FEWEST_HITS = 1000


def exceedance(quantity: Quantity, limit: Tensor) -> Tensor:
    """Return the probability, its lower bound and its upper bound, shape (3, q)."""
    x, limit = quantity.integrator.points(), limit.expand(quantity.count)
    hits = limit.new_zeros(3, quantity.count)
    reach = 300 * quantity.error_sizes[1] if quantity.work else torch.inf
    step = max(1, 2**21 // len(quantity.offset))
    for part, core in zip(x.split(step), quantity.integrator.samples.split(step), strict=True):
        excess = quantity.ordered(quantity.offset + quantity.lifted(core)) - limit
        # A reduced model's error is as slow as the model, and matters only near the limit.
        is_near = (excess.abs() <= reach).any(1)
        margin = torch.zeros_like(excess)
        if is_near.any():
            margin[is_near] = MARGIN * quantity.moduli(quantity.error(part[is_near]))
        hits += torch.stack([(excess > bound).sum(0) for bound in (0, margin, -margin)])
    sure, possible = hits[1].cpu().numpy(), hits[2].cpu().numpy()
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
    if quantity.law_error:
        scores = torch.special.ndtri(found[1:]).clamp(-30, 30)
        moves = min(quantity.law_error, 1e3) * (1 + scores.abs()) * scores.new_tensor([[-1], [1]])
        found[1:] = torch.special.ndtr(scores + moves)
    return found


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
