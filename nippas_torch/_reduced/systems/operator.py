"""An equation's terms as polynomials in the reduced coordinates, and Newton's method on them."""

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import can_branch, in_chunks
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.gauss_newton import iterate

_MOST_STEPS, _TRACED_STEPS = 16, 7


def _is_differentiated(values: Tensor) -> bool:
    is_dual = (
        can_branch(values) and torch.autograd.forward_ad.unpack_dual(values).tangent is not None
    )
    return values.requires_grad or is_dual or not can_branch(values)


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
        degree, size = factors.shape[1], len(centre) if axes is None else axes.shape[1]
        others = [[j for j in range(degree) if j != i] for i in range(degree)]
        keys = torch.cat(
            [torch.cat([parts[:, None], factors[:, rest].sort(1).values], 1) for rest in others]
        )
        taken = factors.T.flatten()
        keys, rows = keys[taken > 0].unique(dim=0, return_inverse=True)
        slopes = table.new_zeros(len(keys) * size, table.shape[1])
        slopes.index_add_(0, rows * size + taken[taken > 0] - 1, table.repeat(degree, 1)[taken > 0])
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


class TensorProjection(Response, kind="tensor projection"):
    """Minimises ||operator(a, c) - b @ sides|| by Gauss-Newton, from the nearest of the `starts`.

    `weights` gives a and b side by side, and `starts` (N, K) are the solutions at `points` (N, k).
    """

    weights: Response
    operator: ReducedOperator
    sides: Tensor
    points: Tensor
    starts: Tensor

    def __init__(
        self,
        weights: Response,
        operator: ReducedOperator,
        sides: Tensor,
        points: Tensor,
        starts: Tensor,
    ) -> None:
        super().__init__(
            weights=weights, operator=operator, sides=sides, points=points, starts=starts
        )

    @property
    def own_work(self) -> int:
        rows, size = self.sides.shape[1], self.starts.shape[1]
        return _TRACED_STEPS * (self.operator.slopes.numel() + 3 * rows * size**2)

    def solved(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return the coordinates (B, K), with the residuals (B, r) beside them."""
        count = weights.shape[1] - len(self.sides)

        def step(a: Tensor, side: Tensor, c: Tensor) -> Tensor:
            # The normal equations lose digits in the step, but not in where the steps end.
            jacobian = self.operator.jacobian(a, c)
            gram = jacobian.mT @ jacobian
            gram = gram + torch.diag_embed(1e-14 * gram.diagonal(dim1=1, dim2=2) + 1e-300)
            slope = (self.operator(a, c) - side)[:, None] @ jacobian
            change = torch.linalg.solve_ex(gram, slope.mT).result[..., 0]
            # Far from the solution, a full step may overshoot.
            reach = (c.norm(dim=1, keepdim=True) + self.starts.norm(dim=1).mean()).detach() / 2
            return change * (reach / change.detach().norm(dim=1, keepdim=True).maximum(reach))

        def solve(x: Tensor, weights: Tensor) -> Tensor:
            a, side = weights[:, :count], weights[:, count:] @ self.sides
            distances = (x.detach()[:, None] - self.points).square().sum(2)
            c = self.starts.index_select(0, distances.argmin(1))
            if can_branch(x):

                def advance(rows: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
                    change = step(a[rows].detach(), side[rows].detach(), c)
                    c = c - change
                    return c, ~(change.norm(dim=1) > 1e-8 * c.norm(dim=1))

                c = iterate(advance, c, _MOST_STEPS)
            else:
                for _ in range(_TRACED_STEPS):
                    c = c - step(a.detach(), side.detach(), c)
            # Two steps from the solution carry its first three derivatives.
            for _ in range(2 if _is_differentiated(weights) else 0):
                c = c - step(a, side, c)
            return torch.cat([c, self.operator(a, c) - side], 1)

        return in_chunks(solve, 2 * self.sides.shape[1] * self.starts.shape[1], x, weights)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.solved(x, self.weights(x, z))[:, : self.starts.shape[1]]
