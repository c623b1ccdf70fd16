"""Orthonormal polynomial bases in reference coordinates."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import may_be_differentiated, nearest
from nippas_torch._polynomials import recurrences


class Basis(Part):
    """The polynomials named by `indices` (M, k). Each is a product of rows of one table."""

    indices: Tensor
    rows: Tensor
    recurrence: Tensor

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        recurrence = self.recurrence
        return self._kept(recurrence, lambda: recurrences.factors_of(recurrence), x)

    def table(self, x: Tensor) -> Tensor:
        """Return all one-dimensional factors (rows, B) at x (B, k); row 0 is one."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Return the basis (B, M) at x (B, k)."""
        return multiply_rows(self.table(x), self.rows).T

    def __len__(self) -> int:
        return len(self.indices)

    def _set_rows(self, rows: Tensor) -> None:
        self.register_buffer("rows", compact(rows * (self.indices > 0)))


def compact(rows: Tensor) -> Tensor:
    """Drop factors that are one: with many inputs, most polynomials involve only a few."""
    needed = max(1, int((rows > 0).sum(1).max()))
    return rows.sort(dim=1, descending=True).values[:, :needed].contiguous()


def multiply_rows(table: Tensor, rows: Tensor) -> Tensor:
    first, *others = rows.unbind(1)
    product = table.index_select(0, first)
    is_free = not may_be_differentiated(table)
    for column in others:
        factor = table.index_select(0, column)
        # A product in place stays in the cache.
        product = product.mul_(factor) if is_free else product * factor
    return product


class ProductBasis(Basis, kind="product basis"):
    """Products of one-dimensional polynomials with recurrences (2, degree, k)."""

    def __init__(self, indices: Tensor, recurrence: Tensor, **more: Any) -> None:
        super().__init__(indices=indices, recurrence=recurrence, **more)
        dimension = indices.shape[1]
        self._set_rows(indices * dimension + torch.arange(dimension, device=indices.device))

    def table(self, x: Tensor) -> Tensor:
        return recurrences.evaluate(self._factors(x), x.T.contiguous()).flatten(0, 1)


class MixedBasis(ProductBasis, kind="mixed basis"):
    """The same, where the discrete `axes` have `values` (a, degree + 1, n) at `nodes` (a, n).

    They are looked up, as a recurrence loses all digits once its degree nears the number of nodes.
    """

    axes: list[int]
    nodes: Tensor
    values: Tensor

    def table(self, x: Tensor) -> Tensor:
        rows = list(recurrences.evaluate(self._factors(x), x.T.contiguous()).unbind(1))
        for axis, nodes, values in zip(self.axes, self.nodes, self.values, strict=True):
            rows[axis] = values[:, nearest(nodes, x[:, axis].real)].to(x.dtype)
        return torch.stack(rows, 1).flatten(0, 1)


class SimplexBasis(Basis, kind="simplex basis"):
    """Dubiner's polynomials, orthonormal under Dirichlet(alpha); x = 2 * barycentric[:-1] - 1.

    Chebyshev polynomials on the bounding box span the same space, but their condition number
    on a triangle grows like 5.8^degree.
    """

    alpha: Tensor
    norms: Tensor

    def __init__(self, indices: Tensor, alpha: Tensor) -> None:
        super().__init__(indices=indices, alpha=alpha)
        dimension = indices.shape[1]
        later = indices.flip(1).cumsum(1).flip(1) - indices
        shifts = torch.arange(int(later.max()) + 1, device=indices.device)[:, None]
        own = alpha[:-1]
        rest = alpha.flip(0).cumsum(0).flip(0)[1:]
        degree = max(1, int(indices.max()))
        self.register_buffer("recurrence", recurrences.jacobi(own, rest + 2 * shifts, degree))
        axes = torch.arange(dimension, device=indices.device)
        self._set_rows((indices * len(shifts) + later) * dimension + axes)
        log_square = (
            torch.lgamma(rest + 2 * later)
            - torch.lgamma(own + rest + 2 * later)
            - (torch.lgamma(rest) - torch.lgamma(own + rest))
        )
        self.register_buffer("norms", torch.exp(log_square.sum(1) / 2))

    def table(self, x: Tensor) -> Tensor:
        share = (x.T + 1) / 2
        left = 1 - (share.cumsum(0) - share)
        return recurrences.evaluate(self._factors(x), 2 * share - left, left).flatten(0, 2)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) / self.norms
