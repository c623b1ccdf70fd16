"""Reduced models that need neither the grid nor the solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, in_chunks, may_be_differentiated, pad
from nippas_torch._polynomials.expansion import Expansion, Response


def _with_ridge(matrices: Tensor) -> Tensor:
    # The ridge is round-off for a sound problem, and keeps a singular one finite.
    scale = 1e-15 * matrices.detach().square().sum(1, keepdim=True).sqrt() + 1e-150
    return torch.cat([matrices, scale * identity(matrices.shape[2], matrices)], 1)


def minimise_residual(matrices: Tensor, sides: Tensor) -> Tensor:
    """Return the c (B, K) that minimises ||matrices @ c - sides||, for sides (B, m)."""
    if may_be_differentiated(matrices) or may_be_differentiated(sides):
        return _residual_minimiser(matrices)(sides)
    # With the side as a last column, Q is not formed. That halves the work, but has no derivative.
    size, ridged = matrices.shape[2], _with_ridge(matrices)
    both = torch.cat([ridged, pad(sides, ridged.shape[1])[..., None]], 2)
    r = torch.linalg.qr(both, mode="r").R[:, :size]
    return torch.linalg.solve_triangular(r[..., :size], r[..., size:], upper=True)[..., 0]


def _residual_minimiser(matrices: Tensor) -> Callable[[Tensor], Tensor]:
    """Return `minimise_residual` as a function of the sides, with the matrices factorised once."""
    q, r = torch.linalg.qr(_with_ridge(matrices))
    tests = q[:, : matrices.shape[1]].mT
    return lambda sides: torch.linalg.solve_triangular(r, tests @ sides[..., None], upper=True)[
        ..., 0
    ]


class Projection(Response, kind="projection"):
    """Solves sum_p a_p(z) matrices[p] c = sum_m b_m(z) sides[m], by least squares if not square."""

    weights: Response
    matrices: Tensor
    sides: Tensor

    def __init__(self, weights: Response, matrices: Tensor, sides: Tensor) -> None:
        super().__init__(weights=weights, matrices=matrices, sides=sides)

    @property
    def own_work(self) -> int:
        parts, rows, size = self.matrices.shape
        return (parts + 4 * size) * rows * size

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return solve_affine(self.weights(x, z), self.matrices, self.sides)


class ProjectionResidual(Response, kind="projection residual"):
    """A sketch of the residual that a projection leaves."""

    projection: Projection
    matrices: Tensor
    sides: Tensor

    def __init__(self, projection: Projection, matrices: Tensor, sides: Tensor) -> None:
        super().__init__(projection=projection, matrices=matrices, sides=sides)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        whole = self.projection
        weights = whole.weights(x, z)
        solution = solve_affine(weights, whole.matrices, whole.sides)
        return affine_residual(weights, solution, self.matrices, self.sides)


class NewtonProjection(Response, kind="newton projection"):
    """Solves sum_p a_p(z) operator_p(u) = sum_m b_m(z) sides[m] by least squares, from start(x).

    The `operator` is a polynomial in the reduced coordinates u, with values (P * r,). The number
    of iterations is fixed, so that the model can be traced and differentiated. Only files of
    formats 1 and 2 hold it; new ones hold a `TensorProjection`.
    """

    weights: Response
    start: Expansion
    operator: Expansion
    sides: Tensor
    rounds: int

    def __init__(
        self,
        weights: Response,
        start: Expansion,
        operator: Expansion,
        sides: Tensor,
        rounds: int,
    ) -> None:
        super().__init__(
            weights=weights, start=start, operator=operator, sides=sides, rounds=rounds
        )

    @property
    def own_work(self) -> int:
        size = self.start.coefficients.shape[1]
        return self.rounds * 2 * size * len(self.operator.basis) * (self.sides.shape[1] + 60)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        size, rows = self.start.coefficients.shape[1], self.sides.shape[1]
        basis, parts = (
            self.operator.basis,
            self.operator.coefficients.unflatten(1, (-1, rows)).transpose(0, 1),
        )
        nudges = identity(size, x) / 100

        def solve(weights: Tensor, u: Tensor) -> Tensor:
            mixed = torch.tensordot(weights[:, : len(parts)], parts, 1)
            side = weights[:, len(parts) :] @ self.sides
            for _ in range(self.rounds):
                nudged = u.detach()[:, None] + torch.stack([nudges, -nudges])[:, None]
                ahead, behind = basis(nudged.flatten(0, 2)).unflatten(0, (2, -1, size))
                correction = _residual_minimiser((50 * (ahead - behind) @ mixed.detach()).mT)
                for _ in range(3):
                    u = u - correction((basis(u)[:, None] @ mixed)[:, 0] - side)
            return u

        return in_chunks(solve, len(basis) * (rows + 4 * size), self.weights(x, z), self.start(x))


def solve_affine(weights: Tensor, matrices: Tensor, sides: Tensor) -> Tensor:
    """Return c (B, K) for weights (B, P + M), matrices (P, r, K) and sides (M, r)."""
    parts, rows, size = matrices.shape

    def solve(weights: Tensor) -> Tensor:
        matrix = torch.tensordot(weights[:, :parts], matrices, 1)
        side = weights[:, parts:] @ sides
        if rows == size:
            return torch.linalg.solve_ex(matrix, side[..., None]).result[..., 0]
        return minimise_residual(matrix, side)

    return in_chunks(solve, 2 * rows * size, weights)


def affine_residual(weights: Tensor, solution: Tensor, matrices: Tensor, sides: Tensor) -> Tensor:
    """Return the residuals (B, r) that solutions (B, K) leave."""
    parts = len(matrices)
    flat = matrices.mT.flatten(0, 1)

    def residual(weights: Tensor, solution: Tensor) -> Tensor:
        mixed = (weights[:, :parts, None] * solution[:, None]).flatten(1)
        return mixed @ flat - weights[:, parts:] @ sides

    return in_chunks(residual, sum(flat.shape), weights, solution)
