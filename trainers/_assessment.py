"""How far a network is from the solution, by solving the linearised equation for its error.

The network's own tangent space serves as the basis. A residual that lies outside it is wiggly, and
changes the fields by less than its share of the equation's terms.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from nippas_torch._base.tensors import float64_device, normal, seeded_generator
from nippas_torch.trainers._collocation import Collocation
from nippas_torch.trainers._draws import Draws
from nippas_torch.trainers._levenberg import LevenbergMarquardt, damped_solver, gram
from nippas_torch.trainers._objective import Batch, Objective
from nippas_torch.trainers._outputs import Outputs
from nippas_torch.trainers._perceptron import weight_count
from nippas_torch.trainers._scaling import Scaler

_MOST_WEIGHTS, _POINTS_A_WEIGHT = 4000, 4
# A residual's share that the tangent space cannot explain counts with this factor.
_UNEXPLAINED = 0.25
# The error at one point may be this many times its usual size in the domain.
_POINTWISE = 2.0

# The residual r, its Jacobian J, the factors that scaled them, and the solver of J^T J.
_Linear = tuple[Tensor, Tensor, Tensor, Callable[[Tensor], Tensor]]


class Assessment:
    """The errors of a network in float64 at the objective's held-out points."""

    def __init__(
        self, objective: Objective, scaler: Scaler, outputs: Outputs, network: torch.nn.Module
    ) -> None:
        self._objective, self._outputs, self._network = objective, outputs, network
        self._batch, self._scaler = objective.held_out, scaler
        self._sizes = scaler.sizes(network)
        with torch.no_grad():
            self._groups = objective.groups(self._batch, network)
        shares = [
            math.pi / 2 * float(one.abs().mean() / size) ** 2
            for one, size in zip(self._groups, self._sizes.groups, strict=True)
        ]
        #: The size of the residuals, each relative to its group's largest term. It is made from
        #: absolute values, as squares would be ruled by a corner where two conditions disagree.
        self.residual = math.sqrt(sum(shares))

    @cached_property
    def imbalance(self) -> float:
        """The share of the equations and conditions that is not met."""
        pairs, count = zip(self._groups, self._sizes.groups, strict=True), self._objective.shape[1]
        shares = [float(one.abs().mean()) / size for one, size in pairs]
        return max(shares[:count]) + max(shares[count:], default=0.0)

    @property
    def field_error(self) -> float:
        """The worst field's error, relative to its variation."""
        return self.errors[0]

    def relative_error(self, output: Tensor, fields: Tensor) -> float:
        """Return the error to declare for an `output`. `fields` (P, F) fill the domain."""
        miss = self.errors[1]
        return miss / max(float(output.norm()), miss, 1e-300)

    @cached_property
    def _weights(self) -> list[Tensor]:
        return [parameter for parameter in self._network.parameters() if parameter.requires_grad]

    @cached_property
    def _linear(self) -> _Linear | None:
        """None for a network that is too large to linearise."""
        count = weight_count(self._weights)
        if count > _MOST_WEIGHTS:
            return None
        # Evenly spread points would miss most of a front, and misplace it.
        draws = Draws(self._objective, 0)
        return self._linearised(draws(max(1024, _POINTS_A_WEIGHT * count), 1, self._network)[0])

    def _linearised(self, batch: Batch) -> _Linear | None:
        objective, scales = self._objective, self._objective.scales
        objective.scales = self._scaler.scales(self._sizes)
        residual, jacobian, factors = objective.linearised(batch, self._network)
        objective.scales, matrix = scales, gram(jacobian)
        # No less damping than the residual itself warrants: the rest would fit the points' noise.
        damping = float(matrix.diag().mean()) * max(1e-13, 1e-5 * float(residual @ residual))
        for _ in range(12):
            if (solve := damped_solver(matrix, damping)) is not None:
                return residual, jacobian, factors, solve
            damping *= 30
        return None

    @torch.no_grad()
    def _derivative(self, function: Callable[[], Tensor], direction: Tensor) -> Tensor:
        """Return the derivative of a function of the network along `direction` in its weights."""
        start, values = parameters_to_vector(self._weights), []
        length = 1e-5 / float(direction.norm().clamp_min(1e-300))
        for sign in (1, -1, 0):
            LevenbergMarquardt.move(self._weights, start + sign * length * direction)
            values += [function()] if sign else []
        return (values[0] - values[1]) / (2 * length)

    @cached_property
    def _output_place(self) -> Collocation:
        return self._outputs.collocation(self._objective.z)

    def _output_jets(self) -> Tensor:
        return self._output_place.constrained(self._output_place.raw(self._network)).mT

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The worst field's error relative to its variation, and the norm of the output's error."""
        sizes, outputs = self._sizes, self._outputs
        typical = sizes.typical[[sizes.channels.index(one) for one in outputs.channels]]
        shares = torch.full_like(typical, _UNEXPLAINED * self.residual)
        own = 0.0
        if self._linear is None:
            shares = usual = shares / _UNEXPLAINED * 10
        else:
            residual, jacobian, _, solve = self._linear
            step, inside = solve(residual @ jacobian), self._scaler.inside
            change = self._derivative(lambda: inside.constrained(inside.raw(self._network)), step)
            change = change[[sizes.channels.index(one) for one in outputs.channels]]
            change[0] -= change[0].mean(0) * sizes.is_floating
            # An error at a front is not the output's, unless its own change says so.
            usual = shares + 1.5 * change.abs().median(1).values / typical
            shares = shares + change.square().mean(1).sqrt() / typical
            own = float(outputs.of(self._derivative(self._output_jets, step)).norm())
        return float(shares[0].max()), max(own, _POINTWISE * self.output_size(usual * typical))

    def output_size(self, sizes: Tensor | None = None) -> float:
        """Return the output's size if the fields' jets (C, F) had these sizes, with any signs."""
        outputs = self._outputs
        if sizes is None:
            sizes = self._sizes.typical[
                [self._sizes.channels.index(one) for one in outputs.channels]
            ]
        generator = seeded_generator(float64_device(sizes.device), "signs")
        signs = normal(generator, 8, *sizes.shape, len(outputs.points)).sign().to(sizes)
        signs[0] = 1
        return float(outputs.of(signs * sizes[..., None]).reshape(8, -1).norm(dim=1).max())

    @cached_property
    def _output_slopes(self) -> Tensor:
        """The derivatives (q, weights) of the output."""
        place = self._output_place
        with torch.enable_grad():
            output = self._outputs.of(place.constrained(place.raw(self._network)).mT).flatten()
            rows = [
                torch.autograd.grad(one, self._weights, retain_graph=True, materialize_grads=True)
                for one in output
            ]
        return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])

    def amplification(self) -> float:
        """Return how far the output can move for a unit of scaled residual. Large means loose."""
        if self._linear is None or len(self._outputs.points) > 256:
            return 0.0
        slopes = self._output_slopes
        return float((slopes.T * self._linear[3](slopes.T)).sum().sqrt()) / max(
            self.output_size(), 1e-300
        )

    def gradient(self, steps: Tensor) -> Tensor | None:
        """Return d(output)/dz, shape (q, d), by differences of `steps` (d,) at fixed weights."""
        if self._linear is None or (linear := self._linearised(self._batch)) is None:
            return None
        (_, jacobian, factors, solve), objective, columns = linear, self._objective, []
        for axis, step in enumerate(steps.diag()):
            with torch.no_grad():
                moved = [
                    Objective(objective.problem, objective.z + sign * step) for sign in (1, -1)
                ]
                ahead, behind = (
                    torch.cat(one.groups(one.held_out, self._network)) for one in moved
                )
                direct = torch.sub(*(self._outputs(one.z, self._network) for one in moved))
            through_weights = self._output_slopes @ solve((factors * (ahead - behind)) @ jacobian)
            columns.append((direct - through_weights) / (2 * steps[axis]))
        return torch.stack(columns, 1)


class ShockAssessment(Assessment):
    """The same from the residual alone, since a small change of the weights moves no shock."""

    @cached_property
    def imbalance(self) -> float:
        objective, batch, count = self._objective, self._batch, self._objective.shape[1]
        # Across a shock the terms are far larger than the fields' variation suggests.
        with torch.no_grad():
            raw = batch.interior.raw(self._network)
            scales = raw.new_tensor(self._scaler.scales(self._sizes))
            products = (
                objective.products(batch, batch.interior.constrained(raw))[0] / scales[:count, None]
            )
            source, least = (
                batch.source / scales[:count, None],
                raw.new_tensor(self._sizes.groups) / scales,
            )
            whole = (products.abs().sum(0) + source.abs()).mean().maximum(least[:count].mean())
            share = (products.sum(0) - source).abs().mean() / whole
            if batch.edges is not None:
                # An untrained network's misfit gives the conditions their scale.
                blank = objective.misfits(batch, batch.edges.offset)
                left, whole = (
                    (torch.stack([one.abs().mean() for one in part]) / scales[count:]).mean()
                    for part in (self._groups[count:], blank)
                )
                share = share + left / whole.maximum(least[count:].mean() / 4)
        return float(share)

    @property
    def field_error(self) -> float:
        return self.imbalance

    def relative_error(self, output: Tensor, fields: Tensor) -> float:
        # A misplaced shock changes a value by up to the field's whole range.
        extents = (fields.amax(0) - fields.amin(0), fields.abs().mean(0))
        count = len(self._outputs.channels)
        spread, size = (self.output_size(one.expand(count, -1)) for one in extents)
        return self.imbalance * (spread / size if size else 1.0)
