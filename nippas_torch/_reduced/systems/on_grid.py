"""Steady systems that are formed on the solver's grid, point by point. They cannot be stored.

They serve equations whose coefficients have no affine decomposition, or whose operators are no
polynomials. Their weights are the inputs z themselves.
"""

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold
from nippas_torch._equation.declared import Equation
from nippas_torch._reduced.systems.base import (
    LONGEST_RESIDUAL,
    PRODUCTS_PER_VALUE,
    ProjectedSystem,
)
from nippas_torch._reduced.systems.least_squares import iterate, minimise_residual

_NEWTON_STEPS = 12
# The Jacobian's differences move the solution by this share of its size.
_NUDGE = 1e-7


class LinearGridSystem(ProjectedSystem):
    """`terms` (K, L, n) are those of the basis. Without `tests` (K, n), it uses least squares."""

    equation: Equation
    terms: Tensor
    tests: Tensor | None

    suits_swarms = True

    @property
    def width(self) -> int:
        return self.equation.rows * (len(self.terms) + self.equation.term_count)

    @property
    def own_work(self) -> int:
        return PRODUCTS_PER_VALUE * len(self.terms) * self.equation.rows

    def weights_at(self, x: Tensor, z: Tensor) -> Tensor:
        return z

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        coefficients = self.equation.coefficients(weights).expand(-1, -1, self.equation.rows)
        matrix = torch.einsum("blm,klm->bmk", coefficients, self.terms)
        load = self.equation.source(weights)
        if self.tests is None:
            c = minimise_residual(matrix, load)
        else:
            tested_load = self.tests @ load[..., None]
            c = torch.linalg.solve_ex(self.tests @ matrix, tested_load).result[..., 0]
        residual = (matrix @ c[..., None])[..., 0] - load
        return c[:, None], fold(residual, LONGEST_RESIDUAL)


class NonlinearGridSystem(ProjectedSystem):
    """Minimises the residual of v = c @ `vectors` by Gauss-Newton.

    The iteration begins at the nearest of the `starts` (N, K), the solutions at the `points` (N,
    k).
    """

    equation: Equation
    vectors: Tensor
    points: Tensor
    starts: Tensor

    suits_swarms = True

    @property
    def width(self) -> int:
        return 2 * len(self.vectors) * self.equation.term_count * self.equation.rows

    @property
    def own_work(self) -> int:
        return 4 * PRODUCTS_PER_VALUE * len(self.vectors) * self.equation.rows

    def weights_at(self, x: Tensor, z: Tensor) -> Tensor:
        """The first guess follows the inputs."""
        return torch.cat([z, self.starts[torch.cdist(x, self.points).argmin(1)]], 1)

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        vectors = self.vectors
        z, guess = weights.tensor_split([weights.shape[1] - len(vectors)], 1)
        coefficients = self.equation.coefficients(z)
        source = self.equation.source(z)

        def residual(rows: Tensor, v: Tensor) -> Tensor:
            terms = coefficients[rows, None] * self.equation.operators(v)
            return terms.sum(2) - source[rows, None]

        every_row = torch.arange(len(z), device=z.device)
        current = residual(every_row, (guess @ vectors)[:, None])[:, 0]
        strides = torch.ones_like(z[:, :1])

        def advance(rows: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            # Differences need no support for forward-mode autograd, and cost less.
            size = c.norm(dim=1)[:, None, None].clamp_min(1e-100)
            now = current[rows]
            nudged = (c @ vectors)[:, None] + _NUDGE * size * vectors
            jacobian = (residual(rows, nudged) - now[:, None]) / (_NUDGE * size)
            step = -minimise_residual(jacobian.mT, now)
            expected = (now + (step[:, None] @ jacobian)[:, 0]).norm(dim=1)
            trial = c + strides[rows] * step
            outcome = residual(rows, (trial @ vectors)[:, None])[:, 0]
            before = now.norm(dim=1)
            after = outcome.norm(dim=1)
            is_better = (after < before)[:, None]
            current[rows] = torch.where(is_better, outcome, now)
            strides[rows] = torch.where(is_better, 1.0, strides[rows] / 4)
            is_small = step.norm(dim=1) < 1e-10 * size[:, 0, 0]
            # When the linear model predicts the outcome, its minimum has been reached.
            is_settled = is_better[:, 0] & ((after - expected).abs() < 1e-3 * after)
            is_stuck = before - expected < 1e-6 * before
            return torch.where(is_better, trial, c), is_small | is_settled | is_stuck

        c = iterate(advance, guess, _NEWTON_STEPS)
        return c[:, None], fold(current, LONGEST_RESIDUAL)
