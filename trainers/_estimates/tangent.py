"""A problem linearised about a network, on points that it was not trained on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from nippas_torch.trainers._loss.cells import Cells
from nippas_torch.trainers._loss.draws import Draws
from nippas_torch.trainers._loss.gauss_newton import LeastSquares, least_squares, noise_ridge
from nippas_torch.trainers._loss.levenberg import damped_solver, gram, move
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.child import Child
from nippas_torch.trainers._networks.perceptron import trainable, weight_count
from nippas_torch.trainers._time.windows import parts_of

MOST_WEIGHTS = 4000
_POINTS_A_WEIGHT = 4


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
        cls,
        objective: Objective,
        network: torch.nn.Module,
        scales: list[float],
        cells: Cells | None,
    ) -> "Tangent | None":
        """Return None for a network that is too large. `scales` divide the groups.

        `cells` are a first guess at where the network is rough.
        """
        count = weight_count(trainable(network))
        if count > MOST_WEIGHTS:
            return None
        before = objective.scales
        objective.scales = scales
        # Evenly spread points would miss most of a front, and misplace it.
        points = max(1024, round(_POINTS_A_WEIGHT * count / objective.shape[1] ** 0.5))
        draws = Draws(objective, 0, cells)
        if cells is None:
            draws.follow(network)
        (batch,) = draws(points, 1, network)
        residual, jacobian, factors, _ = objective.linearised(batch, network)
        objective.scales = before
        matrix = gram(jacobian)
        # No less damping than the residual itself warrants: the rest would fit the points' noise.
        damping = float(matrix.diag().mean()) * max(1e-13, 1e-5 * float(residual @ residual))
        damping = max(damping, float(noise_ridge(objective, batch, factors)))
        for _ in range(12):
            solve, is_sound = damped_solver(matrix, damping)
            if is_sound:
                return cls(objective, network, batch, residual, jacobian, factors, damping, solve)
            damping *= 30
        return None

    def step(self, residual: Tensor) -> Tensor:
        """Return the step of the weights that best removes a scaled residual (R,)."""
        return -self.solve(residual @ self.jacobian)

    def deep_step(self, residual: Tensor) -> Tensor:
        """The same to more digits for a child, whose own shapes may need the weakest directions."""
        step = self.step(residual)
        if not isinstance(self.network, Child):
            return step
        deep = self._least_squares(residual, torch.zeros_like(step))
        left, shallow_left = ((residual + self.jacobian @ one).norm() for one in (deep, step))
        return deep.where(left < shallow_left, step)

    @cached_property
    def _least_squares(self) -> LeastSquares:
        return least_squares(self.jacobian, noise_ridge(self.objective, self.batch, self.factors))

    @torch.no_grad()
    def moved(self, z: Tensor) -> Tensor:
        """Return r at slightly other inputs (d,), with the same weights."""
        other = Objective(self.objective.problem.at(z), z)
        batch = other.following(self.batch)
        groups = other.groups(batch, self.network)
        # A point that an interface has passed jumps to another equation, and so has no derivative.
        has_stayed = (batch.interior.marks == self.batch.interior.marks).all(1)
        count = other.shape[1]
        rows = torch.cat([*(one * has_stayed for one in groups[:count]), *groups[count:]])
        return self.factors * rows


@torch.no_grad()
def derivative(
    function: Callable[[], Tensor], network: torch.nn.Module, direction: Tensor
) -> Tensor:
    """Return the derivative of a function of the network along `direction` in its first weights."""
    weights = trainable(network)
    start = parameters_to_vector(weights)
    direction = torch.nn.functional.pad(direction, (0, len(start) - len(direction)))

    def difference(own: Tensor, length: float) -> Tensor:
        values = []
        try:
            for share in length, -length:
                move(weights, start + share * own)
                values.append(function())
        finally:
            move(weights, start)
        return (values[0] - values[1]) / (2 * length)

    kinds = [(isinstance(one, Child), weight_count(trainable(one))) for one in parts_of(network)]
    is_of_a_child = torch.cat([start.new_full((count,), kind) for kind, count in kinds])
    parts = []
    if any(kind for kind, _ in kinds):
        # Children are linear in their long directions, in which a short step would drown.
        parts.append(difference(direction * is_of_a_child, 1.0))
    if not all(kind for kind, _ in kinds):
        own = direction * (1 - is_of_a_child)
        parts.append(difference(own, 1e-5 / float(own.norm().clamp_min(1e-30))))
    return torch.stack(parts).sum(0)
