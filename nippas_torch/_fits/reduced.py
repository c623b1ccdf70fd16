"""The reduced-basis fit: the solutions themselves span the approximation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nippas_torch._blackbox import defines
from nippas_torch._equation.residual import Residuals
from nippas_torch._evidence import Evidence
from nippas_torch._fits import projection
from nippas_torch._fits.base import PROBES, Criterion, Export, Fit, UnsuitableFitError
from nippas_torch._fits.snapshots import Snapshots
from nippas_torch._polynomials.approximate import approximate
from nippas_torch._pool import MONITOR
from nippas_torch._tensors import generator, normal

#: Maps x (B, k) to the coordinates (B, K) of the solution and to its residual's norm (B,).
_Solver = Callable[[Tensor], tuple[Tensor, Tensor]]
# Work on the grid that one search step, and one export, may spend, in values.
_STEP_WORK, _EXPORT_WORK = 2**22, 2**30
_MOST_EXPORT_POINTS = 60_000


class ReducedFit(Fit):
    """v(z) = sum_i c_i(z) v_i, where c makes the equation's residual small."""

    name = "reduced"

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._snapshots: Snapshots | None = None
        self._solver: _Solver | None = None
        self._screened: tuple[Tensor, Tensor, Tensor] | None = None
        #: Matrices and sides of the projected system, and of its whole residual, if separated.
        self._system: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    @classmethod
    def require(cls, model: object) -> None:
        if not (getattr(model, "linear", False) or defines(model, "operators")):
            raise UnsuitableFitError(
                'fit="reduced" needs a BlackBox with linear = True or with operators(v)'
            )

    @property
    def is_ready(self) -> bool:
        return self._snapshots is not None and self._snapshots.size > 0

    @property
    def _known(self) -> tuple[Residuals, Snapshots]:
        assert self.evidence.residuals is not None and self._snapshots is not None
        return self.evidence.residuals, self._snapshots

    def extend(self, memo: Any) -> None:
        record, residuals = self.evidence.records[-1], self.evidence.residuals
        if record.values is not None and record.terms is None:
            raise UnsuitableFitError('fit="reduced" needs solutions with operator terms')
        if residuals is None or record.terms is None:
            return
        if self._snapshots is None:
            probes = self.pool.domain.chart.inverse(self.pool.probes()[:32])
            self._snapshots = Snapshots(residuals, probes)
        self._snapshots.add(self.evidence.x[-1], record)
        self._solver = self._screened = None

    def _solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._solver is None:
            self._solver = self._build_solver()
        solution, residual = self._solver(x)
        return solution.nan_to_num(0, 0, 0), residual.nan_to_num(1e150, 1e150) + 1e-150

    def _build_solver(self) -> _Solver:
        residuals, snapshots = self._known
        equation, inputs = residuals.equation, self.pool.domain.chart.inverse
        self._system = None
        if not equation.is_linear:
            return lambda x: projection.gauss_newton(equation, inputs(x), snapshots.basis, snapshots.nearest(x))
        separated = residuals.separated()
        if separated is None:
            terms = snapshots.carried_terms()
            tests = snapshots.basis if snapshots.is_definite else None
            return lambda x: projection.solve_on_grid(equation, inputs(x), terms, tests)
        coordinates = residuals.coordinates(separated, on_output=False)
        whole = snapshots.carry(coordinates.parts[:, :-1]).permute(1, 2, 0)
        matrices, sides = whole, coordinates.source
        if snapshots.is_definite:
            tests = coordinates.space.project(snapshots.basis)
            matrices, sides = tests @ whole, sides @ tests.T
        system = self._system = (matrices.contiguous(), sides, whole, coordinates.source)

        def solve(x: Tensor) -> tuple[Tensor, Tensor]:
            weights = separated.weights(x, inputs(x))
            solution = projection.solve_separated(weights, *system[:2])
            return solution, projection.separated_residual(weights, solution, *system[2:]).norm(dim=1)

        return solve

    def _work(self) -> int:
        """Return about how many values the reduced model touches for one point."""
        residuals, snapshots = self._known
        self._solve(self.pool.x[:1])
        if self._system is not None:
            return self._system[0][0].numel() // 4
        return snapshots.size * residuals.equation.rows * (1 if residuals.equation.is_linear else 4)

    def _screen(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return as many of the pool's rows as are affordable, with solutions and residuals."""
        if self._screened is None:
            count = min(max(_STEP_WORK // max(self._work(), 1), 96), len(self.pool.x))
            rows = torch.arange(len(self.pool.x), device=self.pool.x.device)
            bulk, edges = rows[:MONITOR], rows[MONITOR:]
            # The edge candidates rotate, so that all get their turn.
            edges = edges.roll(-len(self.evidence) * count)[: count - count // 3]
            rows = torch.cat([bulk[: count - len(edges)], edges])
            self._screened = (rows, *self._solve(self.pool.x[rows]))
        return self._screened

    def _sketches(self, solution: Tensor) -> Tensor:
        return solution @ self.evidence.sketch(self._known[1].outputs)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        solution, residual = self._solve(x)
        return self._sketches(solution), residual

    def monitor(self) -> tuple[Tensor, Tensor]:
        rows, solution, residual = self._screen()
        return self._sketches(solution[rows < MONITOR]), residual[rows < MONITOR]

    def criterion(self, pending: Tensor) -> Criterion:
        pool = self.pool
        reach = pool.distance(pending, pool.solved)

        def value(x: Tensor, residual: Tensor, is_open: Tensor) -> Tensor:
            # A pending solve will remove the residual about as far as its nearest neighbour.
            damping = (pool.distances(x, pending) / reach).tanh().prod(1)
            return torch.where(is_open, residual * damping * pool.density_at(x).sqrt(), -1.0)

        rows, _, residual = self._screen()
        best = value(pool.x[rows], residual, pool.is_open(pending)[rows]).topk(32).indices
        return Criterion(
            pool.x[rows[best]], lambda x: value(x, self._solve(x)[1], pool.is_open(pending, x))
        )

    def largest_residual(self) -> float | None:
        if not self._known[0].sees(on_output=False):
            return None
        rows, _, residual = self._screen()
        return float((residual * (self.pool.density * self.pool.is_sound)[rows]).max())

    def window(self) -> int:
        return max(4, len(self.evidence) // 10)

    def notes(self) -> list[str]:
        residuals, snapshots = self._known
        method = "least residual" if residuals.equation.is_linear else "Gauss-Newton"
        method = "Galerkin projection" if snapshots.is_definite else method
        return [f"the residual of a reduced model ({method}, {snapshots.size} vectors) guided the search"]

    def export(self, tolerance: float) -> Export:
        residuals, snapshots = self._known
        budget = min(max(_EXPORT_WORK // max(self._work(), 1), 500), _MOST_EXPORT_POINTS)
        x = self.pool.x[: min(MONITOR, budget // 2)]
        x = x[self.pool.is_sound[: len(x)]]
        exact = self._sketches(self._solve(x)[0])
        size = self.evidence.sizes(exact).mean(0).clamp_min(1e-300)

        def error(values: Tensor) -> float:
            return float((self.evidence.sizes(values - exact).mean(0) / size).max())

        offset = torch.zeros_like(snapshots.outputs[0])
        exports = []
        separated = residuals.separated()
        if self._system is not None and separated is not None:
            matrices, sides, whole, source = self._system
            model = projection.Projection(separated.stand_in[0], matrices, sides)
            mixing = normal(generator(x.device, "probes"), PROBES, whole.shape[1])
            spread = projection.ProjectionResidual(model, mixing @ whole, source @ mixing.T)
            values = self._sketches(model(x, self.pool.domain.chart.inverse(x)))
            exports.append(Export(model, offset, snapshots.outputs, spread, error(values)))
        if not exports or exports[0].error > max(tolerance, 1e-12):
            # This model needs the solver's code, so a polynomial takes its place.
            is_field = snapshots.outputs.shape[1] > snapshots.size and not self.evidence.separate
            frame, mixing = torch.linalg.qr(snapshots.outputs.T)
            mixing, lift = (mixing.T, frame.T) if is_field else (snapshots.outputs / size, None)
            law = self.pool.domain.law
            expansion = approximate(lambda x: self._solve(x)[0] @ mixing, law, tolerance, budget)
            if lift is None:
                expansion.coefficients *= size
            values = expansion(x) if lift is None else expansion(x) @ self.evidence.sketch(lift)
            values = self.evidence.sketch(values) if lift is None else values
            exports.append(Export(expansion, offset, lift, None, error(values)))
        return min(exports, key=lambda export: export.error)
