"""The solves themselves, once every point of a finite space has one."""

import torch
from torch import Tensor

from nippas_torch._fits.base import Criterion, Fit, FitDescription, Traits
from nippas_torch._responses.export import Export
from nippas_torch._responses.lookup import Lookup


class EnumeratedFit(Fit):
    """A point that failed gets the outputs of its nearest neighbour."""

    name = family = "enumerated"
    traits = Traits(is_exact=True)

    def _lookup(self, values: Tensor) -> Lookup:
        metric = self.pool.metric
        points = self.training.x
        categories = metric.categories
        return Lookup(points=points, values=values, units=metric.units, categories=categories)

    def extend(self, state: object) -> None:
        """The table reads the solves when it is asked."""

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._lookup(self.training.sketches)(x, x), torch.zeros_like(x[:, 0])

    def criterion(self, pending: Tensor) -> Criterion:
        return Criterion(self.pool.x[:1], lambda x: -torch.ones_like(x[:, 0]), 0.0)

    def describe(self) -> FitDescription:
        return FitDescription("the enumerated fit", [])

    def export(self, tolerance: float) -> Export:
        offset, changes, output_basis = self.training.targets().whole(self.training.outputs())
        return Export(self._lookup(changes), offset, output_basis, None, is_exact=True)
