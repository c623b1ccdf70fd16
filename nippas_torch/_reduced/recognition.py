"""Recognises a `nonlinear_qoi` from its values, so that the surrogate can do the same exactly.

It finds outputs that are a power or the logarithm of one feature of one linear sensor: a peak, an
amplitude in decibels, a frequency in hertz. A copy by polynomials would round off their kinks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import normal, seeded_generator
from nippas_torch._reduced.systems.measures import features_of, powered, signals_of

_POWERS = (1.0, 0.5, 2.0, 0.0, -0.5, -1.0)
_MOST_SENSORS = 16
_MOST_OUTPUTS = 5000
_STEP = 1e-5
# Sensors come from differences, so a right guess still leaves this share of an output's spread.
_AGREEMENT = 1e-5


def _sensors(read: Callable[[Tensor], Tensor], solution: Tensor, size: int) -> Tensor | None:
    """Return the directions (S, K) in which the outputs see a solution (T, parts * K)."""
    rows = solution.unflatten(1, (-1, size))
    pattern = normal(seeded_generator(rows.device, "rows"), *rows.shape[:2])
    # Each row moves by a share of its own size, as the rows of a sweep differ by decades.
    pattern = _STEP * pattern * solution.norm(dim=1, keepdim=True)
    slopes = []
    for axis in range(size):
        step = torch.zeros_like(rows)
        step[..., axis] = pattern
        slopes.append(read((rows + step).flatten(1)) - read((rows - step).flatten(1)))
    directions = torch.stack(slopes, 1).nan_to_num(0, 0, 0)
    lengths = directions.norm(dim=1)
    found: list[Tensor] = []
    directions = (directions / lengths[:, None])[lengths > 0]
    while len(directions) and len(found) < _MOST_SENSORS:
        overlaps = directions @ directions[0]
        is_same = overlaps.abs() > 1 - 1e-6
        found.append((directions[is_same] * overlaps[is_same, None].sign()).median(0).values)
        directions = directions[~is_same]
    return torch.stack(found) if found and not len(directions) else None


def recognised(
    read: Callable[[Tensor, Tensor], Tensor], z: Tensor, solutions: Tensor, size: int
) -> dict[str, Any] | None:
    """Return the arguments of `Measures` that reproduce `read` at these solutions, if any do.

    `read` maps z (d,) and a solution (T, parts * K) to the outputs (q,), and K is `size`.
    """
    outputs = torch.stack([read(*pair) for pair in zip(z, solutions, strict=True)])
    if outputs.shape[1] > _MOST_OUTPUTS or not outputs.isfinite().all():
        return None
    sensors = (
        z.new_ones(1, 1) if size == 1 else _sensors(lambda c: read(z[0], c), solutions[0], size)
    )
    if sensors is None:
        return None
    features = features_of(signals_of(solutions, sensors)).flatten(1)
    centred = outputs - outputs.mean(0)
    units = centred.norm(dim=0).clamp_min(1e-300)
    best = z.new_full((5, outputs.shape[1]), torch.inf)
    for power in _POWERS:
        bent = powered(features, z.new_tensor(power))
        shapes = bent - bent.mean(0)
        shapes = (shapes / shapes.norm(dim=0)).nan_to_num(0, 0, 0)
        closest = (shapes.T @ (centred / units)).abs().argmax(0)
        own = bent[:, closest] - bent[:, closest].mean(0)
        factors = ((own * centred).sum(0) / own.square().sum(0)).nan_to_num(0, 0, 0)
        offsets = outputs.mean(0) - factors * bent[:, closest].mean(0)
        misses = ((centred - factors * own).norm(dim=0) / units).nan_to_num(1.0)
        trial = torch.stack([misses, closest.to(z), power + 0 * misses, factors, offsets])
        best = torch.where(misses < best[0] / 2, trial, best)
    misses, closest, powers, factors, offsets = best
    if not (misses <= _AGREEMENT).all():
        return None
    return {
        "sensors": sensors,
        "features": closest.long() // len(sensors),
        "sources": closest.long() % len(sensors),
        "powers": powers.clone(),
        "factors": factors.clone(),
        "offsets": offsets.clone(),
    }
