"""Tests for a rough output, by the likelihood of the solves under rough and smooth kernels."""

import math

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.powers import Powers
from nippas_torch._processes.kernel import squared_distances
from nippas_torch._processes.process import first_parameters, tuned
from nippas_torch._solver.records import Role

# The rough kernels must be likelier by the exponential of this. Less would name more rough outputs,
# and some smooth ones that the solves have not resolved yet.
_LOG_BAYES_FACTOR = 5.0
_FEWEST_SOLVES = 20
_MOST_SOLVES = 200
_STRETCHES = tuple(2 ** (step / 2) for step in range(-6, 11))
_NUGGETS = (1e-12, 1e-8)


def is_rough(training: TrainingData) -> bool:
    """Tell whether the solves show kinks, jumps or narrow peaks. Noise must be ruled out first."""
    return len(training) >= _FEWEST_SOLVES and log_bayes_factor(training) > _LOG_BAYES_FACTOR


def log_bayes_factor(training: TrainingData) -> float:
    """Compare Matern kernels of order 1/2 and 3/2 with the Gaussian one, each at its best."""
    rows = [n for n, record in enumerate(training.records) if record.role is not Role.REPEAT]
    rows = rows[:_MOST_SOLVES]
    metric = training.pool.metric
    losses = []
    for _, balanced, jacobian in Powers(training, (1.0, 0.0)).each_scale():
        x = training.x[rows]
        data = balanced[rows]
        if not data.any():
            return -math.inf
        lengths = x.new_tensor(tuned(first_parameters(x.shape[1]), metric, x, data)[0][:-2]).exp()
        own = _losses(metric(x), metric.by_column(lengths), data - data.mean(0))
        losses.append(own - jacobian * len(rows))
    smooth, *rough = torch.stack(losses).amin(0).tolist()
    return smooth - min(rough)


def _losses(u: Tensor, lengths: Tensor, data: Tensor) -> Tensor:
    """Return the least negative log likelihood (3,) of each kernel, the Gaussian one first."""
    distances = squared_distances(u / lengths, u / lengths).sqrt().fill_diagonal_(0)
    r = distances / u.new_tensor(_STRETCHES)[:, None, None]
    kernels = torch.stack([(-r.square()).exp(), (1 + r) * (-r).exp(), (-r).exp()])
    # A trend is no evidence for either.
    kernels = kernels + 1 + u @ u.T / u.shape[1] / 10
    nuggets = u.new_tensor(_NUGGETS)[:, None, None] * identity(len(u), u)
    lower, failed = torch.linalg.cholesky_ex(kernels[:, :, None] + nuggets)
    energy = torch.linalg.solve_triangular(lower, data, upper=False).square().sum((-2, -1))
    losses = len(u) / 2 * energy.log() + lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return (
        torch.where(failed > 0, math.inf, losses).nan_to_num(math.inf, math.inf).flatten(1).amin(1)
    )
