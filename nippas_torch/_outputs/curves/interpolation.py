"""Interpolation between steps. Outside them, a curve holds its value."""

import torch
from torch import Tensor

# A step this much shorter than those beside it is a jump.
_JUMP = 1e-4


def cells(x: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """Return the step of x (S,) that each of `at` follows, and its share of the way to the next."""
    left = (torch.searchsorted(x, at.detach().contiguous(), right=True) - 1).clamp(0, len(x) - 2)
    return left, ((at - x[left]) / x.diff().clamp_min(1e-30)[left]).clamp(0, 1)


def linear(x: Tensor, y: Tensor, at: Tensor) -> Tensor:
    """Return y (B, S) at the same places (m,) for all rows, or at (B, m)."""
    left, share = cells(x, at)
    left = left.expand(y.shape[0], -1)
    return y.gather(1, left).lerp(y[:, 1:].gather(1, left), share)


def slopes_of(x: Tensor, y: Tensor) -> Tensor:
    """Return nearly a spline's slopes for y (..., S), limited so that no front overshoots.

    Each depends on two steps to either side.
    """
    steps = x.diff().clamp_min(1e-300)
    secants = y.diff() / steps
    if len(x) == 2:
        return secants.expand_as(y)
    before = secants[..., :-1]
    after = secants[..., 1:]
    share = steps[:-1] / (steps[:-1] + steps[1:])
    limit = 3 * before.abs().minimum(after.abs())

    def whole(inner: Tensor) -> Tensor:
        # Beside a jump, each side has the slope of its own step.
        inner = torch.where(share < _JUMP, after, torch.where(share > 1 - _JUMP, before, inner))
        inner = inner.clamp(-limit, limit) * ((inner * before >= 0) | (inner * after >= 0))
        own = secants[..., [0, -1]]
        ends = 2 * own - inner[..., [0, -1]]
        ends = own.sign() * (ends * own.sign()).clamp_min(0).minimum(3 * own.abs())
        return torch.cat([ends[..., :1], inner, ends[..., 1:]], -1)

    parabolic = before.lerp(after, share)
    first = whole(parabolic)
    # One damped sweep over the spline's equations gains an order.
    return whole(parabolic + (first[..., 1:-1] - first[..., :-2].lerp(first[..., 2:], share)) / 3)


def cubic(x: Tensor, y: Tensor, at: Tensor, slopes: Tensor | None = None) -> Tensor:
    """Return y (..., S) at (m,), by Hermite's cubics."""
    slopes = slopes_of(x, y) if slopes is None else slopes
    left, share = cells(x, at)
    right = left + 1
    start = y[..., left]
    rise = y[..., right] - y[..., left]
    step = x[right] - x[left]
    bend = (step * slopes[..., left] - rise).lerp(rise - step * slopes[..., right], share)
    return start + share * (rise + (1 - share) * bend)


def interpolation_errors(x: Tensor, y: Tensor, at: Tensor) -> Tensor:
    """Estimate the error (B, m) of `cubic` for y (B, S), by leaving out every second step."""
    misses = torch.zeros_like(y)
    for first in (1, 2) if len(x) > 4 else ():
        kept = torch.ones_like(x, dtype=torch.bool)
        kept[first:-1:2] = False
        misses[:, ~kept] = (cubic(x[kept], y[:, kept], x[~kept]) - y[:, ~kept]).abs()
    # A jump that the solver has placed itself is no error.
    steps = x.diff()[None]
    is_jump = (steps < _JUMP * torch.max_pool1d(steps, 3, 1, 1)).to(y)
    misses = misses * (1 - torch.max_pool1d(is_jump, 6, 1, 3))
    share = cells(x, at)[1]
    # Half the step gives a sixteenth of the error where the curve is smooth, and half at a kink.
    return linear(x, misses, at) / 4 * 4 * share * (1 - share)


def steps_for(curves: list[tuple[Tensor, Tensor]], ends: Tensor, count: int) -> Tensor:
    """Return steps between the `ends` (2,), which are closest where these curves (x, y) bend."""
    pooled = torch.cat([x for x, _ in curves]).clamp(*ends).sort().values
    knots = torch.cat([ends, pooled[:: 1 + len(pooled) // (2 * count)]]).unique()
    bent = torch.zeros_like(knots)
    covered = (knots - ends[0]) / (ends[1] - ends[0])
    for x, y in curves:
        # Straight lines are equally good where each covers the same sum of sqrt|y''| dx.
        steps = x.diff().clamp_min(1e-300)
        secants = torch.cat([y[:1] * 0, y.diff() / steps, y[:1] * 0])
        turns = secants.diff().abs()
        shorter = torch.cat([steps[:1], steps]).minimum(torch.cat([steps, steps[-1:]]))
        needs = (turns * shorter).sqrt()
        sums = torch.cat([y[:1] * 0, (needs[1:] + needs[:-1]).cumsum(0)])
        bent += linear(x, sums[None], knots)[0]
        covered += 4 / len(curves) * ((knots - x[0]) / (x[-1] - x[0])).clamp(0, 1)
    bent = (bent - bent[0]) / (bent[-1] - bent[0]).clamp_min(1e-300)
    shares = 2 * bent + (covered - covered[0]) / (covered[-1] - covered[0])
    wanted = torch.linspace(0, float(shares[-1]), count, dtype=knots.dtype, device=knots.device)
    inner = linear(shares, knots[None], wanted[1:-1])[0]
    return torch.cat([ends, inner]).unique()


def scaled(steps: Tensor, is_log: bool) -> Tensor:
    """Return steps on the scale on which a curve is interpolated and moved."""
    return steps.clamp_min(1e-300).log() if is_log else steps
