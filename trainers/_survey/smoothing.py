"""Rounds off the edges of a small source, which a network would chase from point to point.

The kernel keeps the source's total and its moments up to the third, so the fields change only on
the source itself.
"""

from functools import lru_cache

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, sobol_levels
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._loss.foci import SMOOTHED_REACH, Focus
from nippas_torch.trainers._loss.places import bounds_of

# The kernel's width, in the source's radii, and the points of its quadrature.
_WIDTH = 0.45
_NODES = 2**10


def has_edges(problem: PINNProblem, z: Tensor, focus: Focus) -> bool:
    """Tell whether the source jumps on a line through the focus."""
    steps = z.new_tensor(focus.radii).nan_to_num(0, 0) * torch.linspace(-4, 4, 401).to(z)[:, None]
    line = (z.new_tensor(focus.centre) + steps).clamp(*bounds_of(problem, z))
    values = problem.source(z[None], line)
    return bool(values.diff().abs().max() > 0.2 * (values.amax(-1) - values.amin(-1)).max())


@lru_cache(maxsize=3)
def _kernel(dimension: int) -> tuple[Tensor, Tensor]:
    """Return the nodes (N, D) of a Gaussian, and weights (N,) that cancel its second moments."""
    nodes = torch.special.ndtri(sobol_levels(_NODES, dimension, 1, CPU))
    weights = dimension + 2 - nodes.square().sum(1)
    return nodes, weights / weights.sum()


def smoothed(problem: PINNProblem, foci: list[Focus], z: Tensor, points: Tensor) -> Tensor:
    """Return the problem's source at z (B, d), with its edges at the `foci` rounded off."""
    source = problem.source(z, points).clone()
    lower, upper = (one.to(points) for one in bounds_of(problem, points))
    for focus in foci:
        nodes, weights = (one.to(points) for one in _kernel(len(focus.axes)))
        steps = points.new_zeros(len(nodes), points.shape[1])
        steps[:, focus.axes] = _WIDTH * nodes * points.new_tensor(focus.radii)[focus.axes]
        is_near = focus.distance(points) < SMOOTHED_REACH
        around = (points[is_near, None] + steps).flatten(0, 1)
        # What would leave the box comes back.
        around = 2 * around.clamp(lower, upper) - around
        if len(around):
            values = problem.source(z, around).unflatten(-1, (-1, len(nodes)))
            source[..., is_near] = values.to(source) @ weights.to(source)
    return source
