"""What every projected system offers.

On a basis of K vectors, a model's equation becomes K equations whose operators are fixed, and whose
weights depend on the inputs z. Each operator may have r further rows. They take no part in the
solve, and give a sketch of the residual: r numbers whose norm is about that of the whole residual.
"""

from typing import ClassVar

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, in_chunks
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.pencil import Pencil

#: A long residual is folded to this length, which keeps its norm to about 5%.
LONGEST_RESIDUAL = 256
#: Small dense algebra does this many products in the time that work on a grid spends on one value.
PRODUCTS_PER_VALUE = 256


class ProjectedSystem(Response):
    """A solution has shape (B, T, K), with a row for each time or frequency, or just one."""

    #: False if each call has a large fixed cost, so that points should come in one batch.
    suits_swarms: ClassVar[bool] = False
    products_per_value: ClassVar[int] = PRODUCTS_PER_VALUE

    @property
    def width(self) -> int:
        """The values that one point holds in memory."""
        raise NotImplementedError

    def weights_at(self, x: Tensor, z: Tensor) -> Tensor:
        """Return all (B, W) that `solve` needs to know of the points."""
        raise NotImplementedError

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the solution (B, T, K), and the sketch (B, ...) of its residual."""
        raise NotImplementedError

    def solutions(self, x: Tensor, z: Tensor) -> Tensor:
        return in_chunks(lambda weights: self.solve(weights)[0], self.width, self.weights_at(x, z))

    def with_residuals(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the solutions (B, T, K), and their residuals (B, r)."""
        residuals = []

        def solve(weights: Tensor) -> Tensor:
            solution, residual = self.solve(weights)
            # A residual with an axis of times or modes may be long.
            if residual.ndim > 2:
                residual = fold(residual.flatten(1), LONGEST_RESIDUAL)
            residuals.append(residual)
            return solution

        solutions = in_chunks(solve, self.width, self.weights_at(x, z))
        return solutions, torch.cat(residuals)


class PencilSystem(ProjectedSystem):
    """A system that is linear in its solution."""

    pencil: Pencil

    def weights_at(self, x: Tensor, z: Tensor) -> Tensor:
        return self.pencil.weights(x, z)
