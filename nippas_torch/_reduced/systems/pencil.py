"""Projected matrices as functions of the inputs: A_i(z) = sum_p a_p(z) * parts[p]."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch
from nippas_torch._polynomials.expansion import Response

#: Multiplies vectors (B, K) with some rows of their matrices.
Product = Callable[[Tensor], Tensor]


class Pencil(Response, kind="pencil"):
    """Several matrices, each a weighted sum of `counts[i]` of the fixed `parts` (P, K + r, K).

    The r further rows sketch the residual. `weights` also gives those of the loads and starts.
    Matrices that are `passive` have a symmetric part without negative eigenvalues.
    """

    weights: Response
    parts: Tensor
    counts: list[int]
    passive: list[bool]

    @property
    def has_plain_form(self) -> bool:
        return not any(self.passive)

    @property
    def size(self) -> int:
        return self.parts.shape[2]

    @property
    def own_work(self) -> int:
        return self.parts.numel() + sum(self.passive) * self.size**3

    def matrices(self, weights: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the matrices (B, K + r, K), and the rest of the weights (B, ...)."""
        *own, rest = weights.split([*self.counts, weights.shape[1] - sum(self.counts)], 1)
        matrices = []
        for factors, parts, is_passive in zip(
            own, self.parts.split(self.counts), self.passive, strict=True
        ):
            matrix = (factors @ parts.flatten(1)).unflatten(1, parts.shape[1:])
            matrices.append(_kept_passive(matrix) if is_passive else matrix)
        return matrices, rest

    def first_rows(self, weights: Tensor, count: int) -> tuple[Tensor, Product, Tensor]:
        """Return `count` rows of the only matrix, the product with its others, and other weights.

        The other rows may be hundreds, and applying them costs far less than forming them.
        """
        factors, rest = weights.tensor_split([len(self.parts)], 1)

        def product(vectors: Tensor) -> Tensor:
            images = vectors @ self.parts[:, count:].mT
            return (factors.T[..., None] * images).sum(0)

        return torch.tensordot(factors, self.parts[:, :count], 1), product, rest

    def width(self, count: int) -> int:
        """Return how many values `first_rows` holds for one point."""
        parts, rows, size = self.parts.shape
        return max(2 * count * size, parts * (rows - count))


class FactoredPencil(Pencil, kind="factored pencil"):
    """A pencil whose `turned` matrices are T^T A T, for A from the parts and T = L^-1 `frame`.

    The first weights combine the `factors` (M, K, K). That gives the logarithms of L's diagonal,
    and below it the entries of each column over its diagonal one.
    """

    factors: Tensor
    frame: Tensor
    turned: list[bool]

    @property
    def own_work(self) -> int:
        products = 1 + 2 * sum(self.turned)
        return super().own_work + self.factors.numel() + products * self.size**3

    def matrices(self, weights: Tensor) -> tuple[list[Tensor], Tensor]:
        own, weights = weights.tensor_split([len(self.factors)], 1)
        factor = (own @ self.factors.flatten(1)).unflatten(1, self.factors.shape[1:])
        inverse = torch.linalg.solve_triangular(factor, self.frame, upper=False, unitriangular=True)
        transform = inverse * factor.diagonal(0, 1, 2).neg().clamp(-40, 40).exp()[..., None]
        matrices, rest = super().matrices(weights)
        for number, is_turned in enumerate(self.turned):
            if is_turned:
                matrices[number] = congruent(matrices[number], transform)
        return matrices, rest

    def first_rows(self, weights: Tensor, count: int) -> tuple[Tensor, Product, Tensor]:
        (matrix,), rest = self.matrices(weights)

        def product(vectors: Tensor) -> Tensor:
            return (matrix[:, count:] @ vectors[..., None])[..., 0]

        return matrix[:, :count], product, rest

    def width(self, count: int) -> int:
        return 8 * self.parts[0].numel()


def congruent(matrices: Tensor, transform: Tensor) -> Tensor:
    """Return T^T A T for matrices (..., K + r, K). The r further rows get only the right factor."""
    square, sketch = (matrices @ transform).tensor_split([transform.shape[-1]], -2)
    return torch.cat([transform.mT @ square, sketch], -2)


def _kept_passive(matrices: Tensor) -> Tensor:
    """Mirror the negative eigenvalues that interpolation has caused. They would grow in time."""
    size = matrices.shape[2]
    square = matrices[:, :size].detach().nan_to_num(0.0, 0.0, 0.0)
    square = (square + square.mT) / 2

    def mirroring(square: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(square)
        return vectors * (-2 * values).clamp_min(0)[:, None] @ vectors.mT

    if can_branch(square):
        rows = torch.linalg.cholesky_ex(square).info.nonzero().flatten()
        if not len(rows):
            return matrices
        change = torch.zeros_like(square).index_copy(0, rows, mirroring(square[rows]))
    else:
        change = mirroring(square)
    return matrices + torch.nn.functional.pad(change, (0, 0, 0, matrices.shape[1] - size))
