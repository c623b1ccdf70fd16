"""The Gauss-Newton iteration of all nonlinear reduced models."""

from collections.abc import Callable

import torch
from torch import Tensor

#: Maps some rows of the batch and their coordinates to better ones, and which have converged.
Step = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def iterate(step: Step, start: Tensor, most_steps: int) -> Tensor:
    """Return the coordinates (B, K) that `step` converges to. Converged rows cost no more."""
    c, active = start.clone(), torch.arange(len(start), device=start.device)
    for _ in range(most_steps):
        c[active], is_done = step(active, c[active])
        active = active[~is_done]
        if len(active) == 0:
            break
    return c
