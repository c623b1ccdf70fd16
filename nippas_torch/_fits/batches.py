"""Places many cheap solves at once, with no fit in between."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import seeded_generator, uniform
from nippas_torch._fits.candidates import MONITOR, Pool
from nippas_torch._processes.process import Process, first_parameters

Covariance = Callable[[Tensor], tuple[Tensor, Tensor | float]]

# More points resolve the mean variance better, and each solve then takes longer to place.
_TARGETS = 512
_OUTER = 384


def prior_covariance(pool: Pool, x: Tensor) -> tuple[Tensor, float]:
    """Return what the solves leave of the covariance of a process that is not tuned."""
    process = Process.given(first_parameters(pool.law.dimension), pool.metric, pool.solved)
    return process.covariance(x), process.noise


def batch(pool: Pool, covariance: Covariance, count: int) -> Tensor:
    """Return up to `count` points, each of which removes the most variance after those before."""
    turn = len(pool.solved) + len(pool.failed)
    x, weights = pool.fresh_points(_TARGETS + count, turn)
    outer = pool.x[MONITOR:] if pool.unused is None else pool.unused
    order = uniform(seeded_generator(x.device, "batch", turn), len(outer)).argsort()
    x = torch.cat([x, outer[order[: _OUTER + count]]])
    is_open = pool.is_open(x[:0], x)
    (matrix, noise) = covariance(x)
    rows = []
    for _ in range(min(count, len(x))):
        variances = matrix.diag().clamp_min(0) + noise**2
        gains = weights @ matrix[: len(weights)].square() / variances
        row = torch.where(is_open, gains.nan_to_num(0.0), -1.0).argmax()
        if not is_open[row]:
            break
        column = matrix[row] / variances[row].sqrt()
        matrix.addr_(column, column, alpha=-1)
        is_open &= (x != x[row]).any(1)
        rows.append(int(row))
    return x[rows]
