"""Reduced models: the equation projected onto the span of the solutions."""

import torch
from torch import Tensor

from nippas_torch._equation.declared import Equation
from nippas_torch._equation.separated import WeightModel
from nippas_torch._polynomials.expansion import Response
from nippas_torch._tensors import identity, in_chunks

_NEWTON_STEPS = 12


def least_residual(matrices: Tensor, sides: Tensor) -> Tensor:
    """Minimise ||matrices @ c - sides|| for batches (B, m, K) and (B, m); differentiable."""
    size = matrices.shape[2]
    # The ridge is round-off for a sound problem, and keeps a singular one finite.
    scale = 1e-15 * matrices.detach().norm(dim=1, keepdim=True) + 1e-150
    q, r = torch.linalg.qr(torch.cat([matrices, scale * identity(size, matrices)], 1))
    projected = q[:, : sides.shape[1]].mT @ sides[..., None]
    return torch.linalg.solve_triangular(r, projected, upper=True)[..., 0]


class Projection(Response, kind="projection"):
    """Solves sum_p a_p(z) matrices[p] c = sum_m b_m(z) sides[m], by least squares if not square."""

    weights: WeightModel
    matrices: Tensor
    sides: Tensor

    def __init__(self, weights: WeightModel, matrices: Tensor, sides: Tensor) -> None:
        super().__init__(weights=weights, matrices=matrices, sides=sides)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return solve_separated(self.weights(x, z), self.matrices, self.sides)


class ProjectionResidual(Response, kind="projection residual"):
    """A sketch of the residual that a projection leaves."""

    projection: Projection
    matrices: Tensor
    sides: Tensor

    def __init__(self, projection: Projection, matrices: Tensor, sides: Tensor) -> None:
        super().__init__(projection=projection, matrices=matrices, sides=sides)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        weights = self.projection.weights(x, z)
        return separated_residual(weights, self.projection(x, z), self.matrices, self.sides)


def solve_separated(weights: Tensor, matrices: Tensor, sides: Tensor) -> Tensor:
    """Return c (B, K) for weights (B, P + M), matrices (P, r, K) and sides (M, r)."""
    parts, rows, size = matrices.shape

    def solve(weights: Tensor) -> Tensor:
        matrix = torch.tensordot(weights[:, :parts], matrices, 1)
        side = weights[:, parts:] @ sides
        if rows == size:
            return torch.linalg.solve_ex(matrix, side[..., None]).result[..., 0]
        return least_residual(matrix, side)

    return in_chunks(solve, 2 * rows * size, weights)


def separated_residual(weights: Tensor, solution: Tensor, matrices: Tensor, sides: Tensor) -> Tensor:
    """Return the residuals (B, r) that solutions (B, K) leave."""
    parts = len(matrices)
    flat = matrices.mT.flatten(0, 1)

    def residual(weights: Tensor, solution: Tensor) -> Tensor:
        mixed = (weights[:, :parts, None] * solution[:, None]).flatten(1)
        return mixed @ flat - weights[:, parts:] @ sides

    return in_chunks(residual, sum(flat.shape), weights, solution)


def solve_on_grid(
    equation: Equation, z: Tensor, terms: Tensor, tests: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return c (B, K) and residual norms (B,) from the basis vectors' terms (K, L, m).

    With `tests` (K, m) the projection is Galerkin's; without, least squares.
    """

    def solve(z: Tensor) -> Tensor:
        matrix = torch.einsum("blm,klm->bmk", equation.coefficients(z).expand(-1, -1, equation.rows), terms)
        side = equation.source(z)
        if tests is None:
            solution = least_residual(matrix, side)
        else:
            solution = torch.linalg.solve_ex(tests @ matrix, tests @ side[..., None]).result[..., 0]
        residual = (matrix @ solution[..., None])[..., 0] - side
        return torch.cat([solution, residual.norm(dim=1, keepdim=True)], 1)

    result = in_chunks(solve, equation.rows * (len(terms) + equation.term_count), z)
    return result[:, :-1], result[:, -1]


def gauss_newton(equation: Equation, z: Tensor, basis: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise the nonlinear residual over v = c @ basis; return c (B, K) and its norm (B,)."""

    def solve(z: Tensor, solution: Tensor) -> Tensor:
        factors, source = equation.coefficients(z), equation.source(z)

        def residual(rows: Tensor, v: Tensor) -> Tensor:
            return (factors[rows, None] * equation.operators(v)).sum(2) - source[rows, None]

        active = torch.arange(len(z), device=z.device)
        solution = solution.clone()
        current = residual(active, (solution @ basis)[:, None])[:, 0]
        strides = torch.ones_like(z[:, :1])
        for _ in range(_NEWTON_STEPS):
            # Differences need no support for forward-mode autograd, and cost less.
            size = solution[active].norm(dim=1)[:, None, None].clamp_min(1e-100)
            nudged = (solution[active] @ basis)[:, None] + 1e-7 * size * basis
            jacobian = (residual(active, nudged) - current[active, None]) / (1e-7 * size)
            step = -least_residual(jacobian.mT, current[active])
            expected = (current[active] + (step[:, None] @ jacobian)[:, 0]).norm(dim=1)
            trial = solution[active] + strides[active] * step
            outcome = residual(active, (trial @ basis)[:, None])[:, 0]
            before, after = current[active].norm(dim=1), outcome.norm(dim=1)
            better = after < before
            solution[active[better]], current[active[better]] = trial[better], outcome[better]
            strides[active] = torch.where(better[:, None], 1.0, strides[active] / 4)
            is_small = step.norm(dim=1) < 1e-12 * size[:, 0, 0]
            # When the linear model predicts the outcome, its minimum has been reached.
            is_settled = better & ((after - expected).abs() < 1e-3 * after)
            active = active[~(is_small | is_settled | (before - expected < 1e-6 * before))]
            if len(active) == 0:
                break
        return torch.cat([solution, current.norm(dim=1, keepdim=True)], 1)

    result = in_chunks(solve, 2 * len(basis) * equation.term_count * equation.rows, z, start)
    return result[:, :-1], result[:, -1]
