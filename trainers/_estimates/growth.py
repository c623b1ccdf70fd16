"""How much a window with space magnifies a narrow error, as a reaction does at an unstable state.

A network's tangent space holds only shapes as wide as its own features, so it misses such errors.
They are followed here along lines in time, damped as the terms in space would damp them.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._loss.objective import Batch
from nippas_torch.trainers._loss.places import spread_points
from nippas_torch.trainers._networks.derivatives import slope_of
from nippas_torch.trainers._time.window import Window

_LINES = 256
_STEPS = 16
# The error has so many periods across the domain, or is as steep as the field is there. A front is
# neutral to errors of its own shape, so a little more steepness keeps it from counting as growth.
_PERIODS = 4
_STEEPER = 1.8
# The tangent space sees a growth up to this factor.
_SEEN = 2.0
# What grows is the largest part of the residual, and none of it need cancel.
_UNCANCELLED = 8.0


class _Linearised(NamedTuple):
    """The equations at P points. Their `slopes` (C, P, F, F) are by the fields' `jets`."""

    jets: Tensor
    slopes: Tensor
    #: The inverse of the slopes by the derivatives in time.
    inverse: Tensor
    #: The matrices (P, F, F) by which an error grows where it is.
    rates: Tensor


class GrowthErrorEstimate(ErrorEstimate):
    def _linearised(self, batch: Batch, axis: int) -> _Linearised | None:
        """Return None if the equations cannot be solved for the derivatives in time."""
        objective = self.objective
        with torch.no_grad():
            leaf = batch.interior.fields(self.network).detach().requires_grad_()
        with torch.enable_grad():
            residuals = objective.equations(batch, leaf)[: len(objective.problem.fields)]
            slopes = torch.stack([slope_of(one, leaf) for one in residuals], 2)
        inverse, failed = torch.linalg.inv_ex(slopes[objective.channels.index((axis,))])
        if failed.any():
            return None
        return _Linearised(leaf.detach(), slopes, inverse, -inverse @ slopes[0])

    @cached_property
    def growth(self) -> float:
        objective = self.objective
        window = self.objective.problem
        assert isinstance(window, Window)
        axis = window.evolution.axis
        channels = objective.channels
        if set(window.evolution.orders) != {1}:
            return 1.0
        first, last = window.times
        if (known := self._linearised(self.scaler.batch, axis)) is None:
            return 1.0
        # Gershgorin's bound on the growth without damping often spares following the lines.
        rates = known.rates * (last - first)
        diagonal = rates.diagonal(0, 1, 2)
        if (diagonal + rates.abs().sum(2) - diagonal.abs()).max() <= math.log(_SEEN):
            return 1.0
        points = spread_points(window, _LINES, 0, objective.z).repeat(_STEPS, 1, 1)
        shares = (torch.arange(_STEPS).to(points) + 0.5) / _STEPS
        points[..., axis] = first + (last - first) * shares[:, None]
        if (known := self._linearised(objective.batch_at(points.flatten(0, 1), []), axis)) is None:
            return 1.0
        leaf, slopes, inverse, rates = known
        damping = torch.zeros_like(leaf[0])
        lengths = [upper - lower for lower, upper in window.domain.values()]
        for channel, own in zip(channels, slopes, strict=True):
            if channel and axis not in channel:
                steepness = [
                    (_STEEPER * leaf[channels.index((one,))].abs() / self.typical[0])
                    .amax(1)
                    .clamp_min(2 * math.pi * _PERIODS / lengths[one])
                    for one in channel
                ]
                symbol = torch.stack(steepness).prod(0)[:, None]
                damping = damping + (inverse @ own).abs().sum(2) * symbol
        step = (last - first) / _STEPS
        steps = (rates * step - damping.diag_embed() * abs(step)).detach().clamp(-1e3, 1e3)
        # Eigenvalues do not depend on the fields' units.
        logs = (
            torch.linalg.eigvals(steps.cpu().nan_to_num()).real.amax(1).view(_STEPS, -1).cumsum(0)
        )
        grown = (logs - logs.cummin(0).values.clamp_max(0)).clamp_max(10).exp()
        return 1 + _UNCANCELLED * max(float(grown.square().mean().sqrt()) - _SEEN, 0.0)
