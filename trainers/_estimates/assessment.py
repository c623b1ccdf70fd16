"""How far a network is from the solution, by solving the linearised equation for its error.

The network's own tangent space serves as the basis. A residual that lies outside it is wiggly, and
changes the fields by less than its share of the equation's terms.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import float64_device, normal, seeded_generator
from nippas_torch.trainers._estimates.advice import advice
from nippas_torch.trainers._estimates.tangent import Tangent, derivative
from nippas_torch.trainers._loss.cells import Cells
from nippas_torch.trainers._loss.collocation import Collocation
from nippas_torch.trainers._loss.gauss_newton import WEIGHT_DEVIATION
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.peaks import SEARCHED
from nippas_torch.trainers._loss.places import named
from nippas_torch.trainers._loss.posed import is_moving
from nippas_torch.trainers._loss.scaling import Scaler, Sizes
from nippas_torch.trainers._networks.child import Child
from nippas_torch.trainers._networks.perceptron import trainable

# A residual's share that the tangent space cannot explain counts with this factor.
_UNEXPLAINED = 0.25
# The error at one point may be this many times its usual size in the domain.
_POINTWISE = 2.0
# A child's error is ripples, which are highest at the boundary.
_POINTWISE_OF_A_CHILD = 3.0
# That share of the residual reaches the output with this share of its largest possible effect.
_UNCANCELLED = 0.15
# Where the equation magnifies the residual so much, a damped step may see only a part of it.
_MAGNIFIED = 3.0
# On a source whose edges are rounded off, the fields change by this share of their variation.
_ON_A_SMOOTHED_SOURCE = 0.1
#: Each output costs a pass through the network, so more are only estimated together.
MOST_OUTPUTS = 256
#: A number or a field is not determined if this share of its scale goes unseen.
UNSEEN = 0.02


@dataclass(frozen=True)
class Measured:
    """What a training already knows of its network's present weights."""

    #: The residuals at the held-out points.
    groups: list[Tensor]
    sizes: Sizes | None
    #: These follow the network's shape of a round ago.
    cells: Cells | None


