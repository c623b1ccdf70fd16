"""The exact solution of the viscous Burgers problem."""

import math

import torch
from scipy.special import roots_hermite
from torch import Tensor


def burgers_solution(points: Tensor, viscosity: float, amplitude: float = 1.0) -> Tensor:
    """Return the exact v (P,) of `Burgers` at (x, t) points (P, 2), by Cole and Hopf's formula.

    viscosity, amplitude: that problem's inputs.

    >>> round(burgers_solution(torch.tensor([[0.0, 0.5]]), viscosity=0.01).abs().item(), 6)
    0.0
    """
    nodes, weights = (points.new_tensor(array) for array in roots_hermite(200))
    x = points[:, :1]
    t = points[:, 1:]
    phase = math.pi * (x - torch.sqrt(4 * viscosity * t) * nodes)
    exponent = weights.log() - amplitude * torch.cos(phase) / (2 * math.pi * viscosity)
    return -amplitude * (torch.softmax(exponent, 1) * torch.sin(phase)).sum(1)
