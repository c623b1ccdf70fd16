"""Quantiles, and how far sampling and the surrogate's error may move them."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, seeded_generator
from nippas_torch._statistics.integrator import REPLICATES
from nippas_torch._statistics.quantity import Quantity
from nippas_torch._statistics.rare import upper_tail
from nippas_torch._statistics.tails import Tail, has_tails

# A tail below this probability that holds fewer samples than these is sampled on its own. More
# would give more digits, at three times the cost of all other statistics for each level and output.
_FAR = 0.01
_FEWEST_HITS = 250
# Beyond the quantiles of this normal score, a margin grows in proportion to the score.
_CENTRAL_SCORE = 1.25
#: With fewer samples than these beyond it, nothing is known of a quantile's error.
FEWEST_BEYOND = 5


class Quantiles:
    """The `values` (P, q) at `levels` (P,), and their `sampling_margins`."""

    def __init__(self, quantity: Quantity, levels: Tensor) -> None:
        self._quantity = quantity
        self._levels = levels
        pieces = [_from_samples(samples, levels) for samples in quantity.sample_columns()]
        self.values, self.sampling_margins = (torch.cat(p, 1) for p in zip(*pieces, strict=True))
        self._far: dict[tuple[int, int], tuple[Tail, Tensor, Tensor, Tensor, float]] = {}
        self.is_rough = False
        for row, level in enumerate(levels.tolist()):
            beyond = min(level, 1 - level)
            hits = beyond * len(quantity.integrator.samples)
            if 0 < beyond < _FAR and hits < _FEWEST_HITS and has_tails(quantity):
                for output in range(quantity.count):
                    self._resolve(row, output, 1 if level > 0.5 else -1, beyond)
            elif hits < FEWEST_BEYOND:
                self.is_rough = True
                self.sampling_margins[row] = math.inf

    @classmethod
    def of(cls, quantity: Quantity, levels: Tensor) -> "Quantiles":
        """The values and the margins are asked for one after the other, so the last are kept."""
        if quantity.quantiles is None or quantity.quantiles[0] != levels.tolist():
            quantity.quantiles = (levels.tolist(), cls(quantity, levels))
        return quantity.quantiles[1]

    def _resolve(self, row: int, output: int, side: int, beyond: float) -> None:
        tail = Tail(self._quantity, output, side)
        generator = seeded_generator(tail.device, "rare")
        probability = beyond * tail.share
        scores, weights, scatter = upper_tail(
            tail.values, tail.dimension, max(2**10, tail.count // 4), generator, probability
        )
        factors = weights.new_tensor([0, 2 * scatter, -2 * scatter]).exp()
        values = tail.values(scores)
        found = _exceeded(values, weights, probability * factors)
        self.values[row, output] = side * found[0]
        self.sampling_margins[row, output] = (found - found[0]).abs().max()
        self._far[row, output] = (tail, scores, values, weights, probability)

    @cached_property
    def error_margins(self) -> Tensor:
        """How far the quantiles (P, q) move when all outputs move by their error."""
        quantity = self._quantity
        count = max(256, min(quantity.points(1, 2**13), 2**24 // len(quantity.offset)))
        x = quantity.domain.spread_evenly(count, 1)
        layout = quantity.layout
        values = in_chunks(lambda part: layout.ordered(quantity.outputs(part)), layout.length, x)
        errors = in_chunks(lambda part: layout.moduli(quantity.error(part)), layout.length, x)

        def margins_of(values: Tensor, errors: Tensor) -> Tensor:
            levels = self._levels[:, None].expand(-1, len(values))
            moved = [_at(_sorted((values + sign * errors).T), levels) for sign in (-1, 0, 1)]
            return torch.stack(moved).diff(dim=0).amax(0).T

        margins = in_chunks(margins_of, len(x), values.T, errors.T).T
        for place, (tail, scores, values, weights, probability) in self._far.items():
            level = weights.new_tensor([probability])
            errors = tail.values(scores, 1.0) - values
            moved = [
                _exceeded(values + sign * errors.nan_to_num(), weights, level)
                for sign in (-1, 0, 1)
            ]
            margins[place] = torch.cat(moved).diff().max()
        # The most extreme outputs are those whose errors are largest, and point outwards.
        scores = torch.special.ndtri(self._levels.clamp(1e-9, 1 - 1e-9)).abs()
        return margins * (scores / _CENTRAL_SCORE).clamp_min(1)[:, None]


def _sorted(samples: Tensor) -> Tensor:
    rows = samples.T.contiguous()
    # NumPy sorts without the places, and ten times as fast.
    return (torch.from_numpy(np.sort(rows.numpy())) if rows.is_cpu else rows.sort(1).values).T


def _at(ordered: Tensor, levels: Tensor) -> Tensor:
    """Return the quantiles (P, c) of sorted samples (S, c), at each column's own levels (P, c)."""
    position = (levels * len(ordered) - 0.5).clamp(0, len(ordered) - 1)
    below = position.long()
    above = (below + 1).clamp_max(len(ordered) - 1)
    return ordered.gather(0, below).lerp(ordered.gather(0, above), position - below)


def _from_samples(samples: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Return quantiles (P, c), and how far two standard errors of their levels move them."""
    ordered = _sorted(samples)
    levels = levels[:, None].expand(-1, samples.shape[1])
    values = _at(ordered, levels)
    slack = torch.empty_like(levels)
    replicates = samples.tensor_split(min(REPLICATES, len(samples)))
    for row, value in enumerate(values):
        shares = torch.stack([(part < value).double().mean(0) for part in replicates])
        slack[row] = 2 * shares.std(0) / len(shares) ** 0.5 + 2 / len(samples)
    below, above = (_at(ordered, levels + sign * slack) for sign in (-1, 1))
    return values, (above - values).maximum(values - below)


def _exceeded(values: Tensor, weights: Tensor, probabilities: Tensor) -> Tensor:
    """Return the values that weighted samples exceed with these probabilities."""
    values, order = values.sort(descending=True)
    rows = torch.searchsorted(weights[order].cumsum(0), probabilities)
    return values[rows.clamp_max(int(values.isfinite().sum()) - 1)]
