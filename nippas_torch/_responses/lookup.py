"""A table of values."""

from torch import Tensor

from nippas_torch._base.metric import Categories, Metric
from nippas_torch._base.tensors import in_chunks
from nippas_torch._polynomials.expansion import Response
from nippas_torch._processes.kernel import squared_distances


class Lookup(Response, kind="lookup"):
    """The `values` (N, r) of the nearest of the `points` (N, k), in this metric."""

    points: Tensor
    values: Tensor
    units: Tensor
    categories: Categories

    @property
    def own_work(self) -> int:
        return 10 * self.points.numel()

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        metric = Metric(self.units, self.categories)
        known = metric(self.points)

        def evaluate(part: Tensor) -> Tensor:
            return self.values[squared_distances(metric(part), known).argmin(1)]

        return in_chunks(evaluate, len(known), x)
