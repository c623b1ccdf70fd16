"""Two ways to keep a square matrix solvable in O(N^2) while it gains a row and a column."""

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from nippas_torch._base.tensors import pad


class Update(Protocol):
    @classmethod
    def empty(cls, like: Tensor) -> Self: ...

    def bordered(self, column: Tensor, row: Tensor) -> Self:
        """Append a column (N,), and then a row (N + 1,)."""
        ...

    def solve(self, right: Tensor) -> Tensor:
        """Return A^-1 right, for right (N, r)."""
        ...

    def solve_rows(self, rows: Tensor) -> Tensor:
        """Return rows A^-1, for rows (B, N)."""
        ...


@dataclass(frozen=True)
class BorderedLU:
    """`matrix` = L U, with both `factors` in one tensor. The guard stands in for pivoting."""

    matrix: Tensor
    factors: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> Self:
        return cls(like.new_zeros(0, 0), like.new_zeros(0, 0))

    def _lower(self, right: Tensor, *, left: bool = True) -> Tensor:
        return torch.linalg.solve_triangular(
            self.factors, right, upper=False, left=left, unitriangular=True
        )

    def _upper(self, right: Tensor, *, left: bool = True) -> Tensor:
        return torch.linalg.solve_triangular(self.factors, right, upper=True, left=left)

    def bordered(self, column: Tensor, row: Tensor) -> Self:
        size = len(column)
        factors = pad(self.factors, size + 1, size + 1)
        factors[:size, size] = self._lower(column[:, None])[:, 0]
        factors[size, :size] = self._upper(row[None, :size], left=False)[0]
        factors[size, size] = row[size] - factors[size, :size] @ factors[:size, size]
        return type(self)(
            torch.cat([torch.cat([self.matrix, column[:, None]], 1), row[None]]), factors
        )

    def solve(self, right: Tensor) -> Tensor:
        # The guard is weaker than true pivoting; one correction wins back the digit that costs.
        first = self._upper(self._lower(right))
        return first + self._upper(self._lower(right - self.matrix @ first))

    def solve_rows(self, rows: Tensor) -> Tensor:
        return self._lower(self._upper(rows, left=False), left=False)


@dataclass(frozen=True)
class Greville:
    """The pseudo-inverse, updated by Greville's rule for a column and then for a row."""

    matrix: Tensor
    inverse: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> Self:
        return cls(like.new_zeros(0, 0), like.new_zeros(0, 0))

    def bordered(self, column: Tensor, row: Tensor) -> Self:
        wide, inverse = append_column(self.matrix, self.inverse, column)
        square, inverse = append_column(wide.T, inverse.T, row)
        return type(self)(square.T, inverse.T)

    def solve(self, right: Tensor) -> Tensor:
        # An explicit inverse is not backward stable; one correction makes up for most of that.
        first = self.inverse @ right
        return first + self.inverse @ (right - self.matrix @ first)

    def solve_rows(self, rows: Tensor) -> Tensor:
        first = rows @ self.inverse
        return first + (rows - first @ self.matrix) @ self.inverse


def append_column(matrix: Tensor, inverse: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """Return [matrix, column] and its pseudo-inverse, given that of the full-rank `matrix`."""
    weights = inverse @ column
    rest = column - matrix @ weights
    correction = inverse @ rest
    weights = weights + correction
    rest = rest - matrix @ correction
    if matrix.shape[0] > matrix.shape[1] and rest.any():
        last = rest / (rest @ rest)
    else:
        last = weights @ inverse / (1 + weights @ weights)
    return torch.cat([matrix, column[:, None]], 1), torch.cat(
        [inverse - weights.outer(last), last[None]]
    )
