"""One network's way through the stages, in rounds. Its decisions are in `rules`.

It knows nothing of Lightning.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.progress import report_status
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._estimates.assessment import ErrorEstimate, Measured
from nippas_torch.trainers._estimates.judging import kind_of_estimate
from nippas_torch.trainers._loss.draws import Draws
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.scaling import Scaler, Sizes
from nippas_torch.trainers._networks.perceptron import Perceptron, trainable, weight_count
from nippas_torch.trainers._networks.unknowns import PARAMETER, STRETCH, rescales
from nippas_torch.trainers._steps.optimizer import LevenbergMarquardt, Plan
from nippas_torch.trainers._training import rules
from nippas_torch.trainers._training.recipe import FIRST_ORDER, LEAST_SQUARES, Stage
from nippas_torch.trainers._training.rules import SHAPED, Pace

# Steps between new points and held-out checks.
_ROUND = {"adam": 125, "soap": 125, "lbfgs": 100, "levenberg-marquardt": 10, LEAST_SQUARES: 8}
_LBFGS_ITERATIONS = 20
# On a device, Levenberg-Marquardt steps cost little beside the new points and the checks.
_DEVICE_ROUND = 60
# So a round there also goes on to a loss this many times lower, which spares a second estimate.
_DEVICE_OVERSHOOT = 10.0
# A further step of a child costs less than a second estimate, and gains decades.
_CHILD_OVERSHOOT = 100.0
# At a plateau the network follows the noise of its points, so two last rounds have four times as
# many.
_FINAL_POINTS = 4
_FINAL_ROUNDS = 2
# Stop after four rounds in which the solution can change without changing the residual. A condition
# is probably missing.
_UNDETERMINED_ROUNDS = 4
# In the first round, measurements count a hundred times more beside all else than later.
_DATA_FIRST = 100.0
# An unknown that then grows by this factor in one round had a guess of another order.
_LEAP = 5.0
# The estimate misses a part of the error that the network cannot express.
_MARGIN = 1.3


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
    #: Whether a miss would be dear, so that the first round already has all its points.
    is_thorough: bool = False
    #: What the progress line calls this attempt.
    label: str = "network"

    def error(self, estimate: ErrorEstimate) -> float:
        fields, output = estimate.errors
        if not self.output_size:
            return _MARGIN * fields
        # The first outputs may be tiny by chance, and would ask for minutes of needless training.
        size = max(self.output_size, estimate.output_size() / self.solves**2)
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
        self.objective = objective
        self._network = network
        #: Whether it is solved by least squares, in a round or two.
        self._is_child = stages[0].optimizer == LEAST_SQUARES
        self._stages = stages
        self._seed = seed
        self._aim = aim
        self._outputs = Outputs(objective.problem, objective.z)
        self._draws = Draws(objective, seed)
        self._batch = objective.held_out
        self._scaler = Scaler(objective, self._batch, self._outputs.channels)
        if isinstance(network, Perceptron):
            (self._scaler.start if aim.is_cold else self._scaler.adopt)(network)
        self._least_variation = self._scaler.least_variation(network) if aim.is_cold else None
        objective.scales = self._scaler.scales(self._present_sizes())
        self.optimizers = [self._optimizer(stage) for stage in stages]
        self.reason: str | None = None
        #: That of the present weights, if one was made.
        self.estimate: ErrorEstimate | None = None
        #: Whether that estimate has met the aim.
        self.is_accurate = False
        self.history = rules.LossHistory()
        self._errors = rules.ErrorModel()
        self.stage = 0
        self.steps = 0
        self._stage_steps = 0
        self._final_rounds = 0
        self._best_state: dict[str, Any] = {}
        self._has_widened = False
        self._points_a_weight = rules.FEWEST_POINTS_A_WEIGHT
        if aim.is_thorough or not objective.z.is_cpu:
            # Longer rounds need more points, and networks of one shape share their steps.
            self._points_a_weight = rules.MOST_POINTS_A_WEIGHT
        self._holds_unknowns = False
        #: The weights that a cold start with unknowns and measurements may go back to.
        self._first_weights: dict[str, Tensor] = {}
        if aim.is_cold:
            self._begin_with_the_data()
        if aim.is_cold and objective.measured and unknowns_of(objective.problem):
            self._first_weights = self._weights()
        self._groups: list[Tensor] = []
        self._sizes: Sizes | None = None
        if not self._is_child:
            # A child's start is never worth keeping.
            self._look_back()

    def _begin_with_the_data(self) -> None:
        """Let the fields first take the shape that suits the guesses and the measurements.

        Random ones would drag an unknown anywhere, and an eigenvalue to another mode.
        """
        objective = self.objective
        self._holds_unknowns = True
        if objective.measured and not objective.is_scaled_by_hand:
            objective.scales = [
                scale * (1 if number in objective.measured else _DATA_FIRST)
                for number, scale in enumerate(objective.scales)
            ]

    def _starts_over(self) -> bool:
        """Begin again from an unknown's new value, if it has leapt in its first free round.

        The fields were then shaped by so wrong a guess that they may never recover.
        """
        network = self._network
        if not self._first_weights or self._holds_unknowns:
            return False
        weights = self._first_weights
        self._first_weights = {}
        if not rescales(self.objective.problem, network, factor=_LEAP):
            return False
        own = {
            name: one for name, one in network.state_dict().items() if name in (PARAMETER, STRETCH)
        }
        self._first_weights = weights | copy.deepcopy(own)
        self._load(self._first_weights)
        self.history = rules.LossHistory()
        self._best_state = {}
        self.optimizers[self.stage].param_groups[0] |= {
            "params": self._parameters(),
            "damping": None,
        }
        self._least_variation = self._scaler.least_variation(network)
        self.objective.scales = self._scaler.scales(self._present_sizes())
        self._begin_with_the_data()
        return True

    def _present_sizes(self) -> Sizes:
        return self._scaler.sizes(self._network, self._least_variation)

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
        return LevenbergMarquardt(self.objective, self._network)

    @property
    def wanted_loss(self) -> float:
        tol = self._aim.tol
        if tol is None or not self.objective.strategy.is_linearisable:
            return 0.0
        return self._errors.wanted_loss(tol)

    @property
    def _aimed_loss(self) -> float:
        """The loss at which the stage will end, for its error or for its own target."""
        return max(self.wanted_loss, self._stages[self.stage].target_loss)

    def advance(self, wrapper: Any = None) -> None:
        """Train for one round. Its first step goes through `wrapper`, if the optimiser has one."""
        stage = self._stages[self.stage]
        start = self._stage_steps
        self.estimate = None
        try:
            self._take_steps(stage, wrapper)
        except torch.linalg.LinAlgError:
            self.reason = "diverged"
        self.steps += self._stage_steps - start
        if self._is_child:
            # It takes a further round only if it has slipped between its points.
            self._points_a_weight = rules.MOST_POINTS_A_WEIGHT
        if self.reason is None and self._starts_over():
            return
        self._rescales()
        self._look_back()
        if not (self.objective.integrals and rules.is_taking_shape(self.history)):
            self._holds_unknowns = False
        self._decide(stage)
        report_status(f"{self._aim.label}: step {self.steps}, loss {self.history.latest:.1e}")

    def _rescales(self, doubts: Iterable[float | None] | None = None) -> bool:
        if not rescales(self.objective.problem, self._network, doubts):
            return False
        # The losses and the weights so far were in other units.
        self.history = rules.LossHistory(self.history.latest, trained=self.history.trained)
        self._best_state = {}
        return True

    def _point_count(self, stage: Stage) -> int:
        count = stage.points
        if self._aim.widest or self._is_child:
            weights = weight_count(self._parameters())
            wanted = self._points_a_weight * weights / self.objective.shape[1] ** 0.5
            count = max(count, 64 * math.ceil(wanted / 64))
        return count * _FINAL_POINTS if self._final_rounds else count

    def _take_steps(self, stage: Stage, wrapper: Any) -> None:
        optimizer = self.optimizers[self.stage]
        is_stochastic = stage.optimizer in FIRST_ORDER
        batches = self._draws(
            self._point_count(stage),
            stage.batches if is_stochastic else 1,
            self._network if stage.resample else None,
        )

        if isinstance(optimizer, LevenbergMarquardt):
            self._take_round(stage, batches[0], optimizer, wrapper or optimizer)
            return

        def closure() -> Tensor:
            loss = self.objective.loss(self._batch, self._network)
            optimizer.zero_grad()
            loss.backward()
            return loss.detach()

        start = self._stage_steps
        stride = _LBFGS_ITERATIONS if stage.optimizer == "lbfgs" else 1
        for step in range(start, min(start + _ROUND[stage.optimizer], stage.steps), stride):
            self._batch = batches[step % len(batches)]
            if is_stochastic:
                share = rules.learning_rate_share(step, stage.steps)
                optimizer.param_groups[0]["lr"] = stage.learning_rate * share
            # Lightning's wrapper counts steps and calls hooks, which is too slow for each one.
            stepper: Any = wrapper if wrapper and step == start else optimizer
            stepper.step(closure)
            self._stage_steps = min(step + stride, stage.steps)

    def _take_round(
        self, stage: Stage, batch: Batch, optimizer: LevenbergMarquardt, wrapper: Any
    ) -> None:
        enough = 0.0
        if not self.is_undetermined:
            enough = rules.enough_trained_loss(self.history, self._aimed_loss)
        length = _ROUND[stage.optimizer]
        if self._is_child:
            enough = self._aimed_loss / _CHILD_OVERSHOOT
        elif not self.objective.z.is_cpu:
            length = _DEVICE_ROUND
            enough /= _DEVICE_OVERSHOOT
        steps = min(length, stage.steps - self._stage_steps)
        optimizer.plan = Plan(batch, steps, enough, self._holds_unknowns)
        wrapper.step()
        self._stage_steps += optimizer.steps_taken
        self.history.trained = optimizer.loss

    def _look_back(self) -> None:
        """Measure the held-out loss, let the scales follow, and keep the best weights."""
        objective = self.objective
        history = self.history
        with torch.no_grad():
            groups = objective.groups(objective.held_out, self._network)
        self._groups = groups
        self._sizes = None
        loss = objective.held_out_loss(groups)
        self._points_a_weight = rules.next_points_a_weight(
            self._points_a_weight, loss, history.trained
        )
        scales_follow = objective.noisy or not objective.is_scaled_by_hand
        if self.steps and math.isfinite(loss) and scales_follow:
            sizes = self._present_sizes()
            self._sizes = sizes if self._least_variation is None else None
            scales = self._scaler.scales(sizes)
            if rules.should_rescale(objective.scales, scales):
                objective.scales = scales
                before = loss
                loss = objective.held_out_loss(groups)
                history.rescale(loss / max(before, 1e-300))
            if loss < SHAPED:
                self._least_variation = None
        if self._holds_unknowns and self.steps and objective.measured:
            # Losses from before the equations had their weight say nothing of those to come.
            history.best = math.inf
            history.bests = []
        if history.add(loss):
            self._best_state = self._weights()

    def _weights(self) -> dict[str, Any]:
        if isinstance(self._network, Perceptron):
            return self._network.weights()
        return copy.deepcopy(self._network.state_dict())

    def _load(self, weights: dict[str, Any]) -> None:
        if isinstance(self._network, Perceptron):
            self._network.take(weights)
        else:
            self._network.load_state_dict(weights)

    def _meets_its_aim(self) -> bool:
        tol = self._aim.tol
        loss = self.history.latest
        highest = self._errors.worth_an_estimate(self.wanted_loss)
        if self.objective.noisy:
            # Noise in the data may make a far larger error good enough.
            highest = max(highest, SHAPED)
        if tol is None or not loss <= highest:
            self._errors.skip()
            return False
        cells = self._draws.cells if self._stages[self.stage].resample else None
        self.estimate = kind_of_estimate(self.objective)(
            self.objective,
            self._scaler,
            self._outputs,
            copy.deepcopy(self._network),
            Measured(self._groups, self._sizes, cells),
        )
        if self._rescales(self.estimate.unknowns().values()):
            self.estimate = None
            self._look_back()
            return False
        error = self._aim.error(self.estimate)
        self._errors.measure(error, loss, is_undetermined=bool(self.estimate.null_space_error))
        # So large an error from so small a residual comes from the choice of the points.
        if self._errors.amplification > 1 and error > tol:
            self._points_a_weight = rules.MOST_POINTS_A_WEIGHT
        self.is_accurate = error <= tol and self.estimate.imbalance <= self._aim.acceptable
        return self.is_accurate

    def _is_hopeless(self) -> bool:
        if self._is_child and not self.objective.noisy:
            return not rules.may_solve_again(self.history, self._aimed_loss)
        pace = self._aim.pace
        if pace is not None and rules.is_too_slow(self.history, pace, self._aimed_loss):
            return True
        # Where even a wider network has got nowhere, another start is cheaper.
        if self._has_widened and self._aim.has_second_chance and rules.is_trapped(self.history):
            return True
        return self._errors.undetermined_rounds >= (1 if pace else _UNDETERMINED_ROUNDS)

    def _widens(self) -> bool:
        network = self._network
        if not isinstance(network, Perceptron) or network.width >= self._aim.widest:
            return False
        if not rules.should_widen(self.history, self._aimed_loss):
            return False
        width = rules.next_width(network.width, self._aim.widest)
        network.widen(width, seeded_generator(CPU, "growth", self._seed, width))
        self.optimizers[self.stage].param_groups[0]["params"] = self._parameters()
        self.history.bests = []
        self.history.stale_rounds = 0
        self._has_widened = True
        return True

    def _decide(self, stage: Stage) -> None:
        history = self.history
        is_stale = stage.patience is not None and history.stale_rounds >= stage.patience
        is_spent = self._stage_steps >= stage.steps
        if self.reason is not None or not math.isfinite(history.latest):
            self.reason = "diverged"
        elif history.latest <= stage.target_loss or self._meets_its_aim():
            self.reason = "target"
            self._best_state = {}
            history.best = history.latest
        elif self._is_hopeless():
            self.reason = "plateau"
        elif self._final_rounds:
            self._final_rounds -= 1
            self.reason = None if self._final_rounds else "plateau"
        elif is_spent or (not self._widens() and is_stale):
            self._end_stage(is_stale=is_stale, is_spent=is_spent)

    def _end_stage(self, *, is_stale: bool, is_spent: bool) -> None:
        if self.stage + 1 < len(self._stages):
            self.stage += 1
            self._stage_steps = 0
            self.history.stale_rounds = 0
        elif is_stale and self._aim.widest > 1 and not is_spent and not self._is_child:
            self._final_rounds = _FINAL_ROUNDS
        else:
            self.reason = "plateau" if is_stale else "steps"

    @property
    def is_undetermined(self) -> bool:
        """Whether the solution was last seen to change without changing the residual."""
        return self._errors.undetermined_rounds > 0

    def progress(self) -> dict[str, int]:
        """Return how far the stages have come, for a checkpoint."""
        return {"stage": self.stage, "steps": self.steps, "stage_steps": self._stage_steps}

    def resume(self, stage: int, steps: int, stage_steps: int) -> None:
        self.stage = min(stage, len(self._stages) - 1)
        self.steps = steps
        self._stage_steps = min(stage_steps, self._stages[self.stage].steps)

    def finish(self) -> None:
        """Leave the network with its best weights, in the form in which it is stored."""
        network = self._network
        if self._best_state:
            self.estimate = None
            self._load(self._best_state)
            self._best_state = {}
        if isinstance(network, Perceptron):
            network.set_units(None)
