"""Dirichlet inputs on a simplex."""

from collections.abc import Sequence
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.limits import check_inputs
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._polynomials.bases import Basis, SimplexBasis
from nippas_torch._polynomials.laws import Law, ProductLaw, table_scores
from nippas_torch._spaces.chart import Chart
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.space import Space, checked_names
from nippas_torch._tables.labels import by_name, names_of


def _barycentric(x: Tensor) -> Tensor:
    shares = (x + 1) / 2
    return torch.cat([shares, 1 - shares.sum(1, keepdim=True)], 1).clamp_min(0)


class SimplexLaw(Law, kind="simplex law"):
    """Dirichlet(alpha), as a stick that is broken at independent beta fractions."""

    is_orthonormal = True
    alpha: Tensor
    fractions: ProductLaw

    def __init__(self, alpha: Tensor, fractions: ProductLaw) -> None:
        super().__init__(alpha=alpha, fractions=fractions)

    @classmethod
    def dirichlet(cls, alpha: Tensor) -> "SimplexLaw":
        shapes = alpha.cpu().numpy()[:, None]
        later = shapes[::-1].cumsum(0)[::-1]
        fractions = stats.beta.ppf(stats.norm.cdf(table_scores().numpy()), shapes[:-1], later[1:])
        quantiles = torch.from_numpy(2 * fractions - 1).to(alpha.device).cummax(1).values
        return cls(alpha, ProductLaw(quantiles, torch.zeros_like(alpha[1:], dtype=torch.bool)))

    @property
    def factors(self) -> ProductLaw:
        return self.fractions

    def place(self, factor_values: Tensor) -> Tensor:
        fractions = (factor_values + 1) / 2
        left = torch.cat([torch.ones_like(fractions[:, :1]), (1 - fractions[:, :-1]).cumprod(1)], 1)
        return 2 * fractions * left - 1

    def log_density(self, x: Tensor) -> Tensor:
        return _barycentric(x).clamp_min(1e-12).log() @ (self.alpha - 1)

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        return SimplexBasis(indices.to(self.alpha.device), self.alpha)

    def flattened(self) -> Law:
        return SimplexLaw.dirichlet(torch.ones_like(self.alpha))

    def clamp(self, x: Tensor) -> Tensor:
        shares = ((x + 1) / 2).clamp_min(0)
        return 2 * shares / shares.sum(1, keepdim=True).clamp_min(1) - 1


class Simplex(Space):
    """Dirichlet(alpha) weights on k + 1 `corners` (k + 1, d). It is flat in R^d if k < d.

    alpha: one positive number a corner, which draws the density towards it; all ones is uniform.
    names: of the d inputs; the default is z1, z2, ...

    >>> nt.Simplex([(0, 0), (1, 0), (0, 1)], alpha=(1, 1, 1)).contains([0.2, 0.3]).item()
    True
    """

    def __init__(self, corners: Any, alpha: Any, names: Sequence[str] | None = None) -> None:
        names = names_of(corners) if names is None else names
        points = by_name(corners, names or [], "corners", CPU)
        self._alpha = as_tensor(alpha, "alpha", CPU)
        if points.ndim != 2 or len(points) < 2 or not points.isfinite().all():
            raise InputError(
                "corners must be two or more rows of finite numbers, got shape "
                f"{tuple(points.shape)}"
            )
        if self._alpha.shape != (len(points),):
            raise InputError(f"alpha needs one entry for each of the {len(points)} corners")
        if not ((self._alpha > 0) & self._alpha.isfinite()).all():
            raise InputError(f"alpha must be positive, got {self._alpha.tolist()}")
        check_inputs(len(points) - 1)
        edges = points[:-1] - points[-1]
        scaled = edges / edges.abs().amax(0).clamp_min(1e-300)
        if torch.linalg.matrix_rank(scaled, rtol=1e-10) < len(edges):
            raise InputError("corners do not span a simplex: one lies in the plane of the others")
        bounds = torch.stack([points.amin(0), points.amax(0)])
        chart = Chart.spanning(points[-1] + edges.sum(0) / 2, edges / 2, bounds)
        names = checked_names(names, points.shape[1])
        super().__init__(Domain(names, chart, SimplexLaw.dirichlet(self._alpha), False))

    def _log_prob(self, z: Tensor) -> Tensor:
        chart = self._domain.chart
        x = chart(z)
        constant = self._alpha.lgamma().sum() - self._alpha.sum().lgamma() + chart.log_volume()
        density = torch.xlogy(self._alpha - 1, _barycentric(x)).sum(1) - constant
        density = density - z.new_tensor(2.0).log() * x.shape[1]
        return torch.where(self._domain.contains(z), density, -torch.inf)
