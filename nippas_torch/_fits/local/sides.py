"""Sorts solves into the two sides of a jump, and finds the boundary between them."""

import math

import torch
from torch import Tensor

from nippas_torch._base.metric import Metric
from nippas_torch._base.tensors import identity
from nippas_torch._processes.kernel import Kernel, KernelDeviation, KernelSum, squared_distances

_SWEEPS = 24
_DAMPING = 0.6
# The boundary function is of order one, and a solve's side is certain beyond this distance.
_SHARPNESS = 3e-4


def _kernel(metric: Metric, length: float) -> Kernel:
    root = len(metric.units) ** 0.5
    return Kernel.of(metric, length * root, 0.5 / root)


def steepest_pairs(x: Tensor, data: Tensor, metric: Metric, count: int) -> list[tuple[int, int]]:
    """Return the pairs of solves that are most likely to lie across a jump."""
    distances = squared_distances(metric(x), metric(x)).sqrt() + 1e-3
    steepness = (squared_distances(data, data) / distances).triu(1)
    return [divmod(place, len(x)) for place in steepness.flatten().topk(count).indices.tolist()]


def grown_sides(x: Tensor, data: Tensor, metric: Metric, pair: tuple[int, int]) -> Tensor:
    """Return which solves (N,) lie on the side of pair[1] rather than that of pair[0].

    The model is a smooth function plus, on one side, a smooth jump. Starting from the pair, the
    solve whose side is clearest joins next, and the model is conditioned on it.
    """
    count = len(x)
    (first, second) = pair
    jump = data[second] - data[first]
    values = (data - data[first]) @ jump / (jump @ jump)
    smooth = _kernel(metric, 2.0)(x, x)
    # Entry i is solve i on the first side, and entry N + i the same solve on the second.
    covariance = (4 * values.var() * smooth).repeat(2, 2)
    covariance[count:, count:] += smooth / 4
    mean = torch.cat([torch.zeros_like(values), torch.ones_like(values)])
    sides = torch.zeros(count, dtype=torch.bool, device=x.device)
    is_open = ~sides
    values = values.repeat(2)
    for step in range(count):
        variances = covariance.diag().clamp_min(0) + 1e-5
        # Student's t, because the model's smoothness is only a guess.
        odds = -(5 * ((values - mean).square() / variances / 4).log1p() + variances.log()) / 2
        margins = odds[count:] - odds[:count]
        solve = pair[step] if step < 2 else int(torch.where(is_open, margins.abs(), -1).argmax())
        is_second = step == 1 or (step > 1 and bool(margins[solve] > 0))
        sides[solve] = is_second
        is_open[solve] = False
        entry = solve + count * is_second
        gain = covariance[entry] / variances[entry]
        mean = mean + gain * (values[entry] - mean[entry])
        covariance = covariance.addr(gain, covariance[entry], alpha=-1)
    return sides


def boundary(
    x: Tensor, sides: Tensor, metric: Metric, length: float
) -> tuple[KernelSum, KernelDeviation, float]:
    """Return a function that is positive on one side, its deviation, and its log score.

    This is Gaussian process classification by expectation propagation, as in Rasmussen and
    Williams, Gaussian Processes for Machine Learning (2006), with all sites updated at once.
    """
    kernel = _kernel(metric, length)
    signs = 2 * sides.double() - 1
    unit = identity(len(x), x)
    covariance = kernel(x, x)
    precisions = torch.full_like(signs, 1e-3)
    shifts = 1e-3 * signs
    for _ in range(_SWEEPS):
        scales = precisions.sqrt()
        lower = torch.linalg.cholesky_ex(unit + scales[:, None] * covariance * scales).L
        root = torch.linalg.solve_triangular(lower, scales.diag(), upper=False)
        weights = root.T @ (root @ (shifts / precisions))
        diagonal = root.square().sum(0)
        # What the other solves say of each one.
        variances = (1 / diagonal - 1 / precisions).clamp_min(1e-12)
        means = shifts / precisions - weights / diagonal
        widths = (variances + _SHARPNESS**2).sqrt()
        margins = signs * means / widths
        scores = torch.special.log_ndtr(margins)
        hazards = (-margins.square() / 2 - math.log(2 * math.pi) / 2 - scores).exp()
        shrink = (variances / widths**2 * hazards * (margins + hazards)).clamp(0, 1 - 1e-9)
        wanted = (shrink / (1 - shrink) / variances).clamp(1e-4, _SHARPNESS**-2)
        pull = wanted * means + signs * hazards / widths / (1 - shrink)
        precisions = precisions.lerp(wanted, _DAMPING)
        shifts = shifts.lerp(pull, _DAMPING)
    ones = torch.ones_like(signs)
    return (
        KernelSum(kernel, x, weights[:, None], x.new_zeros(1)),
        KernelDeviation(kernel, x, root, ones, ones, _SHARPNESS),
        float(scores.sum().nan_to_num(-math.inf)),
    )
