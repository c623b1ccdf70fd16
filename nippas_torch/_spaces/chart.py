"""The map between a user's inputs z and reference coordinates x."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import Part, arguments_of
from nippas_torch._base.tensors import nearest, stacked


@dataclass(frozen=True)
class Warp:
    """y = f((z - origin) / unit), where f is "linear", "log", "asinh" or "asinh twice"."""

    kind: str = "linear"
    origin: float = 0.0
    unit: float = 1.0

    def __call__(self, z: Tensor) -> Tensor:
        if self.kind == "linear":
            return z
        scaled = (z - self.origin) / self.unit
        if self.kind == "log":
            return scaled.log()
        return scaled.asinh() if self.kind == "asinh" else scaled.asinh().asinh()

    def inverse(self, y: Tensor) -> Tensor:
        if self.kind == "linear":
            return y
        if self.kind == "log":
            return self.origin + self.unit * y.exp()
        return self.origin + self.unit * (y.sinh() if self.kind == "asinh" else y.sinh().sinh())

    def inverse_with_slope(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return z and dz/dy."""
        slopes = {
            "linear": torch.ones_like,
            "log": lambda y: self.unit * y.exp(),
            "asinh": lambda y: self.unit * y.cosh(),
            "asinh twice": lambda y: self.unit * y.sinh().cosh() * y.cosh(),
        }
        return self.inverse(y), slopes[self.kind](y)


class Chart(Part, kind="chart"):
    """x = (warp(z) - centre) @ inward, and z = unwarp(centre + x @ outward) within `bounds`.

    x has k <= d entries: fixed inputs and flat directions have none.
    """

    centre: Tensor
    inward: Tensor
    outward: Tensor
    bounds: Tensor

    def __init__(
        self,
        warps: list[list],
        centre: Tensor,
        inward: Tensor,
        outward: Tensor,
        bounds: Tensor,
        **more: Any,
    ) -> None:
        super().__init__(
            warps=warps, centre=centre, inward=inward, outward=outward, bounds=bounds, **more
        )
        self._warps = [Warp(*warp) for warp in warps]
        self._is_linear = all(warp.kind == "linear" for warp in self._warps)

    @classmethod
    def spanning(
        cls, centre: Tensor, outward: Tensor, bounds: Tensor, warps: list[Warp] | None = None
    ) -> "Chart":
        """Return the chart whose axes are the rows of `outward` (k, d)."""
        # Inputs of very different sizes would otherwise be lost in the pseudo-inverse.
        units = outward.abs().amax(0)
        units = torch.where(units > 0, units, torch.inf)
        inward = torch.linalg.pinv(outward / units) / units[:, None]
        listed = [[warp.kind, warp.origin, warp.unit] for warp in warps or [Warp()] * len(centre)]
        return cls(listed, centre, inward, outward, bounds)

    def within(self, centre: Tensor, axes: Tensor) -> "Chart":
        """Return the chart with coordinates u, where x = centre + u @ axes."""
        moved = self.centre + centre @ self.outward
        return Chart.spanning(moved, axes @ self.outward, self.bounds, self._warps)

    def with_values(self, values: dict[int, Tensor]) -> "Chart":
        """Return the chart in which these inputs take only their given, ascending values."""
        if not values:
            return self
        parts = arguments_of(self)
        return DiscreteChart(**parts, columns=list(values), values=stacked([*values.values()]))

    def snapped(self, z: Tensor) -> Tensor:
        """Move inputs (B, d) to the nearest value of each discrete one."""
        return z

    def _warped(self, z: Tensor) -> Tensor:
        if self._is_linear:
            return z
        return torch.stack([warp(z[:, i]) for i, warp in enumerate(self._warps)], 1)

    def forward(self, z: Tensor) -> Tensor:
        return (self._warped(z) - self.centre) @ self.inward

    def inverse(self, x: Tensor) -> Tensor:
        z = self.centre + x @ self.outward
        if not self._is_linear:
            z = torch.stack([warp.inverse(z[:, i]) for i, warp in enumerate(self._warps)], 1)
        return self.snapped(z.clamp(self.bounds[0], self.bounds[1]))

    def jacobian(self, x: Tensor) -> Tensor:
        """Return dz/dx, shape (k, d), at one point (k,)."""
        pairs = zip(self._warps, self.centre + x @ self.outward, strict=True)
        return self.outward * torch.stack([warp.inverse_with_slope(y)[1] for warp, y in pairs])

    def log_volume(self) -> Tensor:
        """Return the log of the k-dimensional volume that a linear chart gives a unit of x."""
        by_size = self.outward.norm(dim=0).argsort(descending=True)
        return torch.linalg.qr(self.outward.T[by_size]).R.diag().abs().log().sum()

    def reaches(self, z: Tensor, x: Tensor) -> Tensor:
        """Tell whether z is the image of x, up to the round-off of float32 inputs."""
        warped = self._warped(z)
        is_close = (self.centre + x @ self.outward - warped).abs() <= self._slack(warped)
        return is_close.all(1) & x.isfinite().all(1)

    def _slack(self, warped: Tensor) -> Tensor:
        return 2e-7 * warped.abs() + 1e-6 * self.outward.abs().amax(0)


class DiscreteChart(Chart, kind="discrete chart"):
    """The inputs in `columns` take only their `values` (c, n)."""

    columns: list[int]
    values: Tensor

    def snapped(self, z: Tensor) -> Tensor:
        found = list(z.unbind(1))
        for column, values in zip(self.columns, self.values, strict=True):
            found[column] = values[nearest(values, z[:, column])].to(z)
        return torch.stack(found, 1)

    def reaches(self, z: Tensor, x: Tensor) -> Tensor:
        steps = self.values.diff()
        # A value may come back from a file with fewer digits, and is still far from the next one.
        slack = 1e-3 * torch.where(steps > 0, steps, torch.inf).amin(1)
        is_at_a_value = ((self.snapped(z) - z)[:, self.columns].abs() <= slack).all(1)
        return is_at_a_value & super().reaches(z, x)

    def _slack(self, warped: Tensor) -> Tensor:
        slack = super()._slack(warped)
        slack[:, self.columns] = torch.inf
        return slack
