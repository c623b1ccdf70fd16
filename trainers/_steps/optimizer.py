"""Levenberg-Marquardt as a torch optimiser, so that Lightning can drive it and store its state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from nippas_torch.trainers._loss.levenberg import StepState
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.perceptron import trainable, weight_count
from nippas_torch.trainers._steps.cohort import take
from nippas_torch.trainers._steps.round import Round


class Plan(NamedTuple):
    """At most `steps` steps on a `batch`, and none once the loss is below `enough`."""

    batch: Batch
    steps: int
    enough: float
    holds_unknowns: bool


class LevenbergMarquardt(torch.optim.Optimizer):
    """One of its steps is a whole round, which follows the `plan`. A child takes it undamped."""

    plan: Plan

    def __init__(self, objective: Objective, network: torch.nn.Module) -> None:
        # Steps are taken whole. Lightning's monitors expect every optimiser to have a rate.
        super().__init__(trainable(network), {"damping": None, "lr": 1.0})
        self._objective = objective
        self._network = network
        self._last_step = objective.z.new_zeros(0)
        self._caution = 0.0
        #: The last round's number of steps, and the loss after them.
        self.steps_taken = 0
        self.loss = math.inf

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the round, and return its loss. No `closure` is needed."""
        (group,) = self.param_groups
        plan = self.plan
        like = self._last_step
        count = weight_count(trainable(self._network))
        if len(like) != count:
            self._last_step = like.new_zeros(count)
        damping = group["damping"] or 0.0
        numbers = like.new_tensor(
            [damping, self._caution, math.inf, plan.steps, plan.enough, not plan.holds_unknowns]
        )
        state = StepState(self._last_step, *numbers)
        take(Round(self._objective, plan.batch, self._network, state, plan.steps))
        group["damping"], self._caution, self.loss, steps_left = numbers.tolist()[:4]
        self.steps_taken = plan.steps - int(steps_left)
        return self.loss
