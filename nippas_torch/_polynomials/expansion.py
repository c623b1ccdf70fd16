"""A polynomial with vector values."""

import math

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import in_chunks
from nippas_torch._polynomials.bases import Basis, ProductBasis, compact, multiply_rows

# A matrix product does about this many operations in the time of one gathered product.
_MATMUL_ADVANTAGE = 30
_PRODUCTS_A_SECOND = 1e10
_PASSES = 16


class Response(Part):
    """A stand-alone map from reference coordinates x (B, k) and inputs z (B, d) to (B, r)."""

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def narrowed(self, columns: Tensor) -> "Response":
        """Return a response of just these columns, which are in order."""
        return Columns(inner=self, columns=columns)

    @property
    def is_pointwise(self) -> bool:
        """Whether, as a spread, it gives each entry's error and not only their norm."""
        return False

    @property
    def has_plain_form(self) -> bool:
        """Whether a graph of plain operations and of a sensible size can stand for it, in ONNX."""
        return True

    @property
    def own_work(self) -> int:
        """About how many products one point takes, not counting those of the parts inside."""
        return 0

    @property
    def work(self) -> int:
        return sum(part.own_work for part in self.modules() if isinstance(part, Response))


class Columns(Response, kind="columns"):
    """Some `columns` of a response."""

    inner: Response
    columns: Tensor

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.inner(x, z)[:, self.columns]


def affordable(work: int, seconds: float, least: int, most: int) -> int:
    """Return how many points of `work` products take about so long, as a power of two.

    It is counted and not timed, so that results repeat.
    """
    count = seconds * _PRODUCTS_A_SECOND / max(work, 1)
    return max(least, min(most, 2 ** int(math.log2(count + 1))))


class Expansion(Response, kind="expansion"):
    """sum_m coefficients[m] * basis_m(x), with coefficients (M, r)."""

    basis: Basis
    coefficients: Tensor
    left: Tensor
    right: Tensor
    slots: Tensor

    def __init__(self, basis: Basis, coefficients: Tensor) -> None:
        super().__init__(basis=basis, coefficients=coefficients)
        self._is_split = isinstance(basis, ProductBasis) and self._split()

    def narrowed(self, columns: Tensor) -> "Expansion":
        return Expansion(self.basis, self.coefficients[:, columns])

    def _split(self) -> bool:
        """Write the sum as left(x)^T C right(x), over two halves of the axes, if that is faster."""
        count, dimension = self.basis.indices.shape
        if dimension == 1 or self.coefficients.numel() == 0:
            return False
        rows = self.basis.rows
        on_left = rows % dimension < dimension // 2
        left, left_slot = compact(rows * on_left).unique(dim=0, return_inverse=True)
        right, right_slot = compact(rows * ~on_left).unique(dim=0, return_inverse=True)
        outputs = self.coefficients.shape[1]
        cost = len(left) * outputs * (1 + len(right) / _MATMUL_ADVANTAGE) + len(right)
        if cost >= count * (rows.shape[1] + outputs / _MATMUL_ADVANTAGE):
            return False
        self.register_buffer("left", left)
        self.register_buffer("right", right)
        self.register_buffer("slots", left_slot * len(right) + right_slot)
        return True

    def _matrix(self) -> Tensor:
        """Return C, shape (r, left, right)."""
        shape = (len(self.left), len(self.right), self.coefficients.shape[1])
        matrix = self.coefficients.new_zeros(shape[0] * shape[1], shape[2])
        matrix = matrix.index_copy(0, self.slots, self.coefficients).reshape(shape)
        return matrix.permute(2, 0, 1).contiguous()

    def forward(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        basis = self.basis
        # Each factor is one more pass over the products, which should stay in a processor's cache.
        passes = _PASSES if x.is_cpu else 1
        if not self._is_split:
            width = len(basis) * max(min(basis.rows.shape[1], 8), passes)
            return in_chunks(lambda part: basis(part) @ self.coefficients, width, x)
        matrix = self._kept(self.coefficients, self._matrix, x)

        def evaluate(part: Tensor) -> Tensor:
            table = basis.table(part)
            inner = matrix @ multiply_rows(table, self.right)
            return torch.sum(inner * multiply_rows(table, self.left), dim=1).T

        outputs, left, right = matrix.shape
        return in_chunks(evaluate, max(2, passes) * (left * outputs + right), x)
