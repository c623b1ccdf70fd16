"""A problem linearised about a network, on points that it was not trained on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from nippas_torch.trainers._loss.draws import Draws
from nippas_torch.trainers._loss.levenberg import damped_solver, gram, move
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.perceptron import trainable, weight_count

MOST_WEIGHTS = 4000
_POINTS_A_WEIGHT = 4
#: How far a weight may be from its value, for all that is known without the equations and data.
WEIGHT_DEVIATION = 1.0


@dataclass(frozen=True)
class Tangent:
    objective: Objective
    network: torch.nn.Module
    batch: Batch
    #: r (R,), J (R, weights), and the factors (R,) that make r of the groups' residuals.
    residual: Tensor
    jacobian: Tensor
    factors: Tensor
    damping: float
    #: Solves (J^T J + damping I) x = b.
    solve: Callable[[Tensor], Tensor]

    @classmethod
    def of(
        cls, objective: Objective, network: torch.nn.Module, scales: list[float]
    ) -> "Tangent | None":
        """Return None for a network that is too large. `scales` divide the groups."""
        count = weight_count(trainable(network))
        if count > MOST_WEIGHTS:
            return None
        before = objective.scales
        objective.scales = scales
        # Evenly spread points would miss most of a front, and misplace it.
        points = max(1024, round(_POINTS_A_WEIGHT * count / objective.shape[1] ** 0.5))
        draws = Draws(objective, 0)
        draws.follow(network)
        (batch,) = draws(points, 1, network)
        residual, jacobian, factors, _ = objective.linearised(batch, network)
        objective.scales = before
        matrix = gram(jacobian)
        # No less damping than the residual itself warrants: the rest would fit the points' noise.
        damping = float(matrix.diag().mean()) * max(1e-13, 1e-5 * float(residual @ residual))
        for number in objective.noisy[:1]:
            noise = float(factors[objective.rows_of(batch)[number]][0])
            damping = max(damping, (noise / WEIGHT_DEVIATION) ** 2)
        for _ in range(12):
            solve, is_sound = damped_solver(matrix, damping)
            if is_sound:
                return cls(objective, network, batch, residual, jacobian, factors, damping, solve)
            damping *= 30
        return None

    def step(self, residual: Tensor) -> Tensor:
        """Return the step of the weights that best removes a scaled residual (R,)."""
        return -self.solve(residual @ self.jacobian)

    @torch.no_grad()
    def moved(self, z: Tensor) -> Tensor:
        """Return r at slightly other inputs (d,), with the same weights."""
        other = Objective(self.objective.problem.at(z), z)
        return self.factors * torch.cat(other.groups(other.following(self.batch), self.network))


@torch.no_grad()
def derivative(
    function: Callable[[], Tensor], network: torch.nn.Module, direction: Tensor
) -> Tensor:
    """Return the derivative of a function of the network along `direction` in its first weights."""
    weights = trainable(network)
    start = parameters_to_vector(weights)
    values = []
    direction = torch.nn.functional.pad(direction, (0, len(start) - len(direction)))
    length = 1e-5 / float(direction.norm().clamp_min(1e-30))
    try:
        for share in length, -length:
            move(weights, start + share * direction)
            values.append(function())
    finally:
        move(weights, start)
    return (values[0] - values[1]) / (2 * length)
