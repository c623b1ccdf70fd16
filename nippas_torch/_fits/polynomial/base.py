"""What the two polynomial fits share: placement by the residual, under a guard.

With R the residual of the interpolated terms and rho the density, the next point is

    argmax ||R(z)|| rho(z)   among the points where gain(z) >= GUARD * max gain.

The gain says how much a solve at z would teach the basis. Without terms, it is maximised itself.
"""

from typing import Protocol, Self

import torch
from torch import Tensor

from nippas_torch._base.swarm import PARTICLES
from nippas_torch._fits.abilities import HasResidual
from nippas_torch._fits.base import Criterion
from nippas_torch._fits.training_data import TrainingData

# The residual's maxima line up on edges, which makes interpolation singular. So a point must
# also be at least this useful to the basis, relative to the most useful one.
GUARD = 0.5
_SEEDS = 192


class PointSet(Protocol):
    """A point set with a basis. It knows no values, so pending points can join it."""

    def with_point(self, x: Tensor) -> Self: ...

    def gain(self, x: Tensor | None = None) -> Tensor:
        """Return how useful a solve would be at x (B, k), or at the pool's candidates."""
        ...


class PolynomialFit(HasResidual):
    """A fit that is linear in the data, so that the operator terms can be interpolated with it."""

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        self._planned: tuple[PointSet, Tensor, PointSet] | None = None

    def design(self) -> PointSet:
        raise NotImplementedError

    def lagrange(self, x: Tensor) -> Tensor:
        """Return the weights (B, N) with which the solves enter the prediction at x."""
        raise NotImplementedError

    def _design_with(self, pending: Tensor) -> PointSet:
        base = design = self.design()
        done = 0
        if self._planned is not None:
            known_base, known, extended = self._planned
            if known_base is base and torch.equal(known, pending[: len(known)]):
                design = extended
                done = len(known)
        for point in pending[done:]:
            design = design.with_point(point)
        self._planned = (base, pending, design) if len(pending) else None
        return design

    def _residual(self, x: Tensor) -> Tensor | None:
        residuals = self.training.guiding_residuals()
        if residuals is None:
            return None
        z = self.pool.domain.chart.inverse(x)
        return self.training.measure.size(residuals, x, z, self.lagrange(x))

    def criterion(self, pending: Tensor) -> Criterion:
        design = self._design_with(pending)
        gains = design.gain() * self.pool.is_open(pending)
        threshold = GUARD * gains.max()
        ranked = gains.argsort(descending=True, stable=True)[: int((gains >= threshold).sum())]
        if self.training.guiding_residuals() is None:
            seeds = self.pool.x[ranked[:PARTICLES]]
        else:
            seeds = self.pool.x[ranked[:: 1 + len(ranked) // _SEEDS]]

        def objective(x: Tensor) -> Tensor:
            gain = design.gain(x)
            residual = self._residual(x)
            value = gain if residual is None else residual * self.pool.density_at(x)
            allowed = (gain >= 0.999 * threshold) & self.pool.is_open(pending, x)
            return torch.where(allowed, value, -1.0)

        return Criterion(seeds, objective)

    def largest_residual(self) -> tuple[float, float] | None:
        residuals = self.training.guiding_residuals()
        sizes = self._residual(self.pool.x)
        if residuals is None or sizes is None:
            return None
        largest = float((sizes * self.pool.density * self.pool.is_sound).max())
        return largest, residuals.term_size(on_output=self.training.measure.on_output(residuals))
