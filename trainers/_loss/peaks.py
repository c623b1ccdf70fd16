"""Finds small sources that move with the inputs, and so have no focus to draw points to them."""

from functools import lru_cache

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, sobol_levels
from nippas_torch.trainers._loss.places import bounds_of, is_inside
from nippas_torch.trainers._loss.posed import Posed, has_own

#: The source is searched at so many points.
SEARCHED = 2**18
_COARSE = 2**10
_AT_ONCE = 2**15
# A peak is this many times all that the coarse points see, and at most so many points lie on peaks.
_STANDING_OUT = 10.0
_MOST_POINTS = 2**11


@lru_cache(maxsize=4)
def searched_levels(dimension: int) -> Tensor:
    return sobol_levels(SEARCHED, dimension, 1, CPU)


@torch.no_grad()
def peaks_of(problem: Posed, z: Tensor) -> Tensor | None:
    """Return those of the searched points (K, D) that lie on a small source, if any do."""
    if not has_own(problem, "source"):
        return None
    lower, upper = bounds_of(problem, z)
    points = lower + (upper - lower) * searched_levels(len(lower)).to(lower.device)
    parts = [problem.source(z[None], part.to(z))[0] for part in points.split(_AT_ONCE)]
    sizes = torch.cat(parts, -1).reshape(-1, SEARCHED).abs().nan_to_num(0, 0, 0)
    # One coarse point may have hit the peak by chance.
    usual = sizes[:, :_COARSE].topk(3).values[:, -1:]
    excess = (sizes - _STANDING_OUT * usual).amax(0)
    if not (excess > 0).any():
        return None
    highest = excess.topk(_MOST_POINTS)
    found = points[highest.indices[highest.values > 0].to(points.device)]
    found = found[is_inside(problem, found)]
    for focus in problem.foci.all if problem.foci else ():
        # It has the held-out points that it needs.
        found = found[focus.distance(found) > focus.reach / 2]
    return found.to(z) if len(found) else None
