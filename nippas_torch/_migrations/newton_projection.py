"""The nonlinear reduced model of formats 1 and 2. No other kind takes the same steps."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, in_chunks
from nippas_torch._polynomials.expansion import Expansion, Response
from nippas_torch._reduced.systems.least_squares import residual_minimiser


class NewtonProjection(Response, kind="newton projection"):
    """Solves sum_p a_p(z) operator_p(u) = sum_m b_m(z) sides[m] by least squares, from start(x).

    The `operator` is a polynomial in the reduced coordinates u, with values (P * r,). The number
    of iterations is fixed, so that the model can be traced and differentiated.
    """

    weights: Response
    start: Expansion
    operator: Expansion
    sides: Tensor
    rounds: int

    @property
    def own_work(self) -> int:
        size = self.start.coefficients.shape[1]
        return self.rounds * 2 * size * len(self.operator.basis) * (self.sides.shape[1] + 60)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        size = self.start.coefficients.shape[1]
        rows = self.sides.shape[1]
        basis = self.operator.basis
        parts = self.operator.coefficients.unflatten(1, (-1, rows)).transpose(0, 1)
        nudges = identity(size, x) / 100

        def solve(weights: Tensor, u: Tensor) -> Tensor:
            mixed = torch.tensordot(weights[:, : len(parts)], parts, 1)
            side = weights[:, len(parts) :] @ self.sides
            for _ in range(self.rounds):
                nudged = u.detach()[:, None] + torch.stack([nudges, -nudges])[:, None]
                ahead, behind = basis(nudged.flatten(0, 2)).unflatten(0, (2, -1, size))
                correction = residual_minimiser((50 * (ahead - behind) @ mixed.detach()).mT)
                for _ in range(3):
                    u = u - correction((basis(u)[:, None] @ mixed)[:, 0] - side)
            return u

        return in_chunks(solve, len(basis) * (rows + 4 * size), self.weights(x, z), self.start(x))
