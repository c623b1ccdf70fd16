"""Finds small features of a function on the unit cube, far more densely than training looks."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch.trainers._loss.peaks import SEARCHED, searched_levels

_COARSE = 2**10
_CLOSE = 2**13
_AT_ONCE = 2**15
# A feature leaves the range that the coarse points see by so many times that range.
_STANDING_OUT = 3.0
_MOST_SPOTS = 12
# Along an axis where its radius is above this, a feature is not small.
_WIDE = 1 / 8

#: Maps levels (P, D) to values (E, P), which may be NaN.
Function = Callable[[Tensor], Tensor]


class Spot(NamedTuple):
    centre: Tensor
    #: They are infinite where it is not small.
    radii: Tensor


def _excess(function: Function, dimension: int) -> Callable[[Tensor], Tensor]:
    """Return how far the function stands out (P,) at some levels."""
    coarse = function(searched_levels(dimension)[:_COARSE])
    coarse = (
        coarse.where(coarse.isfinite(), coarse.nanmedian(1, keepdim=True).values).sort(1).values
    )
    # A coarse point or two may have hit a feature by chance.
    low = coarse[:, 2, None]
    high = coarse[:, -3, None]
    allowed = (0.5 + _STANDING_OUT) * (high - low) + 1e-9 * (high.abs() + low.abs())

    def excess(levels: Tensor) -> Tensor:
        values = torch.cat([function(part) for part in levels.split(_AT_ONCE)], 1)
        return (
            ((values - (low + high) / 2).abs() - allowed).nan_to_num(0, 0, 0).amax(0).clamp_min(0)
        )

    return excess


def _window(centre: Tensor, half: Tensor) -> Tensor:
    lower = (centre - half).clamp_min(0)
    return lower.lerp((centre + half).clamp_max(1), searched_levels(len(centre))[:_CLOSE])


def _is_a_pole(excess: Callable[[Tensor], Tensor], top: Tensor, half: Tensor) -> bool:
    """Tell whether a peak goes on rising as one looks closer."""
    heights = []
    for zoom in 1, 8, 64, 512:
        levels = torch.cat([top[None], _window(top, half / zoom)])
        values = excess(levels)
        top = levels[values.argmax()]
        heights.append(float(values.max()))
    return heights[-1] > 4 * heights[1]


def _measured(excess: Callable[[Tensor], Tensor], centre: Tensor, half: Tensor) -> Spot:
    """Return the centre and the half sides of a box with the moments of the feature."""
    for _ in range(6):
        levels = torch.cat([centre[None], _window(centre, half)])
        weights = excess(levels) + 1e-300
        weights = weights / weights.sum()
        centre = weights @ levels
        radii = (3 * weights @ (levels - centre) ** 2).sqrt().maximum(half / 20)
        half = 2.5 * radii
    return Spot(centre, radii.where(radii < _WIDE, torch.inf))


@torch.no_grad()
def spots_of(function: Function, dimension: int, count: int = SEARCHED) -> list[Spot]:
    excess = _excess(function, dimension)
    levels = searched_levels(dimension)[:count]
    values = excess(levels)
    # Far tails of what is found, and what is too faint to matter, do not count.
    is_kept = values > 1e-4 * values.max()
    levels = levels[is_kept]
    values = values[is_kept]
    half = torch.full_like(searched_levels(dimension)[0], 4 * count ** (-1 / dimension))
    found: list[Spot] = []
    for _ in range(_MOST_SPOTS):
        if not len(values):
            break
        top = levels[values.argmax()]
        spot = _measured(excess, top, half)
        is_pole = _is_a_pole(excess, top, half)
        found += [] if is_pole or spot.radii.isinf().all() else [spot]
        gaps = (levels - spot.centre).abs() / (4 * spot.radii + 0.02 * is_pole)
        is_other = (gaps.amax(1) > 1) & (levels != top).any(1)
        levels = levels[is_other]
        values = values[is_other]
    return found
