"""Sums of Matern kernels, their uncertainty, and a switch between two of them."""

import torch
from torch import Tensor

from nippas_torch._base.metric import Categories, Metric, unordered
from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import in_chunks
from nippas_torch._polynomials.expansion import Response


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return (A, B). Unlike `cdist`, this has a gradient where points coincide."""
    return torch.addmm(a.square().sum(1, True) + b.square().sum(1), a, b.T, alpha=-2).clamp_min(
        1e-30
    )


class Kernel(Part, kind="matern kernel"):
    """Matern 5/2 in x * `scales`, plus a constant, plus a linear part in x * `slopes`."""

    scales: Tensor
    slopes: Tensor

    categories: Categories = ()

    @classmethod
    def of(cls, metric: Metric, lengths: Tensor | float, slope: Tensor | float) -> "Kernel":
        """Return the kernel with these lengths (k,) and this slope, in the metric's units."""
        scales, slopes = map(metric.by_column, (1 / (lengths * metric.units), slope / metric.units))
        more = {"categories": metric.categories} if metric.categories else {}
        return cls(scales=scales, slopes=slopes, **more)

    def scaled(self, x: Tensor) -> Tensor:
        return unordered(x, self.categories) * self.scales

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        a = unordered(a, self.categories)
        b = unordered(b, self.categories)
        r = (5 * squared_distances(a * self.scales, b * self.scales)).sqrt()
        return torch.addmm((1 + r * (1 + r / 3)) * (-r).exp() + 1, a * self.slopes.square(), b.T)

    def variance(self, x: Tensor) -> Tensor:
        return 2 + (unordered(x, self.categories) * self.slopes).square().sum(1)


class KernelSum(Response, kind="kernel sum"):
    """offset + sum_i kernel(x, points[i]) * weights[i]."""

    kernel: Kernel
    points: Tensor
    weights: Tensor
    offset: Tensor

    def __init__(self, kernel: Kernel, points: Tensor, weights: Tensor, offset: Tensor) -> None:
        super().__init__(kernel=kernel, points=points, weights=weights, offset=offset)

    def forward(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        def evaluate(part: Tensor) -> Tensor:
            return self.offset + self.kernel(part, self.points) @ self.weights

        return in_chunks(evaluate, 8 * len(self.points), x)


class KernelDeviation(Response, kind="kernel deviation"):
    """A Gaussian process's deviation (B, 1), times the `roughness` of the nearby points.

    root^T root is the inverse of the points' covariance. `reach` (N,) is the squared distance
    from each point to its neighbour.
    """

    kernel: Kernel
    points: Tensor
    root: Tensor
    roughness: Tensor
    reach: Tensor
    noise: float

    def __init__(
        self,
        kernel: Kernel,
        points: Tensor,
        root: Tensor,
        roughness: Tensor,
        reach: Tensor,
        noise: float,
    ) -> None:
        super().__init__(
            kernel=kernel, points=points, root=root, roughness=roughness, reach=reach, noise=noise
        )

    @property
    def own_work(self) -> int:
        return self.root.numel() + 200 * len(self.points)

    def nearby_roughness(self, x: Tensor) -> Tensor:
        scaled = self.kernel.scaled
        distances = squared_distances(scaled(x), scaled(self.points)) + self.reach / 2
        # Weights must fall faster than the number of points grows with the distance.
        shares = torch.softmax(-(1.5 + min(x.shape[1], 8) / 2) * distances.log(), 1)
        return (shares @ self.roughness.square()).sqrt()

    def forward(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        def evaluate(part: Tensor) -> Tensor:
            known = (self.kernel(part, self.points) @ self.root.T).square().sum(1)
            variance = (self.kernel.variance(part) - known).clamp_min(0) + self.noise**2
            return (variance.sqrt() * self.nearby_roughness(part))[:, None]

        return in_chunks(evaluate, 8 * len(self.points), x)


class Switch(Response, kind="switch"):
    """`above` where the `boundary` function is positive, and `below` elsewhere."""

    boundary: KernelSum
    below: Response
    above: Response

    def __init__(self, boundary: KernelSum, below: Response, above: Response) -> None:
        super().__init__(boundary=boundary, below=below, above=above)

    def forward(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        return torch.where(self.boundary(x) > 0, self.above(x, z), self.below(x, z))


class SwitchSpread(Response, kind="switch spread"):
    """The error on each side, and the jump times the chance of being on the wrong one: (B, 2)."""

    sides: Switch
    values: Switch
    boundary_deviation: KernelDeviation

    def __init__(self, sides: Switch, values: Switch, boundary_deviation: KernelDeviation) -> None:
        super().__init__(sides=sides, values=values, boundary_deviation=boundary_deviation)

    def forward(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        chance = torch.special.ndtr(-self.values.boundary(x).abs() / self.boundary_deviation(x))
        jump = (self.values.above(x, z) - self.values.below(x, z)).norm(dim=1, keepdim=True)
        return torch.cat([self.sides(x, z), chance * jump], 1)
