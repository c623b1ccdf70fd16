"""A Gaussian process with a Matern 5/2 kernel, and its tuning by marginal likelihood."""

import math
import random
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from nippas_torch._base.metric import Metric
from nippas_torch._base.tensors import identity, on_host, pad
from nippas_torch._processes.kernel import Kernel, KernelDeviation, KernelSum, squared_distances

# Less noise than this would make the covariance singular in float64.
_LEAST_LOG_NOISE = -12.0
_MOST_TUNING_ROWS = 400
# A process on so many rows takes about 400 MB while it is made.
_MOST_ROWS = 2500
# Each solve's roughness is at least this share of the mean, so that no part is left alone for good.
_LEAST_ROUGHNESS = 0.1


def first_parameters(dimension: int) -> list[float]:
    """Return the prior's mean: each input's log length, the log slope and the log noise."""
    return [math.log(2 * math.sqrt(dimension))] * dimension + [-2.0, -9.0]


@dataclass(frozen=True)
class Process:
    """A kernel conditioned on points (N, k), whose inverse covariance is root^T root."""

    kernel: Kernel
    noise: float
    points: Tensor
    root: Tensor

    @classmethod
    def given(cls, parameters: list[float], metric: Metric, points: Tensor) -> "Process":
        values = points.new_tensor(parameters).exp()
        kernel = Kernel.of(metric, values[:-2], values[-2])
        noise = float(values[-1])
        unit = identity(len(points), points)
        covariance = kernel(points, points)
        while (factors := torch.linalg.cholesky_ex(covariance + noise**2 * unit)).info:
            noise *= 10
        return cls(
            kernel, noise, points, torch.linalg.solve_triangular(factors.L, unit, upper=False)
        )

    def whitened(self, x: Tensor) -> Tensor:
        return self.kernel(x, self.points) @ self.root.T

    def covariance(self, x: Tensor) -> Tensor:
        known = self.whitened(x)
        return torch.addmm(self.kernel(x, x), known, known.T, alpha=-1)

    def with_point(self, x: Tensor) -> "Process":
        (known,) = self.whitened(x[None])
        count = len(self.points)
        variance = (self.kernel.variance(x[None]) - known @ known).clamp_min(0) + self.noise**2
        root = pad(self.root, count + 1, count + 1)
        root[count] = torch.cat([-known @ self.root, known.new_ones(1)]) / variance.sqrt()
        return replace(self, points=torch.cat([self.points, x[None]]), root=root)

    def mean(self, data: Tensor) -> KernelSum:
        centre = data.median(0).values
        weights = self.root.T @ (self.root @ (data - centre))
        return KernelSum(self.kernel, self.points, weights, centre)

    def left_out(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """Return the norm (N,) of each row's error if it is left out, and its deviation there."""
        deviation = 1 / self.root.norm(dim=0)
        return self.mean(data).weights.norm(dim=1) * deviation**2, deviation

    def deviation(self, data: Tensor) -> KernelDeviation:
        """Return the predictive deviation, scaled by the nearby leave-one-out errors."""
        errors, deviation = self.left_out(data)
        roughness = errors / deviation
        roughness = roughness.hypot(_LEAST_ROUGHNESS * roughness.mean() + 1e-16)
        scaled = self.kernel.scaled(self.points)
        reach = squared_distances(scaled, scaled).fill_diagonal_(1e3).amin(1) + 1e-12
        return KernelDeviation(self.kernel, self.points, self.root, roughness, reach, self.noise)


def loss_and_gradient(
    parameters: Tensor, metric: Metric, u: Tensor, data: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the negative log posterior, with the amplitude profiled out, at scaled points u."""
    count = len(u)
    dimension = len(metric.units)
    scaled = u / metric.by_column(parameters[:-2].exp())
    (slope, noise) = (2 * parameters[-2:]).exp()
    r = (5 * squared_distances(scaled, scaled)).sqrt()
    decay = (-r).exp()
    linear = slope * u @ u.T
    covariance = (1 + r * (1 + r / 3)) * decay + 1 + linear + noise * identity(count, u)
    lower, failed = torch.linalg.cholesky_ex(covariance)
    # Masked, not tested: a test would wait for the device.
    lower = torch.where(failed > 0, identity(count, u), lower)
    inverse = torch.cholesky_inverse(lower)
    weights = inverse @ data
    energy = (weights * data).sum()
    pull = inverse - count / energy * weights @ weights.T
    along = pull * (5 / 3) * (1 + r) * decay
    lengths = along.sum(1) @ scaled.square() - (scaled * (along @ scaled)).sum(0)
    others = torch.stack([(pull * linear).sum(), noise * pull.trace()])
    # The lengths share a wide prior, and each has a narrower one around their mean.
    offset = parameters - u.new_tensor(first_parameters(dimension))
    shared = offset[:-2].mean()
    restoring = torch.cat([(offset[:-2] - shared) / 1.5 + shared / 2 / dimension, offset[-2:] / 9])
    loss = count / 2 * energy.log() + lower.diag().log().sum() + offset @ restoring / 2
    gradient = torch.cat([metric.by_axis(lengths), others]) + restoring
    return torch.where(failed > 0, 1e10, loss), torch.where(failed > 0, 0.0, gradient)


def tuned(
    start: list[float], metric: Metric, points: Tensor, data: Tensor
) -> tuple[list[float], float]:
    """Return the likeliest parameters near `start` or the prior's mean, and their loss a row."""
    step = math.ceil(len(points) / _MOST_TUNING_ROWS)
    u = metric(points[::step])
    data = (data - data.median(0).values)[::step]
    if not data.any():
        return start, -math.inf

    def assess(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = on_host(*loss_and_gradient(u.new_tensor(parameters), metric, u, data))
        return float(loss), gradient.numpy()

    bounds = [(-3.0, 6.0)] * points.shape[1] + [(-8.0, 1.0), (_LEAST_LOG_NOISE, 1.0)]
    # Far below the true noise, the noise level has no gradient.
    starts = (start, first_parameters(points.shape[1]), [*start[:-1], -4.0])
    first = min(map(np.array, starts), key=lambda one: assess(one)[0])
    options = {"maxfun": 30, "ftol": 1e-4}
    found = optimize.minimize(assess, first, jac=True, bounds=bounds, options=options)
    # Rounded, so that round-off in the data does not steer the search.
    return (np.round(found.x * 64) / 64).tolist(), float(found.fun) / len(u)


def fitted_process(metric: Metric, points: Tensor, data: Tensor, rows: Tensor | slice) -> Process:
    """Return a process on all the points, which is tuned on these `rows` of them."""
    parameters = tuned(first_parameters(points.shape[1]), metric, points[rows], data[rows])[0]
    return Process.given(parameters, metric, points)


def blocks_of(count: int) -> list[list[int]]:
    """Deal so many rows into random blocks, of which a process can hold each."""
    rows = list(range(count))
    blocks = math.ceil(count / _MOST_ROWS)
    random.Random(0).shuffle(rows)
    return [sorted(rows[start::blocks]) for start in range(blocks)]
