"""A nonlinear reduced model that calls the operators on the grid."""

from collections.abc import Iterator

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, identity, in_chunks
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.residual import Residuals
from nippas_torch._equation.separated import Separated
from nippas_torch._fits.reduced.model import LONGEST_RESIDUAL, ReducedModel
from nippas_torch._fits.reduced.snapshots import Snapshots
from nippas_torch._polynomials.approximate import approximate, total_degree
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.laws import ProductLaw
from nippas_torch._polynomials.sparse import interpolate_adaptively
from nippas_torch._responses.export import Export
from nippas_torch._responses.projection import (
    NewtonProjection,
    least_residual,
)
from nippas_torch._spaces.domain import Domain

_NEWTON_STEPS = 12
_MOST_OPERATOR_TERMS = 3000
# A polynomial that only starts Newton's method needs no more solves of the model than these.
_FEW_POINTS = 1000


class GaussNewtonModel(ReducedModel):
    """Minimises the residual over c, from the nearest solution."""

    method = "Gauss-Newton"

    def __init__(self, residuals: Residuals, snapshots: Snapshots, domain: Domain) -> None:
        super().__init__(snapshots.basis, residuals.equation.readout, domain)
        self.equation, self.snapshots = residuals.equation, snapshots
        self._separated = residuals.separated()

    @property
    def work(self) -> int:
        return 4 * self.snapshots.size * self.equation.rows

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return _gauss_newton(self.equation, z, self.snapshots.basis, self.snapshots.nearest(x))

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        if self._separated is None:
            return
        # A rough polynomial may do; if not, it starts Newton's method.
        rough = approximate(
            lambda x: self.solve(x)[0], self.domain.law, tolerance / 10, min(budget, _FEW_POINTS)
        )
        yield self.lifted(rough)
        with_corners = torch.cat([x, x.sign() * x.abs().amax(0)])
        yield from _newton_forms(self, self._separated, rough, with_corners)


def _gauss_newton(
    equation: Equation, z: Tensor, basis: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise the nonlinear residual over v = c @ basis."""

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
            is_small = step.norm(dim=1) < 1e-10 * size[:, 0, 0]
            # When the linear model predicts the outcome, its minimum has been reached.
            is_settled = better & ((after - expected).abs() < 1e-3 * after)
            active = active[~(is_small | is_settled | (before - expected < 1e-6 * before))]
            if len(active) == 0:
                break
        return torch.cat([solution, fold(current, LONGEST_RESIDUAL)], 1)

    result = in_chunks(solve, 2 * len(basis) * equation.term_count * equation.rows, z, start)
    return result[:, : len(basis)], result[:, len(basis) :]


def _newton_forms(
    model: GaussNewtonModel, separated: Separated, rough: Expansion, x: Tensor
) -> Iterator[Export]:
    """Replace the nonlinear operators by a polynomial in the reduced coordinates.

    That is exact for quadratic and cubic operators. For other smooth ones it converges quickly,
    because the coordinates fall in size by orders of magnitude.
    """
    law, equation, snapshots = model.domain.law, model.equation, model.snapshots
    inside = model.domain.allows(x) & ((law.clamp(x) - x).abs().amax(1) < 1e-9)
    known = torch.cat([model.solve(x[inside])[0], snapshots.coordinates])
    centre = known.mean(0)
    turn = torch.linalg.svd(known - centre, full_matrices=False).Vh
    along = (known - centre) @ turn.T
    centre = centre + (along.amax(0) + along.amin(0)) / 2 @ turn
    # The floor keeps differences along the smallest directions above round-off.
    radii = ((along.amax(0) - along.amin(0)) / 2).clamp_min(1e-5 * known.norm(dim=1).max())
    axes, size = radii[:, None] * turn, len(radii)

    def parts(u: Tensor) -> Tensor:
        return separated.parts(equation.operators((centre + u @ axes) @ snapshots.basis))

    # Least squares sees the residual only through the span of its Jacobians.
    x = x[inside][:: max(1, int(inside.sum()) // 8)]
    states = (model.solve(x)[0] - centre) @ turn.T / radii
    weights = separated.exact_weights(model.domain.chart.inverse(x))[:, : separated.part_count]
    nudges = identity(size, x) / 100
    jacobians = torch.cat(
        [a @ (parts(u + nudges) - parts(u - nudges)) for a, u in zip(weights, states, strict=True)]
    )
    if not jacobians.isfinite().all():
        return
    jacobians = jacobians / jacobians.norm(dim=1, keepdim=True).clamp_min(1e-300)
    tests = torch.linalg.svd(jacobians, full_matrices=False).Vh[: 3 * size].T

    def projected(u: Tensor) -> Tensor:
        return in_chunks(
            lambda part: (parts(part) @ tests).flatten(1),
            4 * separated.part_count * equation.rows,
            u,
        )

    box = ProductLaw.uniform(size, x.device)
    operator = interpolate_adaptively(
        projected, box, 2e-15, _MOST_OPERATOR_TERMS, total_degree(size, 2, x.device)
    )
    contribution = operator.coefficients.norm(dim=1)
    kept = ~(contribution <= 1e-15 * contribution.max())
    operator = Expansion(box.basis(operator.basis.indices[kept]), operator.coefficients[kept])
    shift = ~rough.basis.indices.any(1, keepdim=True) * centre
    start = Expansion(rough.basis, (rough.coefficients - shift) @ turn.T / radii)
    assert model.lift is not None
    for rounds in (1, 2, 3):
        response = NewtonProjection(
            separated.stand_in[0], start, operator, separated.source_fields() @ tests, rounds
        )
        yield Export(response, centre @ model.lift, axes @ model.lift, None)
