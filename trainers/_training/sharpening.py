"""Trains a network for an inviscid conservation law, while its viscosity falls.

Each round is a few Levenberg-Marquardt steps on new points, at a viscosity a little lower than the
last. A residual is divided by its point's density, which makes it what the point's cell fails to
conserve. The shocks are then those of the entropy solution. All schedules are counts.
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.progress import report_status
from nippas_torch._base.tensors import CPU, float64_device, seeded_generator
from nippas_torch.trainers._estimates.shocks import SharpenedErrorEstimate
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.places import bounds_of
from nippas_torch.trainers._networks.reflected import Reflected
from nippas_torch.trainers._networks.sharpened import Sharpened
from nippas_torch.trainers._shocks.law import Law
from nippas_torch.trainers._shocks.lines import ON_A_LINE, Lines
from nippas_torch.trainers._shocks.viscous import FIRST_VISCOSITY, Viscous
from nippas_torch.trainers._shocks.weak import WeakObjective, cosines
from nippas_torch.trainers._steps.optimizer import LevenbergMarquardt, Plan
from nippas_torch.trainers._training.recipe import Stage
from nippas_torch.trainers._training.rules import DOUBTFUL, LossHistory
from nippas_torch.trainers._training.training import Aim

# Viscosities are in the law's unit. These are the last one without a tol, and the lowest that a tol
# may ask for.
_USUAL_LAST = 5e-5
_LOWEST = 4e-6
# Above this the viscosity's own error is the larger one, so fewer points do.
_ROUGH = 4e-4
_ROUGH_SHARE = 0.6
# The error is first estimated at the viscosity that is this share of tol.
_SHARE_OF_TOL = 1 / 16
# A residual counts with this power of its point's volume. Above one, a front's points count less.
_POWER = 1.1
# In mean residuals, where the loss turns linear. Less biases a shock's speed, and more lets
# outliers rule.
_KNEE = 2.0
# The error is the change since this many times the viscosity.
_COARSER = 3.0


class _Schedule(NamedTuple):
    #: The rounds at the first viscosity, in each decade, and at the last viscosity.
    opening: int
    a_decade: int
    closing: int
    #: With many more steps on one set of points, a front slips between them.
    steps: int


_COLD = _Schedule(6, 12, 2, 6)
_WARM = _Schedule(3, 7, 1, 6)
# The fronts of a network along the characteristics hardly move with the inputs.
_QUICK = _Schedule(3, 6, 0, 3)


class Sharpening:
    """Offers a `PINNModule` what `Training` does."""

    stage = 0
    is_undetermined = False
    wanted_loss = 0.0

    def __init__(
        self, inviscid: Objective, network: Sharpened, stage: Stage, seed: int, aim: Aim
    ) -> None:
        z = inviscid.z
        self._inviscid = inviscid
        self._law = Law(inviscid)
        self._law.check_conservation_form()
        self._problem = Viscous(inviscid, self._law, z)
        self.objective = WeakObjective(self._problem, z)
        self._network = network
        self._stage = stage
        self._seed = seed
        self._aim = aim
        is_cold = not network.pinn_viscosity > 0
        warm = _QUICK if isinstance(network, Reflected) else _WARM
        self._schedule = _COLD if is_cold else warm
        self._start(is_cold=is_cold)
        self.optimizers: list[Any] = [LevenbergMarquardt(self.objective, network)]
        self.history = LossHistory()
        self.reason: str | None = None
        self.estimate: SharpenedErrorEstimate | None = None
        self.is_accurate = False
        self.steps = 0
        self._rounds = 0
        self._last = (
            _USUAL_LAST
            if aim.tol is None
            else min(max(_SHARE_OF_TOL * aim.tol, _USUAL_LAST), _ROUGH)
        )
        self._rounds_at_last = 0
        #: The weights at each viscosity so far.
        self._path: dict[float, Tensor] = {}

    @torch.no_grad()
    def _start(self, *, is_cold: bool) -> None:
        network = self._network
        law = self._law
        if not is_cold:
            network.load_flat(network.pinn_restart)
        if isinstance(network, Reflected):
            return
        interior = self._inviscid.batch(256, 1).interior
        factors = interior.factor[0]
        size = factors.square().mean(0).sqrt()
        shift = (law.middle.to(size) - interior.offset[0].mean(0)) / size * (factors.std(0) == 0)
        units = torch.stack([shift, law.scales.to(size) / 2 / size])
        network.set_units(units, keep_outputs=not is_cold)

    def _viscosity(self) -> float:
        decades = max(self._rounds + 1 - self._schedule.opening, 0) / self._schedule.a_decade
        return max(FIRST_VISCOSITY * 10**-decades, self._last)

    def _batch(self, viscosity: float) -> Batch:
        objective = self.objective
        self._problem.viscosity = viscosity
        objective.scales = self._problem.scales()
        share = _ROUGH_SHARE if viscosity > _ROUGH else 1.0
        lines = round(share * self._stage.points / ON_A_LINE) * len(self._law.space)
        generator = seeded_generator(CPU, "lines", self._seed, self._rounds)
        batch = Lines(objective, self._network, generator).batch(max(lines, 4), ON_A_LINE)
        assert batch.weights is not None
        with torch.no_grad():
            residuals = objective.equations(batch, batch.interior.fields(self._network))
        scales = residuals.new_tensor(objective.scales[: len(residuals)])
        shares = batch.weights**_POWER
        sizes = (residuals / scales[:, None]).norm(dim=0) * shares
        weights = shares**2 / (1 + sizes / (_KNEE * sizes.mean() + 1e-30))
        edge_weights = None if batch.edge_weights is None else batch.edge_weights**2
        lower, upper = bounds_of(self._problem, objective.z)
        places = ((batch.interior.points - lower) / (upper - lower)).to(residuals)
        tests = cosines(places, batch.weights, self._law.time)
        return replace(batch, weights=weights, edge_weights=edge_weights, tests=tests)

    def advance(self, wrapper: Any = None) -> None:
        (optimizer,) = self.optimizers
        viscosity = self._viscosity()
        self.estimate = None
        (group,) = optimizer.param_groups
        # The new points are another problem, on which the last step was too bold.
        group["damping"] = 2 * group["damping"] if group["damping"] else 1e-2
        optimizer.plan = Plan(self._batch(viscosity), self._schedule.steps, 0.0, False)
        (wrapper or optimizer).step()
        self.steps += optimizer.steps_taken
        self._rounds += 1
        self.history.latest = self.history.best = optimizer.loss
        self._note(viscosity)
        report_status(f"{self._aim.label}: step {self.steps}, viscosity {viscosity:.1e}")
        self._decide(viscosity)

    def _note(self, viscosity: float) -> None:
        network = self._network
        self._path[viscosity] = network.flat_weights()
        coarser = min(self._path, key=lambda one: abs(math.log(one / (_COARSER * viscosity))))
        network.pinn_coarse = self._path[coarser]
        network.pinn_restart = self._path[max(self._path)]
        network.pinn_viscosity.fill_(viscosity)

    def _decide(self, viscosity: float) -> None:
        self._rounds_at_last += viscosity <= self._last
        if not math.isfinite(self.history.latest):
            self.reason = "diverged"
        elif self.steps >= self._stage.steps:
            self.reason = "steps"
        elif self._rounds_at_last > self._schedule.closing:
            self._judge(viscosity)

    def _judge(self, viscosity: float) -> None:
        """End, or aim at the viscosity that would meet tol. The error is in proportion to it."""
        z = self._inviscid.z
        z = z.to(float64_device(z.device)).double()
        inviscid = Objective(self._problem.original, z)
        network = copy.deepcopy(self._network).to(z.device).double()
        estimate = SharpenedErrorEstimate(
            inviscid, Outputs(inviscid.problem, z), network, self._law
        )
        self.estimate = estimate
        tol = self._aim.tol
        error = self._aim.error(estimate)
        self.is_accurate = tol is not None and error <= tol
        is_leaking = estimate.is_stuck and error > (tol or DOUBTFUL)
        if self.is_accurate:
            self.reason = "target"
        elif is_leaking and self._schedule is _QUICK:
            self._go_back()
        elif tol is None or is_leaking or viscosity <= _LOWEST:
            self.reason = "plateau"
        else:
            self._rounds -= self._schedule.closing
            self._rounds_at_last = 0
            self._last = max(viscosity * min(0.7 * tol / error, 0.5), _LOWEST)

    def _go_back(self) -> None:
        """Sharpen again from the first viscosity, more slowly and on twice the points."""
        self._start(is_cold=False)
        self._schedule = _WARM._replace(steps=4)
        self._stage = replace(self._stage, points=2 * self._stage.points)
        self._rounds = self._rounds_at_last = 0
        self._path.clear()

    def progress(self) -> dict[str, int]:
        return {"stage": 0, "steps": self.steps, "stage_steps": 0}

    def resume(self, stage: int, steps: int, stage_steps: int) -> None:
        """A checkpoint's network goes back to the first viscosity, like any warm one."""

    def finish(self) -> None:
        self._network.set_units(None)
