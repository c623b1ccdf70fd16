"""Batches of small least-squares problems, and the iteration that solves nonlinear ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, may_be_differentiated, pad

#: Maps some rows of the batch and their coordinates to better ones, and which have converged.
Step = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def iterate(step: Step, start: Tensor, most_steps: int) -> Tensor:
    """Return the coordinates (B, K) that `step` converges to. Converged rows cost no more."""
    c = start.clone()
    active = torch.arange(len(start), device=start.device)
    for _ in range(most_steps):
        c[active], is_done = step(active, c[active])
        active = active[~is_done]
        if len(active) == 0:
            break
    return c


def _with_ridge(matrices: Tensor) -> Tensor:
    # The ridge is round-off for a sound problem, and keeps a singular one finite.
    scale = 1e-15 * matrices.detach().square().sum(1, keepdim=True).sqrt() + 1e-150
    return torch.cat([matrices, scale * identity(matrices.shape[2], matrices)], 1)


def minimise_residual(matrices: Tensor, loads: Tensor) -> Tensor:
    """Return the c (B, K) that minimises ||matrices @ c - loads||, for loads (B, m)."""
    if may_be_differentiated(matrices) or may_be_differentiated(loads):
        return residual_minimiser(matrices)(loads)
    # With the load as a last column, Q is not formed. That halves the work, but has no derivative.
    size = matrices.shape[2]
    ridged = _with_ridge(matrices)
    both = torch.cat([ridged, pad(loads, ridged.shape[1])[..., None]], 2)
    r = torch.linalg.qr(both, mode="r").R[:, :size]
    return torch.linalg.solve_triangular(r[..., :size], r[..., size:], upper=True)[..., 0]


def residual_minimiser(matrices: Tensor) -> Callable[[Tensor], Tensor]:
    """Return `minimise_residual` as a function of the loads, with the matrices factorised once."""
    q, r = torch.linalg.qr(_with_ridge(matrices))
    tests = q[:, : matrices.shape[1]].mT
    return lambda loads: torch.linalg.solve_triangular(r, tests @ loads[..., None], upper=True)[
        ..., 0
    ]
