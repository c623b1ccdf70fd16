"""Levenberg-Marquardt for networks.

Libraries differentiate each residual separately. Here the caller supplies the normal equations,
which for a pointwise residual cost one backward pass.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

_TRIALS = 8


class LevenbergMarquardt(torch.optim.Optimizer):
    """`normal_equations()` returns the Gauss-Newton matrix and the gradient, both halved."""

    def __init__(
        self, parameters: Iterable[Tensor], normal_equations: Callable[[], tuple[Tensor, Tensor]]
    ) -> None:
        super().__init__(parameters, {"damping": None})
        self._normal_equations = normal_equations

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step that lowers the loss; `closure` returns the loss and needs no gradient."""
        (group,) = self.param_groups
        parameters, loss = group["params"], closure()
        matrix, gradient = self._normal_equations()
        start = parameters_to_vector(parameters)
        damping = group["damping"] or 1e-4 * float(matrix.diag().mean())

        def move_to(vector: Tensor) -> None:
            for parameter, part in zip(
                parameters, vector.split([p.numel() for p in parameters]), strict=True
            ):
                parameter.copy_(part.view_as(parameter))

        for _ in range(_TRIALS):
            damped = matrix.clone()
            damped.diagonal().add_(damping)
            factor, failed = torch.linalg.cholesky_ex(damped)
            if not failed:
                step = -torch.cholesky_solve(gradient[:, None], factor)[:, 0]
                move_to(start + step)
                trial = closure()
                if trial < loss:
                    # Nielsen's rule: less damping where the quadratic model proved right.
                    gain = float((loss - trial) / (step @ (damping * step - gradient)))
                    group["damping"] = damping * max(0.2, 1 - (2 * min(gain, 1.0) - 1) ** 3)
                    return trial
            damping *= 4
        move_to(start)
        group["damping"] = min(damping, float(matrix.diag().max()))
        return loss
