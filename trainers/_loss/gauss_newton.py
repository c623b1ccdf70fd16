"""One Gauss-Newton step of a child, to nearly the end of float64. It never waits for a device.

With the residual r, its Jacobian J and the child's direction d, the step s minimises

    |r + J s|^2 + mu |d + s|^2.

That is all for a linear problem. For another, the same factor serves further steps while they
converge. The useful singular values of J span eleven decades, of which J^T J keeps seven. So its
factor only preconditions J, and the result is factorised again. See Fukaya, Kannan, Nakatsukasa,
Yamamoto and Yanagisawa, Shifted Cholesky QR for computing the QR factorization of ill-conditioned
matrices (2020).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from nippas_torch._base.tensors import identity
from nippas_torch.trainers._loss.levenberg import StepState, gram, is_on_the_host, move
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.perceptron import trainable
from nippas_torch.trainers._networks.unknowns import unknown_columns

# The shift covers the round-off of J^T J, as a share of its diagonal. The larger one is needed
# where many rows are alike, and a device cannot wait to find out.
_SHIFTS = (1e-13, 3e-11)
# That of the second product, whose entries are at most one.
_SECOND_SHIFT = 3e-14
# This is a share of the mean diagonal entry.
_RIDGE = 1e-24
_TRIALS = 6
#: How far a weight may be from its value, for all that is known without the equations and data.
WEIGHT_DEVIATION = 1.0

#: Maps r (R,) and d (W,) to the step.
LeastSquares = Callable[[Tensor, Tensor], Tensor]


def _shallow(jacobian: Tensor, first: Tensor) -> LeastSquares:
    """Return the step that the first factor gives alone, damped by its shift."""

    def step(residual: Tensor, _: Tensor) -> Tensor:
        return -torch.cholesky_solve((residual @ jacobian)[:, None], first)[:, 0]

    return step


def _first_factor(jacobian: Tensor, least_ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return Cholesky's factor of the shifted J^T J, and the ridge."""
    matrix = gram(jacobian)
    size = matrix.diagonal().mean()
    ridge = (_RIDGE * size).clamp_min(least_ridge)
    for shift in _SHIFTS if is_on_the_host(matrix) else _SHIFTS[-1:]:
        shifted = matrix.clone()
        shifted.diagonal().add_(shift * matrix.diagonal() + _SHIFTS[0] * size + ridge)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if is_on_the_host(matrix) and not failed:
            break
    return factor, ridge


def noise_ridge(objective: Objective, batch: Batch, factors: Tensor) -> Tensor | float:
    """Return the weights' prior. Without it, a field that the data leave open follows the noise."""
    if not objective.noisy:
        return 0.0
    return (factors[objective.rows_of(batch)[objective.noisy[0]]][0] / WEIGHT_DEVIATION) ** 2


def least_squares(jacobian: Tensor, least_ridge: Tensor | float) -> LeastSquares:
    return _deep(jacobian, *_first_factor(jacobian, least_ridge))


def _deep(jacobian: Tensor, first: Tensor, ridge: Tensor) -> LeastSquares:
    unit = identity(len(first), first)
    inverse = torch.linalg.solve_triangular(first, unit, upper=False)
    whitened = torch.linalg.solve_triangular(first, jacobian.T, upper=False)
    matrix = gram(whitened.T) + ridge * gram(inverse.T) + _SECOND_SHIFT * unit
    second = torch.linalg.cholesky_ex(matrix).L

    def step(residual: Tensor, direction: Tensor) -> Tensor:
        # J^T r itself would have lost the digits that the small singular values need.
        found = (whitened @ residual + ridge * (inverse @ direction))[:, None]
        found = torch.linalg.solve_triangular(second, found, upper=False)
        found = torch.linalg.solve_triangular(second.T, found, upper=True)
        return -torch.linalg.solve_triangular(first.T, found, upper=True)[:, 0]

    return step


@torch.no_grad()
def take_step(
    objective: Objective, batch: Batch, network: torch.nn.Module, state: StepState
) -> None:
    """Move a child's direction if that lowers the loss. End the steps if more would not."""
    parameters = trainable(network)
    start = parameters_to_vector(parameters)
    on_the_host = is_on_the_host(start)
    residual, jacobian, factors, first_loss = objective.linearised(batch, network)
    first, ridge = _first_factor(jacobian, noise_ridge(objective, batch, factors))
    is_direction = torch.arange(len(start), device=start.device) >= unknown_columns(network).stop

    def begun(solve: LeastSquares) -> tuple[LeastSquares, Tensor, Tensor]:
        step = solve(residual, start * is_direction)
        linear = residual + jacobian @ step
        return solve, step, linear @ linear

    # The second factor costs twice the first, and a coarse aim may not need it.
    shallow = begun(_shallow(jacobian, first)) if on_the_host else None
    is_enough = shallow is not None and shallow[2] < state.enough
    solve, step, promised = (
        shallow if shallow and is_enough else begun(_deep(jacobian, first, ridge))
    )
    weights = start
    loss = first_loss
    goes_on = state.goes_on
    is_converging = goes_on
    for _ in range(_TRIALS):
        move(parameters, weights + step)
        groups = objective.groups(batch, network)
        reached = objective.loss_of(batch, groups)
        is_better = is_converging & (reached < loss)
        # A first step that fails is shortened. A later one needs a new Jacobian.
        is_converging = is_converging & (reached < loss / 4).where(is_better, loss == first_loss)
        weights = (weights + step).where(is_better, weights)
        loss = reached.where(is_better, loss)
        is_converging = is_converging & (loss > 1.2 * promised) & ~(loss < state.enough)
        if on_the_host and not is_converging:
            break
        further = solve(torch.cat(groups) * factors, weights * is_direction)
        step = further.where(is_better, step / 3)
    move(parameters, weights)
    has_ended = (loss <= 2 * promised) | ~(loss < 0.9 * first_loss)
    state.loss.copy_(loss.where(goes_on, state.loss))
    state.steps_left.copy_((state.steps_left - 1).where(goes_on, state.steps_left))
    state.enough.copy_(state.enough.where(~has_ended, torch.inf))
