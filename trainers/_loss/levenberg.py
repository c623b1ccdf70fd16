"""Levenberg-Marquardt for networks, with each step corrected for curvature.

Libraries differentiate each residual separately. Here the caller supplies the Jacobian, which for
a pointwise residual costs one backward pass.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

_TRIALS = 10
_CORRECTIONS = 3
# Damping pulls a step towards this share of the last one, and not towards zero. That keeps up the
# speed along a valley, where the damping rules the step.
_MOMENTUM = 0.7


def gram(jacobian: Tensor) -> Tensor:
    """Return the lower triangle of J^T J, made in blocks at about half the cost of the whole."""
    size = jacobian.shape[1]
    matrix = jacobian.new_zeros(size, size)
    step = max(96, size // 8)
    for start in range(0, size, step):
        stop = start + step
        matrix[start:stop, :stop] = jacobian[:, start:stop].T @ jacobian[:, :stop]
    return matrix


def damped_solver(matrix: Tensor, damping: float) -> Callable[[Tensor], Tensor] | None:
    """Return the solver of (matrix + damping I) x = b, from a lower triangle; None if singular."""
    damped = matrix.clone()
    damped.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(damped)

    def solve(sides: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, sides.reshape(len(factor), -1), upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True).reshape(sides.shape)

    return None if failed else solve


class LevenbergMarquardt(torch.optim.Optimizer):
    """`linearised()` returns r, J and the factors that make r of the residuals.

    `evaluate()` returns the loss and those residuals.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        linearised: Callable[[], tuple[Tensor, Tensor, Tensor]],
        evaluate: Callable[[], tuple[float, Tensor]],
    ) -> None:
        # Steps are taken whole. Lightning's monitors expect every optimiser to have a rate.
        super().__init__(parameters, {"damping": None, "lr": 1.0})
        self._linearised = linearised
        self._evaluate = evaluate
        self._last_step: Tensor | None = None
        #: Steps since a trial last failed.
        self._successes = 2
        #: The loss at the present weights. The caller clears it when the points change.
        self.loss: float | None = None

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step that lowers the loss, and return that. No `closure` is needed."""
        (group,) = self.param_groups
        parameters = group["params"]
        loss = self.loss or self._evaluate()[0]
        residual, jacobian, factors = self._linearised()
        matrix = gram(jacobian)
        gradient = residual @ jacobian
        start = parameters_to_vector(parameters)
        size = float(matrix.diag().mean())
        # Near a solution the linear model holds further, so a warm start begins boldly.
        damping = group["damping"] or 1e-2 * min(loss, 1.0) * size

        def outcome(step: Tensor) -> tuple[float, Tensor]:
            self.move(parameters, start + step)
            return self._evaluate()

        last = self._last_step
        pull = _MOMENTUM * last if last is not None and len(last) == len(start) else 0.0
        for _ in range(_TRIALS):
            if (solve := damped_solver(matrix, damping)) is not None:
                step = solve(damping * pull - gradient)
                linear = residual + jacobian @ step
                promised = max(float(residual @ residual - linear @ linear), 1e-300)
                reached, residuals = outcome(step)
                # The residual bends away from its tangent. The same factor steers it back.
                for _ in range(_CORRECTIONS):
                    if loss - reached > 0.9 * promised:
                        break
                    corrected = step - solve((residuals * factors - linear) @ jacobian)
                    trial, residuals = outcome(corrected)
                    if not (gained := reached - trial) > 0:
                        break
                    step = corrected
                    reached = trial
                    if gained < (loss - reached) / 5:
                        break
                if reached < loss:
                    # Nielsen's rule: less damping where the quadratic model proved right. Soon
                    # after a failure it falls slowly, or every other trial would fail.
                    gain = min((loss - reached) / promised, 1.0)
                    fall = max(0.2 if self._successes >= 1 else 0.5, 1 - (2 * gain - 1) ** 3)
                    group["damping"] = max(damping * fall, 1e-16 * size)
                    self.loss = reached
                    self._last_step = step
                    self._successes += 1
                    self.move(parameters, start + step)
                    return reached
            damping = 3 * damping
            pull = 0.0
            self._successes = -1
        self.move(parameters, start)
        group["damping"] = min(damping, float(matrix.diag().max()))
        return loss

    @staticmethod
    def move(parameters: list[Tensor], vector: Tensor) -> None:
        for parameter, part in zip(
            parameters, vector.split([p.numel() for p in parameters]), strict=True
        ):
            parameter.copy_(part.view_as(parameter))
