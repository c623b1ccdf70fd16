"""One network's way through the stages, in rounds. It knows nothing of Lightning."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.progress import report_status
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.trainers._estimates.assessment import Assessment
from nippas_torch.trainers._estimates.judging import kind_of_assessment
from nippas_torch.trainers._loss.draws import Draws
from nippas_torch.trainers._loss.levenberg import LevenbergMarquardt
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.scaling import Scaler
from nippas_torch.trainers._networks.perceptron import Perceptron, trainable, weight_count
from nippas_torch.trainers._networks.unknowns import unknown_columns
from nippas_torch.trainers._training.recipe import FIRST_ORDER, Stage

# Steps between new points and held-out checks.
_ROUND = {"adam": 125, "soap": 125, "lbfgs": 100, "levenberg-marquardt": 10}
_LBFGS_ITERATIONS = 20
# Few points a weight make cheap steps, but the network may fit the points and not the equation.
# So there are more whenever the held-out loss is this many times the one on those points.
_POINTS_A_WEIGHT, _MOST_POINTS_A_WEIGHT, _OVERFITTED = 1.5, 3.3, 2.5
# A step's cost rises with the sixth power of the width, so a network grows by this factor, and only
# when so many rounds have cut its loss by less than so much.
_GROWTH, _SLOW_ROUNDS, _SLOW_GAIN = 1.35, 4, 2.5
# At a plateau the network follows the noise of its points, so it ends on so many times as many.
_FINAL_POINTS, _FINAL_ROUNDS = 4, 2

# If the residual does not hold the fields after so many more rounds, it never will.
_SLACK_ROUNDS = 4

#: A network with a loss below this has found the solution's shape.
SHAPED = 1e-4

# In the first round, measurements count so many times more beside all else than later.
_DATA_FIRST = 100.0

# The estimate misses a part of the error that the network cannot express.
_MARGIN = 1.3


@dataclass(frozen=True)
class Pace:
    """Training gives up if it would need more than so many `rounds` to its aim, or to `loss`.

    Its pace is that of the last half as many rounds.
    """

    rounds: int
    loss: float


@dataclass(frozen=True)
class Aim:
    """When a network is good enough, and how wide it may grow on the way."""

    #: The wanted error of the fields, relative to their variation.
    tol: float | None = None
    #: The size that the output's error is relative to, if it counts too.
    output_size: float | None = None
    #: From how many solves that size is known.
    solves: int = 0
    widest: int = 0
    is_cold: bool = True
    pace: Pace | None = None
    #: Whether another start follows a failure.
    has_second_chance: bool = False
    #: The largest share of the equations that may be unmet, whatever the error is.
    acceptable: float = math.inf
    #: What the progress line calls this attempt.
    label: str = "network"

    def error(self, assessment: Assessment) -> float:
        fields, output = assessment.errors
        if not self.output_size:
            return _MARGIN * fields
        # The first outputs may be tiny by chance, and would ask for minutes of needless training.
        size = max(self.output_size, assessment.output_size() / self.solves**2)
        # A study needs the output. Its fields only guide the search, and may be coarser.
        return max(fields / 100, output / size)


class Training:
    """Ends with the weights of the lowest held-out loss, and a `reason`.

    The reason is "target", "plateau", "steps" or "diverged"; None while training goes on.
    """

    def __init__(
        self,
        objective: Objective,
        network: torch.nn.Module,
        stages: Sequence[Stage],
        seed: int,
        aim: Aim,
    ) -> None:
        self.objective, self._network, self._stages, self._seed = objective, network, stages, seed
        self._aim, self._outputs = aim, Outputs(objective.problem, objective.z)
        self._draws, self._batch = Draws(objective, seed), objective.held_out
        self._scaler = Scaler(objective, self._batch, self._outputs.channels)
        if isinstance(network, Perceptron):
            (self._scaler.start if aim.is_cold else self._scaler.adopt)(network)
        self._least_variation = self._scaler.least_variation(network) if aim.is_cold else None
        objective.scales = self._scaler.scales(self._scaler.sizes(network, self._least_variation))
        self.optimizers = [self._optimizer(stage) for stage in stages]
        self.reason: str | None = None
        #: That of the present weights, if one was made.
        self.assessment: Assessment | None = None
        self.loss = self.best_loss = self._trained_loss = math.inf
        self.stage = self.steps = 0
        self._stage_steps = self._stale_rounds = self._final_rounds = 0
        self._best_state: dict[str, Any] = {}
        self._recent: list[float] = []
        # The error over the root of the loss, as last measured.
        self._amplification = 0.5
        self._slack_rounds, self._has_grown = 0, False
        self._is_measured, self._points_a_weight = False, _POINTS_A_WEIGHT
        # The fields first take the shape that suits the guesses and the measurements. Random ones
        # would drag an unknown anywhere, and an eigenvalue to another mode.
        self._holds_unknowns = aim.is_cold
        if aim.is_cold and objective.measured and not objective.is_scaled_by_hand:
            objective.scales = [
                scale * (1 if number in objective.measured else _DATA_FIRST)
                for number, scale in enumerate(objective.scales)
            ]
        self._assess()

    def _parameters(self) -> list[Tensor]:
        return trainable(self._network)

    def _optimizer(self, stage: Stage) -> torch.optim.Optimizer:
        parameters = self._parameters()
        if stage.optimizer == "adam":
            return torch.optim.Adam(parameters)
        if stage.optimizer == "soap":
            from pytorch_optimizer import SOAP

            return SOAP(parameters, betas=(0.95, 0.99), weight_decay=0.0)
        if stage.optimizer == "lbfgs":
            return torch.optim.LBFGS(
                parameters,
                max_iter=_LBFGS_ITERATIONS,
                history_size=50,
                tolerance_grad=0,
                tolerance_change=0,
                line_search_fn="strong_wolfe",
            )

        def evaluate() -> tuple[float, Tensor]:
            groups = self.objective.groups(self._batch, self._network)
            return float(self.objective.loss_of(self._batch, groups)), torch.cat(groups)

        def linearised() -> tuple[Tensor, Tensor, Tensor]:
            found = self.objective.linearised(self._batch, self._network)
            if self._holds_unknowns:
                found[1][:, unknown_columns(self._network)] = 0
            return found

        return LevenbergMarquardt(parameters, linearised, evaluate)

    @property
    def _wanted_loss(self) -> float:
        tol = self._aim.tol
        if tol is None or not self.objective.strategy.is_linearisable:
            return 0.0
        return (tol / self._amplification) ** 2

    def advance(self, wrapper: Any = None) -> None:
        """Train for one round. Its first step goes through `wrapper`, if the optimiser has one."""
        stage, optimizer = self._stages[self.stage], self.optimizers[self.stage]
        count = stage.points
        if self._aim.widest:
            weights = weight_count(self._parameters())
            count = max(
                count,
                64
                * math.ceil(self._points_a_weight * weights / self.objective.shape[1] ** 0.5 / 64),
            )
        count *= _FINAL_POINTS if self._final_rounds else 1
        is_stochastic = stage.optimizer in FIRST_ORDER
        batches = self._draws(
            count, stage.batches if is_stochastic else 1, self._network if stage.resample else None
        )
        stride = _LBFGS_ITERATIONS if stage.optimizer == "lbfgs" else 1

        def closure() -> Tensor:
            loss = self.objective.loss(self._batch, self._network)
            optimizer.zero_grad()
            loss.backward()
            return loss.detach()

        start, self.assessment = self._stage_steps, None
        if isinstance(optimizer, LevenbergMarquardt):
            optimizer.loss = None
        # The loss on the training points runs ahead of the held-out one, by as much as last time.
        enough = (
            self._wanted_loss
            / 2
            * (not self._slack_rounds)
            * min(1.0, self._trained_loss / max(self.loss, 1e-300))
        )
        try:
            for step in range(start, min(start + _ROUND[stage.optimizer], stage.steps), stride):
                self._batch = batches[step % len(batches)]
                if is_stochastic:
                    rise, fall = (
                        (step + 1) / min(50, stage.steps / 8),
                        (1 - step / stage.steps) / 0.7,
                    )
                    optimizer.param_groups[0]["lr"] = stage.learning_rate * min(1.0, rise, fall)
                # Lightning's wrapper counts steps and calls hooks, which is too slow for each one.
                stepper: Any = wrapper if wrapper and step == start else optimizer
                reached = stepper.step(closure)
                self._stage_steps = min(step + stride, stage.steps)
                if isinstance(optimizer, LevenbergMarquardt):
                    self._trained_loss = reached
                    if reached < enough:
                        break
        except torch.linalg.LinAlgError:
            self.reason = "diverged"
        self.steps += self._stage_steps - start
        self._assess()
        is_falling = 1 < len(self._recent) < 5 and self._recent[-2] > 1.5 * self.loss
        self._holds_unknowns &= bool(self.objective.integrals) and is_falling
        self._decide(stage)
        report_status(f"{self._aim.label}: step {self.steps}, loss {self.loss:.1e}")

    def _assess(self) -> None:
        objective = self.objective
        with torch.no_grad():
            groups = objective.groups(objective.held_out, self._network)
        self.loss = objective.held_out_loss(groups)
        if self.loss > _OVERFITTED * self._trained_loss:
            self._points_a_weight = min(1.3 * self._points_a_weight, _MOST_POINTS_A_WEIGHT)
        follows = objective.noisy or not objective.is_scaled_by_hand
        if self.steps and math.isfinite(self.loss) and follows:
            scales = self._scaler.scales(self._scaler.sizes(self._network, self._least_variation))
            # The scales follow the solution as it takes shape, in steps, so that losses compare.
            if (
                max(
                    abs(math.log(new / old))
                    for new, old in zip(scales, objective.scales, strict=True)
                )
                > 0.7
            ):
                objective.scales, before = scales, self.loss
                self.loss = objective.held_out_loss(groups)
                change = self.loss / max(before, 1e-300)
                self.best_loss, self._recent = (
                    self.best_loss * change,
                    [loss * change for loss in self._recent],
                )
            self._least_variation = None if self.loss < SHAPED else self._least_variation
        if self._holds_unknowns and self.steps and objective.measured:
            # Losses from before the equations had their weight say nothing of those to come.
            self.best_loss, self._recent = math.inf, []
        self._stale_rounds = 0 if self.loss < 0.9 * self.best_loss else self._stale_rounds + 1
        if self.loss < self.best_loss:
            network, self.best_loss = self._network, self.loss
            self._best_state = (
                network.weights()
                if isinstance(network, Perceptron)
                else copy.deepcopy(network.state_dict())
            )
        self._recent.append(self.best_loss)

    def _is_accurate(self) -> bool:
        # An assessment costs a third of a round, so it pays to look early.
        gate = self._wanted_loss * (1.5 if self._is_measured else 10)
        # Noise in the data may make a far larger error good enough.
        gate = max(gate, SHAPED) if self.objective.noisy else gate
        if self._aim.tol is None or not self.loss <= gate:
            # One unlucky assessment must not put off the next for long.
            self._amplification *= 0.85 if self._is_measured else 1.0
            return False
        self._is_measured = True
        self.assessment = kind_of_assessment(self.objective)(
            self.objective, self._scaler, self._outputs, copy.deepcopy(self._network)
        )
        error = self._aim.error(self.assessment)
        self._slack_rounds = self._slack_rounds + 1 if self.assessment.slack else 0
        if not self._slack_rounds:
            self._amplification = max(error / math.sqrt(self.loss + 1e-300), 0.1)
        # So large an error from so small a residual comes from the choice of the points.
        if self._amplification > 1 and error > self._aim.tol:
            self._points_a_weight = max(self._points_a_weight, _MOST_POINTS_A_WEIGHT)
        return error <= self._aim.tol and self.assessment.imbalance <= self._aim.acceptable

    def _is_trapped(self) -> bool:
        """Tell whether even a wider network has got nowhere. Another start is then cheaper."""
        recent, is_wider = self._recent, self._has_grown and self._aim.has_second_chance
        return is_wider and len(recent) > _SLOW_ROUNDS and SHAPED < recent[0] < 1.2 * self.best_loss

    def _grows(self) -> bool:
        network, optimizer = self._network, self.optimizers[self.stage]
        is_slow = (
            len(self._recent) > _SLOW_ROUNDS
            and self._recent[-1 - _SLOW_ROUNDS] < _SLOW_GAIN * self.best_loss
        )
        if not (is_slow and isinstance(network, Perceptron) and network.width < self._aim.widest):
            return False
        # Close to the aim, a few more cheap steps get there sooner.
        if self.best_loss**2 / self._recent[-1 - _SLOW_ROUNDS] < self._wanted_loss:
            return False
        width = math.ceil(_GROWTH * network.width)
        width = width if 1.1 * width < self._aim.widest else self._aim.widest
        network.widen(width, seeded_generator(CPU, "growth", self._seed, width))
        optimizer.param_groups[0]["params"] = self._parameters()
        self._recent, self._stale_rounds, self._has_grown = [], 0, True
        return True

    def _is_too_slow(self) -> bool:
        pace, recent = self._aim.pace, self._recent
        if pace is None or not self.best_loss > 0 or len(recent) <= pace.rounds // 2 + 1:
            return False
        gain = 2 * math.log(recent[-1 - pace.rounds // 2] / self.best_loss)
        return gain < math.log(self.best_loss / max(self._wanted_loss, pace.loss))

    def _decide(self, stage: Stage) -> None:
        is_stale = stage.patience is not None and self._stale_rounds >= stage.patience
        slack_rounds = 1 if self._aim.pace else _SLACK_ROUNDS
        if self.reason is not None or not math.isfinite(self.loss):
            self.reason = "diverged"
        elif self.loss <= stage.target_loss or self._is_accurate():
            self.reason, self._best_state = "target", {}
            self.best_loss = self.loss
        elif self._is_too_slow() or self._is_trapped() or self._slack_rounds >= slack_rounds:
            self.reason = "plateau"
        elif self._final_rounds:
            self._final_rounds -= 1
            self.reason = None if self._final_rounds else "plateau"
        elif self._stage_steps >= stage.steps or (not self._grows() and is_stale):
            if self.stage + 1 < len(self._stages):
                self.stage, self._stage_steps, self._stale_rounds = self.stage + 1, 0, 0
            elif is_stale and self._aim.widest > 1 and self._stage_steps < stage.steps:
                self._final_rounds = _FINAL_ROUNDS
            else:
                self.reason = "plateau" if is_stale else "steps"

    @property
    def is_slack(self) -> bool:
        """Whether the residual was last seen not to hold the fields."""
        return self._slack_rounds > 0

    def progress(self) -> dict[str, int]:
        """Return how far the stages have come, for a checkpoint."""
        return {"stage": self.stage, "steps": self.steps, "stage_steps": self._stage_steps}

    def resume(self, stage: int, steps: int, stage_steps: int) -> None:
        self.stage, self.steps = min(stage, len(self._stages) - 1), steps
        self._stage_steps = min(stage_steps, self._stages[self.stage].steps)

    def finish(self) -> None:
        """Leave the network with its best weights, in the form in which it is stored."""
        network = self._network
        if self._best_state:
            self.assessment = None
            (network.take if isinstance(network, Perceptron) else network.load_state_dict)(
                self._best_state
            )
            self._best_state = {}
        if isinstance(network, Perceptron):
            network.set_units(None)
