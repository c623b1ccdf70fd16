"""An equation's terms as polynomials in the reduced coordinates."""

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import sums_by_row


class ReducedOperator(Part, kind="reduced operator"):
    """F(c) = sum_m a[parts[m]] * table[m] * prod_j u[factors[m, j]], where u = [1, c - centre].

    With `axes`, c - centre is multiplied by them first. The weights a are those of the parts.
    """

    parts: Tensor
    factors: Tensor
    table: Tensor
    centre: Tensor
    axes: Tensor | None
    slope_keys: Tensor
    slopes: Tensor

    def __init__(
        self, parts: Tensor, factors: Tensor, table: Tensor, centre: Tensor, axes: Tensor | None
    ) -> None:
        super().__init__(parts=parts, factors=factors, table=table, centre=centre, axes=axes)
        # The Jacobian is a polynomial of one degree less. Each factor in turn is taken out.
        degree = factors.shape[1]
        size = len(centre) if axes is None else axes.shape[1]
        others = [[j for j in range(degree) if j != i] for i in range(degree)]
        keys = torch.cat(
            [torch.cat([parts[:, None], factors[:, rest].sort(1).values], 1) for rest in others]
        )
        taken = factors.T.flatten()
        keys, rows = keys[taken > 0].unique(dim=0, return_inverse=True)
        places = rows * size + taken[taken > 0] - 1
        slopes = sums_by_row(places, table.repeat(degree, 1)[taken > 0], len(keys) * size)
        slopes = slopes.unflatten(0, (len(keys), size)).mT
        self.register_buffer("slope_keys", keys)
        self.register_buffer("slopes", (slopes if axes is None else slopes @ axes.T).flatten(1))

    def _products(self, a: Tensor, c: Tensor, parts: Tensor, factors: Tensor) -> Tensor:
        u = c - self.centre if self.axes is None else (c - self.centre) @ self.axes
        u = torch.cat([torch.ones_like(c[:, :1]), u], 1).T
        products = a.T.index_select(0, parts)
        for column in factors.unbind(1):
            products = products * u.index_select(0, column)
        return products.T

    def forward(self, a: Tensor, c: Tensor) -> Tensor:
        """Return F (B, r) for weights (B, P) and coordinates (B, K)."""
        return self._products(a, c, self.parts, self.factors) @ self.table

    def jacobian(self, a: Tensor, c: Tensor) -> Tensor:
        """Return dF/dc, shape (B, r, K)."""
        products = self._products(a, c, self.slope_keys[:, 0], self.slope_keys[:, 1:])
        return (products @ self.slopes).unflatten(1, (self.table.shape[1], -1))

    def on_rows(self, rows: slice) -> "ReducedOperator":
        return ReducedOperator(
            self.parts, self.factors, self.table[:, rows].contiguous(), self.centre, self.axes
        )
