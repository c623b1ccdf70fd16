"""The collocation points of each round."""

from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import float64_device, seeded_generator, uniform
from nippas_torch.trainers._objective import EDGE_SHARE, Batch, Objective

# Preparing points costs more than a step does, so several rounds choose from one pool of them.
_POOL_FACTOR, _POOL_ROUNDS = 4, 3
# Weights undo this much of the uneven choice. The rest keeps the network's mind on its fronts.
_UNDONE = 0.7


class Draws:
    def __init__(self, objective: Objective, seed: int) -> None:
        self._objective, self._seed = objective, seed
        self._pool: Batch | None = None
        self._rounds = 0

    def __call__(self, count: int, parts: int, guide: torch.nn.Module | None) -> list[Batch]:
        """Return `parts` batches of `count` points. With a `guide`, more lie where it is rough."""
        self._rounds += 1
        size = count * parts * (1 if guide is None else _POOL_FACTOR)
        is_stale = guide is None or self._rounds % _POOL_ROUNDS == 0
        if self._pool is None or is_stale or len(self._pool) != size:
            self._pool = self._objective.batch(size, self._seed + 3 * self._rounds)
        pool, device = self._pool, self._objective.z.device
        generator = seeded_generator(float64_device(device), "rows", self._seed, self._rounds)
        odds = None if guide is None else self._odds(pool, guide)
        batches = []
        for part in range(parts):
            picks = []
            for place, sides in zip(self._objective.places, pool.rows, strict=True):
                there, wanted = sides[0].stop - sides[0].start, max(16, count // EDGE_SHARE)
                start = (part + self._rounds * (guide is not None)) * wanted
                own = torch.arange(there if place.is_listed else wanted, device=device)
                picks.append(own if place.is_listed else (own + start) % there)
            if odds is None:
                batches.append(pool.part(slice(part * count, (part + 1) * count), picks))
                continue
            # Evenly spaced draws along the pool's cumulative odds take each point at most once.
            chances = _chances(odds, count)
            marks = torch.arange(count, device=odds.device) + uniform(generator, 1)
            order = pool.interior.points[:, 0].argsort().to(odds.device)
            rows = order[torch.searchsorted(chances[order].cumsum(0), marks).clamp_max(size - 1)]
            weights = chances[rows] ** -_UNDONE
            weights = (weights / weights.mean()).to(pool.source)
            batches.append(replace(pool.part(rows.to(device), picks), weights=weights))
        return batches

    @torch.no_grad()
    def _odds(self, pool: Batch, network: torch.nn.Module) -> Tensor:
        """Return the sum of one, the residual and the root of the curvature, each of mean one."""
        objective = self._objective
        fields = pool.interior.constrained(pool.interior.raw(network))
        scales = fields.new_tensor(objective.scales[: objective.shape[1]])
        residual = (objective.equations(pool, fields) / scales[:, None]).norm(dim=0)
        highest = fields[
            [len(one) == len(objective.channels[-1]) for one in objective.channels]
        ].abs()
        curvature = (highest / highest.mean(1, keepdim=True)).nan_to_num().sum((0, 2)).sqrt()
        shares = [(part / part.mean()).nan_to_num(1.0) for part in (residual, curvature)]
        return 1 + torch.stack(shares).sum(0).to(float64_device(residual.device)).double()


def _chances(odds: Tensor, count: int) -> Tensor:
    """Return chances of at most one that add up to `count`, in proportion to the odds."""
    chances = odds * count / odds.sum()
    for _ in range(3):
        chances = chances.clamp_max(1)
        chances = chances * count / chances.sum()
    return chances
