"""Steady projected systems: A(z) c = b(z), and F(z, c) = b(z)."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch, may_be_differentiated
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.base import PRODUCTS_PER_VALUE, PencilSystem, ProjectedSystem
from nippas_torch._reduced.systems.least_squares import iterate, minimise_residual
from nippas_torch._reduced.systems.operator import ReducedOperator

_MOST_STEPS = 16
# Traced code cannot test for convergence, and takes this many steps.
_TRACED_STEPS = 7


class SteadySystem(PencilSystem, kind="steady system"):
    """A c = b, where b is the weighted sum of the `right_hand_sides` (Q, rows).

    The first `equations` rows are solved, by least squares if they are more than K. The residual
    is that of the further rows, or that of the least squares if there are none.
    """

    right_hand_sides: Tensor
    equations: int

    suits_swarms = True
    # One factorisation runs far closer to the processor's peak than many small steps do.
    products_per_value = 4 * PRODUCTS_PER_VALUE

    @property
    def width(self) -> int:
        return self.pencil.width(self.equations)

    @property
    def own_work(self) -> int:
        return 4 * self.equations * self.pencil.size**2

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        matrix, further_rows, of_loads = self.pencil.first_rows(weights, self.equations)
        load, further_load = (of_loads @ self.right_hand_sides).tensor_split([self.equations], 1)
        is_square = self.equations == self.pencil.size
        if is_square:
            c = torch.linalg.solve_ex(matrix, load[..., None]).result[..., 0]
        else:
            c = minimise_residual(matrix, load)
        if further_load.shape[1]:
            residual = further_rows(c) - further_load
        elif is_square:
            residual = further_load
        else:
            residual = (matrix @ c[..., None])[..., 0] - load
        return c[:, None], residual


class NonlinearSteadySystem(ProjectedSystem, kind="nonlinear steady system"):
    """Minimises ||operator(a, c) - b @ right_hand_sides|| by Gauss-Newton.

    `weights` gives a and b side by side. The iteration begins at the nearest of the `starts`
    (N, K), which are the solutions at the `points` (N, k).
    """

    weights: Response
    operator: ReducedOperator
    right_hand_sides: Tensor
    points: Tensor
    starts: Tensor

    suits_swarms = True

    @property
    def width(self) -> int:
        return 2 * self.right_hand_sides.shape[1] * self.starts.shape[1]

    @property
    def own_work(self) -> int:
        normal_equations = 3 * self.right_hand_sides.shape[1] * self.starts.shape[1] ** 2
        return _TRACED_STEPS * (self.operator.slopes.numel() + normal_equations)

    def weights_at(self, x: Tensor, z: Tensor) -> Tensor:
        """The first guess follows the weights."""
        distances = (x.detach()[:, None] - self.points).square().sum(2)
        guess = self.starts.index_select(0, distances.argmin(1))
        return torch.cat([self.weights(x, z), guess], 1)

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        counts = [len(self.right_hand_sides), self.starts.shape[1]]
        a, b, guess = weights.split([weights.shape[1] - sum(counts), *counts], 1)
        load = b @ self.right_hand_sides
        c = self._converged(a.detach(), load.detach(), guess.detach())
        if may_be_differentiated(weights):
            # Two steps from the solution carry its first three derivatives.
            for _ in range(2):
                c = c - self._step(a, load, c)
        return c[:, None], self.operator(a, c) - load

    def _converged(self, a: Tensor, load: Tensor, c: Tensor) -> Tensor:
        def advance(rows: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            change = self._step(a[rows], load[rows], c)
            c = c - change
            return c, ~(change.norm(dim=1) > 1e-8 * c.norm(dim=1))

        if can_branch(c):
            return iterate(advance, c, _MOST_STEPS)
        for _ in range(_TRACED_STEPS):
            c = c - self._step(a, load, c)
        return c

    def _step(self, a: Tensor, load: Tensor, c: Tensor) -> Tensor:
        # The normal equations lose digits in the step, but not in where the steps end.
        jacobian = self.operator.jacobian(a, c)
        gram = jacobian.mT @ jacobian
        gram = gram + torch.diag_embed(1e-14 * gram.diagonal(dim1=1, dim2=2) + 1e-300)
        slope = (self.operator(a, c) - load)[:, None] @ jacobian
        change = torch.linalg.solve_ex(gram, slope.mT).result[..., 0]
        # Far from the solution, a full step may overshoot.
        reach = (c.norm(dim=1, keepdim=True) + self.starts.norm(dim=1).mean()).detach() / 2
        return change * (reach / change.detach().norm(dim=1, keepdim=True).maximum(reach))
