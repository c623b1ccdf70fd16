"""The scales of a problem's equations and derivatives, point by point."""

import math
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch.trainers._loss.collocation import named_inputs, stacked_terms, view
from nippas_torch.trainers._loss.foci import Kind
from nippas_torch.trainers._loss.places import spread_points
from nippas_torch.trainers._loss.posed import Posed
from nippas_torch.trainers._networks.derivatives import Channel, slope_of


class LocalScales:
    """Those at z (d,), of equations that ask for these `channels`."""

    def __init__(self, problem: Posed, z: Tensor, channels: list[Channel]) -> None:
        self.problem = problem
        self._z = z
        self.channels = channels

    def off_corners(self, points: Tensor) -> Tensor:
        """Return weights (P,) that fall from one to zero towards a singular corner."""
        if self.problem.foci is None:
            return torch.ones_like(points[:, 0])
        return self.problem.foci.lengths(points, Kind.CORNER)[:, 0]

    def shortening(self, points: Tensor, channels: list[Channel]) -> Tensor | float:
        """Return the factors (C, P, 1) by which local lengths bring derivatives to one size."""
        if self.problem.foci is None:
            return 1.0
        lengths = self.problem.foci.lengths(points)
        return torch.stack([lengths[:, list(one)].prod(1) for one in channels])[..., None]

    def made_up(self, points: Tensor, level: float = 0.5) -> tuple[Tensor, Tensor]:
        """Return jets (C, P, F) that are the same at all points, and their terms' sums (E, P)."""
        shape = len(self.channels), 1, len(self.problem._columns)
        jets = torch.arange(shape[0] * shape[2]).to(points).cos().view(shape) / 4 + level
        jets = jets.expand(-1, len(points), -1).requires_grad_(torch.is_grad_enabled())
        u = view(
            self.problem,
            named_inputs(self.problem, self._z),
            points,
            lambda f, c: jets[self.channels.index(c), :, f],
        )
        return jets, (self._factors(points) * stacked_terms(self.problem, u, points[:, 0])).sum(0)

    def _factors(self, points: Tensor) -> Tensor:
        factors = self.problem.coefficients(self._z[None], points)[0]
        return factors.reshape(len(factors), 1, -1)

    def slopes(self, points: Tensor, level: float = 0.5) -> Tensor:
        """Return the sizes (E, C, P, F) of the coefficients in front of each derivative."""
        with torch.enable_grad():
            jets, residuals = self.made_up(points, level)
            return torch.stack([slope_of(one, jets).abs() for one in residuals])

    def principal(self, points: Tensor) -> Tensor:
        """Return the size (E, P) of each equation at the local lengths, for fields of size one.

        That counts its highest derivatives, and the linear terms of the same fields. The size of
        other terms depends on units that are not yet known.
        """
        slopes = self.slopes(points)
        is_linear = (slopes == self.slopes(points, 0.6)).all(2, keepdim=True)
        orders = points.new_tensor([len(one) for one in self.channels])[:, None, None]
        orders = orders * (slopes > 0).any(2, keepdim=True)
        is_highest = orders == orders.amax((1, 3), keepdim=True)
        counts = is_highest | (is_linear & is_highest.any(1, keepdim=True))
        extents = [upper - lower for lower, upper in self.problem.domain.values()]
        lengths = points.new_tensor([math.prod(extents[a] for a in one) for one in self.channels])
        sizes = slopes * counts / lengths[:, None, None] / self.shortening(points, self.channels)
        return sizes.sum((1, 3))

    @cached_property
    def _usual_principal(self) -> Tensor:
        points = spread_points(self.problem.original, 256, 0, self._z)
        return self.principal(points).kthvalue(32, 1, keepdim=True).values

    def weights(self, points: Tensor) -> Tensor:
        """Return the factors (E, P) that bring the residuals of a problem with foci to one size."""
        assert self.problem.foci is not None
        weights = (self._usual_principal / self.principal(points)).clamp_max(1).nan_to_num(1.0)
        return weights * self.problem.foci.influence(points)
