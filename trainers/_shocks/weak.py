"""A loss that also holds the equations' integrals against smooth functions.

The integrals are sums of residuals that are there anyway. They hold the fronts to their speeds, so
the points inside a front, whose residuals are huge and cancel, can count for less.
"""

import math

import torch
from torch import Tensor

from nippas_torch.trainers._loss.objective import Batch, Linearised, Objective

# The numbers of cosines along each axis of space, for one axis and for more, and along time.
_MODES_IN_SPACE = (10, 4)
_MODES_IN_TIME = 6
_WEIGHT = 4.0


def cosines(places: Tensor, volumes: Tensor, time: int) -> Tensor:
    """Return the weights (M, P) of the integrals, at places (P, D) in the unit cube."""
    found = _WEIGHT * volumes[None] / len(volumes)
    for axis, place in enumerate(places.T):
        count = _MODES_IN_TIME if axis == time else _MODES_IN_SPACE[places.shape[1] > 2]
        waves = (math.pi * torch.arange(count).to(place)[:, None] * place).cos()
        found = (found[:, None] * waves).flatten(0, 1)
    return found


class WeakObjective(Objective):
    """On a batch with `tests`, the scaled integrals of all equations are one more group."""

    def _integrals(self, batch: Batch, groups: list[Tensor]) -> Tensor:
        assert batch.tests is not None
        count = self.shape[1]
        pairs = zip(groups[:count], self.scales[:count], strict=True)
        return torch.cat([batch.tests @ residual / scale for residual, scale in pairs])

    def groups(self, batch: Batch, network: torch.nn.Module) -> list[Tensor]:
        found = super().groups(batch, network)
        return [*found, self._integrals(batch, found)]

    def loss_of(self, batch: Batch, groups: list[Tensor]) -> Tensor:
        strong = groups[: len(self.scales)]
        return super().loss_of(batch, strong) + self._integrals(batch, strong).square().sum()

    def linearised(self, batch: Batch, network: torch.nn.Module) -> Linearised:
        residual, jacobian, factors, loss = super().linearised(batch, network)
        assert batch.tests is not None
        assert batch.weights is not None
        # The rows already have their points' weights and their equations' scales.
        tests = (batch.tests / (batch.weights / len(batch)).sqrt()).T

        def with_integrals(rows: Tensor) -> Tensor:
            inside = rows[..., : self.shape[1] * len(batch)].split(len(batch), -1)
            return torch.cat([rows, *(one @ tests for one in inside)], -1)

        residual = with_integrals(residual)
        factors = torch.cat([factors, torch.ones_like(residual[len(factors) :])])
        return Linearised(residual, with_integrals(jacobian.T).T, factors, loss)
