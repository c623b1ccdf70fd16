"""A round: some second-order steps of one network, on one batch of points."""

from dataclasses import dataclass

import torch

from nippas_torch.trainers._loss import gauss_newton, levenberg
from nippas_torch.trainers._loss.levenberg import StepState, is_on_the_host
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.child import Child


def take_step(
    objective: Objective, batch: Batch, network: torch.nn.Module, state: StepState
) -> None:
    method = gauss_newton if isinstance(network, Child) else levenberg
    method.take_step(objective, batch, network, state)


@dataclass(frozen=True, eq=False)
class Round:
    """Taking it changes the `network` and the `state` in place."""

    objective: Objective
    batch: Batch
    network: torch.nn.Module
    state: StepState
    #: The most steps that the state allows, known without asking the device.
    steps: int

    def take_alone(self) -> None:
        for _ in range(self.steps):
            take_step(self.objective, self.batch, self.network, self.state)
            if is_on_the_host(self.state.loss) and not self.state.goes_on:
                return
