"""A nonlinear reduced model that calls the operators on the grid."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, in_chunks, sobol_scores
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.reduced.model import LONGEST_RESIDUAL, ReducedModel
from nippas_torch._fits.reduced.snapshots import Snapshots
from nippas_torch._fits.reduced.tensor_model import steady_tensors, tensor_projection
from nippas_torch._polynomials.approximate import approximate
from nippas_torch._reduced.systems.gauss_newton import iterate
from nippas_torch._reduced.systems.projection import (
    minimise_residual,
)
from nippas_torch._responses.export import Export
from nippas_torch._spaces.domain import Domain

_NEWTON_STEPS = 12
# A polynomial copy that needs more solves of the model than these gives way to the operators' own.
_FEW_POINTS = 1000
# The operators are called as often as for this many solves, and then for more if that is not close
# enough. The time of their fit grows with the cube of the calls.
_TURNS = (0, 3, 6)


class GaussNewtonModel(ReducedModel):
    """Minimises the residual over c, from the nearest solution."""

    method = "Gauss-Newton"

    def __init__(self, residuals: Residuals, snapshots: Snapshots, domain: Domain) -> None:
        super().__init__(snapshots.basis, residuals.equation.readout, domain)
        self.equation, self.snapshots = residuals.equation, snapshots
        self._affine = residuals.affine()

    @property
    def work(self) -> int:
        return 4 * self.snapshots.size * self.equation.rows

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return _gauss_newton(self.equation, z, self.snapshots.basis, self.snapshots.nearest(x))

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        if self._affine is None:
            return
        # A polynomial in the inputs is quickest to evaluate, and may do.
        law, snapshots = self.domain.law, self.snapshots
        few = min(budget, _FEW_POINTS)
        yield self.lifted(approximate(lambda x: self.solve(x)[0], law, tolerance / 10, few))
        # The samples reach the edges, and differ from the points at which the copy is judged.
        scores = sobol_scores(min(few, 2 * len(x)), law.dimension, 17, law.device)
        scores[::2] *= 2
        samples = torch.cat([self.solve(law.at_scores(scores))[0], snapshots.coordinates])
        tensors = steady_tensors(self.equation, self._affine, snapshots, is_thorough=True)
        for first, last in itertools.pairwise(_TURNS):
            for turn in range(first + 1, last + 1):
                tensors.grow(snapshots.basis, samples, turn)
            yield self.lifted(tensor_projection(self._affine, tensors, snapshots))


def _gauss_newton(
    equation: Equation, z: Tensor, basis: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise the nonlinear residual over v = c @ basis."""

    def solve(z: Tensor, start: Tensor) -> Tensor:
        factors, source = equation.coefficients(z), equation.source(z)

        def residual(rows: Tensor, v: Tensor) -> Tensor:
            return (factors[rows, None] * equation.operators(v)).sum(2) - source[rows, None]

        everywhere = torch.arange(len(z), device=z.device)
        current = residual(everywhere, (start @ basis)[:, None])[:, 0]
        strides = torch.ones_like(z[:, :1])

        def advance(rows: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            # Differences need no support for forward-mode autograd, and cost less.
            size, now = c.norm(dim=1)[:, None, None].clamp_min(1e-100), current[rows]
            nudged = (c @ basis)[:, None] + 1e-7 * size * basis
            jacobian = (residual(rows, nudged) - now[:, None]) / (1e-7 * size)
            step = -minimise_residual(jacobian.mT, now)
            expected = (now + (step[:, None] @ jacobian)[:, 0]).norm(dim=1)
            trial = c + strides[rows] * step
            outcome = residual(rows, (trial @ basis)[:, None])[:, 0]
            before, after = now.norm(dim=1), outcome.norm(dim=1)
            better = (after < before)[:, None]
            current[rows] = torch.where(better, outcome, now)
            strides[rows] = torch.where(better, 1.0, strides[rows] / 4)
            is_small = step.norm(dim=1) < 1e-10 * size[:, 0, 0]
            # When the linear model predicts the outcome, its minimum has been reached.
            is_settled = better[:, 0] & ((after - expected).abs() < 1e-3 * after)
            is_stuck = before - expected < 1e-6 * before
            return torch.where(better, trial, c), is_small | is_settled | is_stuck

        solution = iterate(advance, start, _NEWTON_STEPS)
        return torch.cat([solution, fold(current, LONGEST_RESIDUAL)], 1)

    result = in_chunks(solve, 2 * len(basis) * equation.term_count * equation.rows, z, start)
    return result[:, : len(basis)], result[:, len(basis) :]
