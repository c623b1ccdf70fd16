"""Chooses a solve among points that are all equally relevant to a goal."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import nearest_distance
from nippas_torch._fits.base import Criterion
from nippas_torch._fits.candidates import Pool


def ranked_choice(
    pool: Pool, x: Tensor, errors: Tensor, pending: Tensor, rank: float = 0.8
) -> Criterion:
    """Return the open point of x (S, k) whose error has this rank among the others.

    The very largest error lies so far out that a solve there teaches less about the rest.
    """
    is_open = pool.is_open(pending[:0], x)
    if len(pending):
        # A pending solve will remove the error around it, as far as an earlier one does.
        units = x.std(0).nan_to_num().clamp_min(1e-12)
        gaps, before = (nearest_distance(x / units, y / units) for y in (pending, pool.solved))
        errors = errors * (gaps / before).clamp_max(1).square()
        is_open = is_open & (gaps > 1e-3)
    rows = is_open.nonzero().flatten()
    if len(rows) == 0:
        return Criterion(x[:1], lambda _: -torch.ones_like(errors[:1]), 0.0)
    row = rows[errors[rows].argsort(stable=True)[int(rank * (len(rows) - 1)), None]]
    return Criterion(x[row], lambda _: torch.ones_like(errors[:1]), 0.0)