class ErrorEstimate:
    """The errors of a network in float64 at the objective's held-out points."""

    def __init__(
        self,
        objective: Objective,
        scaler: Scaler,
        outputs: Outputs,
        network: torch.nn.Module,
        measured: Measured | None = None,
    ) -> None:
        if measured is None:
            with torch.no_grad():
                measured = Measured(objective.groups(objective.held_out, network), None, None)
        self.objective = objective
        self.outputs = outputs
        self.network = network
        self.scaler = scaler
        self.sizes = measured.sizes or scaler.sizes(network)
        self._groups = measured.groups
        self._cells = measured.cells
        pairs = enumerate(zip(objective.counted(self._groups), self.sizes.groups, strict=True))
        #: Each group's mean residual over its largest term. Squares would be ruled by a corner
        #: where two conditions disagree.
        self._shares = [
            0.0 if number in objective.noisy else float(one.abs().mean()) / size
            for number, (one, size) in pairs
        ]
        #: What the held-out points may have missed of each equation's share.
        self._on_peaks = self._shares_on_peaks()
        for number, share in enumerate(self._on_peaks):
            self._shares[number] += share
        #: The size of all residuals together.
        self.residual = math.sqrt(math.pi / 2) * math.hypot(*self._shares)

    @torch.no_grad()
    def _shares_on_peaks(self) -> list[float]:
        peaks = self.objective.peaks
        if peaks is None:
            return []
        residuals = self.objective.equations(peaks, peaks.interior.fields(self.network))
        means = (residuals.abs().sum(1) / SEARCHED).tolist()
        return [mean / size for mean, size in zip(means, self.sizes.groups, strict=False)]

    @cached_property
    def imbalance(self) -> float:
        """The share of the equations and conditions that is not met."""
        count = self.objective.shape[1]
        return max(self._shares[:count]) + max(self._shares[count:], default=0.0)

    @cached_property
    def tangent(self) -> Tangent | None:
        """None for a network that is too large to linearise."""
        return Tangent.of(self.objective, self.network, self.scaler.scales(self.sizes), self._cells)

    @cached_property
    def typical(self) -> Tensor:
        """The sizes (C, F) of the fields and of those derivatives that the output needs."""
        return self.sizes.typical[[self.sizes.channels.index(one) for one in self.outputs.channels]]

    def inside(self) -> Tensor:
        """Return the same jets (C, P, F) at points that fill the domain."""
        return self._inside.fields(self.network)

    @cached_property
    def _inside(self) -> Collocation:
        return self.scaler.inside.of_channels(self.outputs.channels)

    def change_inside(self, step: Tensor) -> Tensor:
        """Return how `inside` changes with a step of the weights, apart from floating levels."""
        change = derivative(self.inside, self.network, step)
        weights = self.scaler.counted**2
        change[0] -= (change[0] * weights).mean(0) / weights.mean() * self.sizes.is_floating
        return change * weights

    def change_of_output(self, step: Tensor) -> Tensor:
        return derivative(lambda: self.outputs(self.network), self.network, step)

    def _unseen_steps(self, count: int) -> Tensor:
        """Return random steps (count, weights) that change the residual by next to nothing."""
        tangent = self.tangent
        assert tangent is not None
        generator = seeded_generator(float64_device(tangent.residual.device), "unseen")
        draws = normal(generator, tangent.jacobian.shape[1], count).to(tangent.residual)
        return WEIGHT_DEVIATION * tangent.damping * tangent.solve(draws).T

    @cached_property
    def null_space_error(self) -> float:
        """How far the fields can move unseen, relative to their variation; zero if hardly.

        A Gauss-Newton step is blind to an error that leaves no residual, as where a condition is
        missing.
        """
        if self.tangent is None:
            return 0.0
        changes = torch.stack([self.change_inside(step)[0] for step in self._unseen_steps(3)])
        shares = changes.square().mean((0, 1)).sqrt() / self.typical[0]
        # A level that nothing sees may also drift in time.
        largest = float((shares * ~self.sizes.is_floating).max())
        return largest * (largest > max(UNSEEN, 3 * self.residual))

    @cached_property
    def growth(self) -> float:
        """The factor by which the equation magnifies errors that are too narrow for the tangent."""
        return 1.0

    @cached_property
    def _linear_error(self) -> tuple[Tensor, Tensor, float] | None:
        """Return the error's root mean square and median (C, F), and the output's error."""
        if (tangent := self.tangent) is None:
            return None
        step = tangent.step(tangent.residual)
        change = self.change_inside(step)
        shares = change[0].square().mean(0).sqrt() / self.typical[0]
        if isinstance(self.network, Child) and shares.max() > _MAGNIFIED * self.residual:
            step = tangent.deep_step(tangent.residual)
            change = self.change_inside(step)
        own = float(self.change_of_output(step).norm())
        if self.outputs.size <= MOST_OUTPUTS:
            # The step's effect on the output may cancel by chance, and that of the rest need not.
            influence = tangent.jacobian @ tangent.solve(self._output_slopes.T)
            rest = (tangent.residual + tangent.jacobian @ step).abs() @ influence.abs()
            own = math.hypot(own, _UNCANCELLED * float(rest.norm()))
        return change.square().mean(1).sqrt(), change.abs().median(1).values, own

    @cached_property
    def _training_errors(self) -> tuple[Tensor, float]:
        """Each field's error (F,) relative to its variation, and the norm of the output's."""
        typical = self.typical
        found = self._linear_error
        if found is None:
            found = 10 * self.residual * typical, 10 / 1.5 * self.residual * typical, 0.0
        (mean, median, own) = found
        unexplained = _UNEXPLAINED * self.residual * typical
        unexplained = unexplained * self.growth
        # An error at a front is not the output's, unless its own change says so.
        usual = self.output_size(unexplained + 1.5 * median)
        own += self.null_space_error * self.output_size() if self.null_space_error else 0.0
        pointwise = _POINTWISE_OF_A_CHILD if isinstance(self.network, Child) else _POINTWISE
        return (unexplained + mean)[0] / typical[0] + self.null_space_error, max(
            own, pointwise * usual
        )

    @property
    def errors(self) -> tuple[float, float]:
        """What more training can remove: the worst field's relative error, and the output's."""
        return float(self._training_errors[0].max()), self._training_errors[1]

    @property
    def declared(self) -> tuple[float, float]:
        """The same with all else that is known to add to them."""
        return self.errors

    @property
    def field_error(self) -> float:
        """The worst field's error, relative to its variation."""
        return self.declared[0]

    def relative_error(self, output: Tensor, fields: Tensor) -> float:
        """Return the error to declare for an `output`. `fields` (P, F) fill the domain."""
        miss = self.declared[1]
        if self.outputs.are_on_a_smoothed_source:
            miss += _ON_A_SMOOTHED_SOURCE * self.output_size()
        return miss / max(float(output.norm()), miss, 1e-300)

    def unknowns(self) -> dict[str, float | None]:
        """Return each unknown's uncertainty, or None where the data do not determine it."""
        return {}

    def findings(self, tol: float) -> list[str]:
        """Return what limits the solution and is not the training's fault."""
        return []

    def advice(self) -> str:
        """Say where most of the residual is, and what would help with that."""
        peaks = self.objective.peaks
        if peaks is not None and 2 * max(self._on_peaks) > max(self._shares):
            place = named(self.objective.problem, peaks.interior.points[0])
            return (
                f"a small source near {place} is not "
                "resolved; widen it at the same total, or cut it out and prescribe its flux"
            )
        if self.null_space_error:
            return (
                "the fields can change much at next to no residual; add a condition if one is "
                "missing, or else give a smaller tol, or solve for a logarithm where a field gets "
                "tiny and grows again"
            )
        return advice(self.objective, self._groups, self.sizes.groups)

    def output_size(self, sizes: Tensor | None = None) -> float:
        """Return the output's size if the fields' jets (C, F) had these sizes, with any signs."""
        outputs = self.outputs
        sizes = self.typical if sizes is None else sizes
        generator = seeded_generator(float64_device(sizes.device), "signs")
        signs = normal(generator, 8, *sizes.shape, len(outputs.points)).sign().to(sizes)
        signs[0] = 1
        changes = outputs.change(self.network, signs * sizes[..., None])
        return float(changes.reshape(8, -1).norm(dim=1).max())

    @cached_property
    def _output_slopes(self) -> Tensor:
        """The derivatives (q, weights) of the output."""
        with torch.enable_grad():
            output = self.outputs.of(self.outputs.jets(self.network)).flatten()
            weights = trainable(self.network)
            rows = [
                torch.autograd.grad(one, weights, retain_graph=True, materialize_grads=True)
                for one in output
            ]
        return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])

    def amplification(self) -> float:
        """Return how far the output can move for a unit of scaled residual. Large means loose."""
        if self.tangent is None or self.outputs.size > MOST_OUTPUTS:
            return 0.0
        slopes = self._output_slopes
        reach = float((slopes.T * self.tangent.solve(slopes.T)).sum().sqrt())
        return reach / max(self.output_size(), 1e-300)

    def _response(self, shift: Tensor) -> Tensor | None:
        """Return the step of the weights that goes with a small `shift` (d,) of the inputs."""
        objective = self.objective
        tangent = self.tangent
        # An integral's weights are too noisy to be differentiated by a shape.
        if tangent is None or (objective.integrals and is_moving(objective.problem.original)):
            return None
        ahead, behind = (tangent.moved(objective.z + sign * shift) for sign in (1, -1))
        return tangent.deep_step((ahead - behind) / 2)

    @torch.no_grad()
    def gradient(self, steps: Tensor) -> Tensor | None:
        """Return d(output)/dz (q, d) by differences of `steps` (d,), which may be zero."""
        steps = steps.to(next(self.network.parameters()).device)
        columns = []
        for shift in steps.diag():
            if (change := self._difference(shift)) is None:
                return None
            columns.append(change)
        return torch.stack(columns, 1) / steps.where(steps > 0, torch.inf)

    def _difference(self, shift: Tensor) -> Tensor | None:
        """Return the change of the output (q,) that a `shift` (d,) of the inputs makes."""
        if (step := self._response(shift)) is None:
            return None
        problem = self.objective.problem
        z = self.objective.z
        ahead, behind = (
            Outputs(problem.at(one), one)(self.network) for one in (z + shift, z - shift)
        )
        return (ahead - behind) / 2 + self.change_of_output(step)
