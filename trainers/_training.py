"""One network's way through the stages, in rounds. It knows nothing of Lightning."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from nippas_torch.trainers._levenberg import LevenbergMarquardt
from nippas_torch.trainers._objective import Batch, Objective
from nippas_torch.trainers._recipe import FIRST_ORDER, Stage

# Steps between resamplings and held-out checks.
_ROUND = {"adam": 125, "soap": 125, "lbfgs": 100, "levenberg-marquardt": 10}
_LBFGS_ITERATIONS = 20


class Training:
    """Ends with the weights of the lowest held-out loss, and a `reason`.

    The reason is "target", "plateau", "steps" or "diverged"; None while training goes on.
    """

    def __init__(
        self, objective: Objective, network: torch.nn.Module, stages: Sequence[Stage], seed: int
    ) -> None:
        self._objective, self._network, self._stages, self._seed = objective, network, stages, seed
        self.held_out = objective.held_out()
        self.optimizers = [self._optimizer(stage) for stage in stages]
        self.reason: str | None = None
        self.loss = self.best_loss = math.inf
        self.stage = self.steps = 0
        self._stage_steps = self._rounds = self._stale_rounds = 0
        self._batch = self.held_out
        self._best_state: dict[str, Any] = {}
        self._assess()

    def _optimizer(self, stage: Stage) -> torch.optim.Optimizer:
        parameters = [
            parameter for parameter in self._network.parameters() if parameter.requires_grad
        ]
        if stage.optimizer == "adam":
            return torch.optim.Adam(parameters)
        if stage.optimizer == "soap":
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
        return LevenbergMarquardt(
            parameters, lambda: self._objective.normal_equations(self._batch, self._network)
        )

    def advance(self, wrapper: Any = None) -> None:
        """Train for one round. Its last step goes through `wrapper`, if the optimiser has one."""
        stage, optimizer = self._stages[self.stage], self.optimizers[self.stage]
        self._rounds += 1
        guide = self._network if stage.resample else None
        batches: list[Batch] = self._objective.draw(
            stage.points, self._seed + 3 * self._rounds, guide, stage.batches
        )
        is_stochastic = stage.optimizer in FIRST_ORDER
        stride = _LBFGS_ITERATIONS if stage.optimizer == "lbfgs" else 1

        def closure() -> Tensor:
            loss = self._objective.loss(self._batch, self._network)
            if loss.requires_grad:
                optimizer.zero_grad()
                loss.backward()
            return loss.detach()

        end = min(self._stage_steps + _ROUND[stage.optimizer], stage.steps)
        try:
            for step in range(self._stage_steps, end, stride):
                self._batch = batches[step % len(batches) if is_stochastic else 0]
                if is_stochastic:
                    rise, fall = (
                        (step + 1) / min(50, stage.steps / 8),
                        (1 - step / stage.steps) / 0.7,
                    )
                    optimizer.param_groups[0]["lr"] = stage.learning_rate * min(1.0, rise, fall)
                # Lightning's wrapper counts steps and calls hooks, which is too slow for each one.
                is_last = step + stride >= end
                stepper: Any = wrapper if wrapper and is_last else optimizer
                stepper.step(closure)
        except torch.linalg.LinAlgError:
            self.reason = "diverged"
        self.steps += end - self._stage_steps
        self._stage_steps = end
        self._assess()
        self._decide(stage)

    def _assess(self) -> None:
        with torch.no_grad():
            self.loss = float(self._objective.loss(self.held_out, self._network))
        self._stale_rounds = 0 if self.loss < 0.99 * self.best_loss else self._stale_rounds + 1
        if self.loss < self.best_loss:
            self.best_loss, self._best_state = self.loss, copy.deepcopy(self._network.state_dict())

    def _decide(self, stage: Stage) -> None:
        is_stale = stage.patience is not None and self._stale_rounds >= stage.patience
        if self.reason is not None or not math.isfinite(self.loss):
            self.reason = "diverged"
        elif self.loss <= stage.target_loss:
            self.reason = "target"
        elif is_stale or self._stage_steps >= stage.steps:
            if self.stage + 1 == len(self._stages):
                self.reason = "plateau" if is_stale else "steps"
            else:
                self.stage, self._stage_steps, self._stale_rounds = self.stage + 1, 0, 0

    def restore_best(self) -> None:
        if self._best_state:
            self._network.load_state_dict(self._best_state)
