"""One Levenberg-Marquardt step, corrected for curvature. It never waits for a device.

With the residual r, its Jacobian J, the damping mu and the last step s_0,

    (J^T J + mu I) s = 0.7 mu s_0 - J^T r.

The residual bends away from its tangent r + J s, and the same factor then steers it back. All
decisions are made by `where`, so `vmap` gives the step a leading axis of networks, and a CUDA graph
can replay it. On the host, where a value is free to read, work that cannot count is skipped.

The damping follows Nielsen, Damping parameter in Marquardt's method (1999).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from nippas_torch._base.tensors import can_branch
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.perceptron import trainable
from nippas_torch.trainers._networks.unknowns import unknown_columns

# On the host, a failed trial is repeated with more damping. Elsewhere the next step does that.
_TRIALS = 10
_CORRECTIONS = 3
# Damping pulls a step towards this share of the last one, and not towards zero. That keeps up the
# speed along a valley, where the damping rules the step.
_MOMENTUM = 0.7
# In float32 the damping is at least this share of the diagonal, which covers its round-off.
_ROUND_OFF = 1e-6

Solve = Callable[[Tensor], Tensor]


class StepState(NamedTuple):
    """What a step reads, and changes in place. All but `last_step` (W,) are single numbers."""

    last_step: Tensor
    #: It is zero before the first step.
    damping: Tensor
    #: One if the last trial failed, a half if the one before it did, and otherwise zero.
    caution: Tensor
    loss: Tensor
    #: The steps end when these are used up, or when the loss is below `enough`.
    steps_left: Tensor
    enough: Tensor
    #: Zero holds the problem's unknowns at their values, and one lets them move.
    unknowns_move: Tensor

    @property
    def goes_on(self) -> Tensor:
        return (self.steps_left > 0) & ~(self.loss < self.enough)


def is_on_the_host(values: Tensor) -> bool:
    return values.is_cpu and can_branch(values)


def gram(jacobian: Tensor) -> Tensor:
    """Return the lower triangle of J^T J, made in blocks at about half the cost of the whole."""
    size = jacobian.shape[1]
    matrix = jacobian.new_zeros(size, size)
    # A device needs large blocks to keep busy.
    step = max(96, size // 8) if jacobian.is_cpu else max(512, size // 4)
    for start in range(0, size, step):
        stop = start + step
        matrix[start:stop, :stop] = jacobian[:, start:stop].T @ jacobian[:, :stop]
    return matrix


def damped_solver(matrix: Tensor, damping: Tensor | float) -> tuple[Solve, Tensor]:
    """Return the solver of (matrix + damping I) x = b for a lower triangle, and if it exists."""
    damped = matrix.clone()
    damped.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(damped)

    def solve(sides: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, sides.reshape(len(factor), -1), upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True).reshape(sides.shape)

    return solve, failed == 0


def move(parameters: list[Tensor], vector: Tensor) -> None:
    parts = vector.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))


@torch.no_grad()
def take_step(
    objective: Objective, batch: Batch, network: torch.nn.Module, state: StepState
) -> None:
    """Move the network's weights if that lowers the loss, and if the `state` goes on."""
    parameters = trainable(network)
    start = parameters_to_vector(parameters)
    on_the_host = is_on_the_host(start)
    residual, jacobian, factors, loss = objective.linearised(batch, network)
    if (columns := unknown_columns(network)).stop:
        jacobian[:, columns] *= state.unknowns_move
    if jacobian.dtype == torch.float32:
        # Products of smaller entries are subnormal, and many times slower.
        jacobian = torch.nn.functional.hardshrink(jacobian, 1e-15)
    matrix = gram(jacobian)
    if jacobian.dtype == torch.float32:
        matrix.diagonal().mul_(1 + _ROUND_OFF)
    gradient = residual @ jacobian
    size = matrix.diagonal().mean()

    def outcome(step: Tensor) -> tuple[Tensor, Tensor]:
        move(parameters, start + step)
        groups = objective.groups(batch, network)
        return objective.loss_of(batch, groups), torch.cat(groups)

    def trial(damping: Tensor, last_step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a step, the loss after it, and the fall that the tangent promised."""
        solve, is_sound = damped_solver(matrix, damping)
        step = solve(_MOMENTUM * damping * last_step - gradient).where(is_sound, 0.0)
        linear = residual + jacobian @ step
        promised = (residual @ residual - linear @ linear).clamp_min(torch.finfo(loss.dtype).tiny)
        reached, residuals = outcome(step)
        corrects = is_sound
        for _ in range(_CORRECTIONS):
            corrects = corrects & ~(loss - reached > 0.9 * promised)
            if on_the_host and not corrects:
                break
            corrected = step - solve((residuals * factors - linear) @ jacobian)
            after, residuals = outcome(corrected)
            gained = reached - after
            corrects = corrects & (gained > 0)
            step = corrected.where(corrects, step)
            reached = after.where(corrects, reached)
            corrects = corrects & ~(gained < (loss - reached) / 5)
        return step, reached.where(is_sound, loss), promised

    # Near a solution the linear model holds further, so a warm start begins boldly.
    damping = state.damping.where(state.damping > 0, 1e-2 * loss.clamp_max(1) * size)
    step = state.last_step
    caution = state.caution
    for _ in range(_TRIALS if on_the_host else 1):
        step, reached, promised = trial(damping, step)
        is_better = reached < loss
        step = step.where(is_better, 0.0)
        damping = damping * _damping_factor((loss - reached) / promised, caution).where(
            is_better, 3
        )
        caution = (caution - 0.5).clamp_min(0).where(is_better, 1.0)
        if on_the_host and is_better:
            break
    goes_on = state.goes_on
    move(parameters, start + step.where(goes_on, 0.0))
    changes = (
        (state.last_step, step),
        (state.damping, damping.clamp(1e-16 * size, matrix.diagonal().max())),
        (state.caution, caution),
        (state.loss, reached.where(is_better, loss)),
        (state.steps_left, state.steps_left - 1),
    )
    for kept, new in changes:
        kept.copy_(new.where(goes_on, kept))


def _damping_factor(gain: Tensor, caution: Tensor) -> Tensor:
    """Return less damping where the tangent proved right.

    Soon after a failure it falls slowly, or every other trial would fail.
    """
    least = torch.full_like(gain, 0.2).where(caution == 0, 0.5)
    return (1 - (2 * gain.clamp_max(1) - 1) ** 3).maximum(least)
