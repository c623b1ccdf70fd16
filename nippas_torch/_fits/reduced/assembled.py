"""Reduced models of assembled systems, A(z) v = b(z)."""

import statistics
import time
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import identity, normal, seeded_generator, sobol_scores
from nippas_torch._equation.complex_form import times_i
from nippas_torch._equation.interpolated import Assemblies, real_system
from nippas_torch._equation.readout import Readout
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._fits.base import ContradictionError
from nippas_torch._fits.reduced.model import PRODUCTS_PER_VALUE, ReducedModel, Reduction
from nippas_torch._fits.reduced.projector import Projector, equilibrated
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._responses.export import PROBES, Export
from nippas_torch._responses.projection import (
    Projection,
    ProjectionResidual,
    affine_residual,
    solve_affine,
)
from nippas_torch._solver.equations import LinearSystem
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

# The study may assemble this many further matrices for each solve. It adds them in batches that
# grow the sample by this factor, since each batch costs a new interpolation.
_ASSEMBLIES_A_SOLVE, _GROWTH = 10, 1.25
# A reduced model saves about this many solves for each one that it makes. Assemblies may take as
# long as those would, or else this many seconds a solve, which nobody notices.
_SAVED_SOLVES, _FREE_SECONDS = 5, 0.25
# The assemblies reach farther out than the inputs do, so they overstate very heavy tails.
_HEAVIEST_TAIL = 10.0
_MOST_ASSEMBLIES, _MOST_STORED_VALUES = 1200, 2**28


class _Misses(NamedTuple):
    """The output's errors at a new solve that come from the basis, and from interpolation."""

    basis: float
    interpolation: float
    #: The ratio of the two projections' errors; zero where Galerkin's is known to be optimal.
    galerkin_over_least: float


class AssembledReduction(Reduction):
    """Projects interpolated matrices, and assembles more of them while they limit the accuracy."""

    def __init__(self, training: TrainingData, first: Record) -> None:
        assert first.values is not None
        model, pool = cast(LinearSystem, training.model), training.pool
        is_complex = training.has_complex_values
        self._model, self._pool, self._is_complex = model, pool, is_complex
        self._readout = Readout(model, first, is_complex)
        self._assemblies = Assemblies(len(first.values), first.point.device)
        self._space = RowSpace(1e-13)
        self._solve_seconds: list[float] = []
        #: At how many points of their own the matrices are to be sampled, and have been.
        self._wanted = self._held = 0
        self._seconds: list[float] = []
        self._misses: list[_Misses] = []
        self._projector: Projector | None = None
        self._column_scales: Tensor | None = None
        self._is_out_of_time = False
        self._first_drawn = 4 + 2 * pool.law.dimension

    @classmethod
    def suits(cls, model: object) -> bool:
        return True

    @classmethod
    def needs_terms(cls, model: object) -> bool:
        return False

    @property
    def size(self) -> int:
        return self._space.rank

    @property
    def assemblies(self) -> int:
        return len(self._solve_seconds) + self._wanted

    def _assemble(self, z: Tensor) -> tuple[sparse.csr_array, np.ndarray]:
        start = time.perf_counter()
        matrix, side = real_system(self._model, z, self._is_complex)
        self._seconds.append(time.perf_counter() - start)
        if len(side) != self._assemblies.size:
            raise ContradictionError(
                f"system(z) has {len(side)} unknowns at z = {z.tolist()}, but the solutions have "
                f"{self._assemblies.size}; keep one mesh and move its nodes, and return from "
                "forward the v of A v = b"
            )
        return matrix, side

    def add(self, x: Tensor, record: Record, state: Any) -> dict[str, Any]:
        assert record.values is not None
        known = len(self._misses)
        self._misses += [_Misses(*misses) for misses in state["misses"]] if state else []
        if state is None or self._column_scales is None:
            matrix, side = self._assemble(record.point)
            self._check(record, matrix, side)
            if self._column_scales is None:
                self._column_scales = equilibrated(abs(matrix), x)[1]
            elif self.size:
                self._misses.append(self._missed(x, record.values, matrix, side))
        self._solve_seconds.append(record.seconds or 0.0)
        vectors = [record.values, times_i(record.values)] if self._is_complex else [record.values]
        self._space.add(torch.stack(vectors) / self._column_scales)
        state = state or {"drawn": self._to_draw(), "misses": self._misses[known:]}
        self._wanted = state["drawn"]
        return state

    def _check(self, record: Record, matrix: sparse.csr_array, side: np.ndarray) -> None:
        assert record.values is not None
        v = record.values.cpu().numpy()
        sizes = abs(matrix) @ abs(v) + abs(side)
        miss = float(np.linalg.norm(matrix @ v - side) / (np.linalg.norm(sizes) + 1e-300))
        if miss > max(1e-4, 100 * (record.error or 0.0)):
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the values of forward do not solve system(z): "
                f"A v - b is {miss:.1e} of its terms"
            )

    def _missed(self, x: Tensor, v: Tensor, matrix: sparse.csr_array, side: np.ndarray) -> _Misses:
        model, z = self.model(), self._pool.domain.chart.inverse(x[None])[0]
        exact, is_definite = self._current().solve_exactly(model.basis, matrix, side)
        predicted = model.solve(x[None])[0][0] @ model.basis
        truth, own, predicted = (
            self._readout(z, one) for one in (v, exact[self._uses_galerkin], predicted)
        )
        scales = truth.abs() + 1e-300 if len(truth) <= 8 else truth.norm() + 1e-300
        assert self._column_scales is not None
        errors = ((exact - v) / self._column_scales).norm(dim=1) + 1e-300
        return _Misses(
            float(((truth - own) / scales).norm()),
            float(((own - predicted) / scales).norm()),
            0.0 if is_definite else float((errors[1] / errors[0]).nan_to_num(1e9, 1e9)),
        )

    @property
    def _uses_galerkin(self) -> int:
        """Galerkin's error may have rare peaks, so it must have been the smaller one on average."""
        ratios = [misses.galerkin_over_least for misses in self._misses[-12:]]
        return int(sum(ratios) <= len(ratios))

    def _blame(self, count: int) -> tuple[float, float]:
        latest = self._misses[-count:]
        return sum(one.basis for one in latest), sum(one.interpolation for one in latest)

    def _to_draw(self) -> int:
        drawn, solves = self._wanted, len(self._solve_seconds)
        if drawn == 0:
            return self._first_drawn
        basis, interpolation = self._blame(3)
        if self._current().is_exact or interpolation <= basis / 8:
            return drawn
        seconds = float(np.median(self._solve_seconds))
        affordable = solves * max(_SAVED_SOLVES * seconds, _FREE_SECONDS) / np.median(self._seconds)
        most = min(_MOST_ASSEMBLIES, _MOST_STORED_VALUES // len(self._assemblies.places))
        allowed = int(min(self._first_drawn + _ASSEMBLIES_A_SOLVE * (solves - 3), affordable, most))
        self._is_out_of_time = bool(affordable < _GROWTH * drawn)
        return min(allowed, 2 * drawn) if allowed >= _GROWTH * drawn else drawn

    def _current(self) -> Projector:
        if self._projector is not None and self._held == self._wanted:
            return self._projector
        domain, law = self._pool.domain, self._pool.law
        scores = sobol_scores(self._wanted, law.dimension, 7, law.device)
        # The search also looks at the edges and into the tails.
        scores[::3] *= 1.4
        for x in law.at_scores(scores)[self._held :]:
            try:
                matrix, side = self._assemble(domain.chart.inverse(x[None])[0])
            except ModelError:
                raise
            except Exception:
                # A solve there would fail too, and the search learns that by itself.
                continue
            if np.isfinite(matrix.data).all() and np.isfinite(side).all():
                self._assemblies.add(x, matrix, side)
        if len(self._assemblies.points) < 3:
            raise ContradictionError("system(z) fails at nearly every point of the space")
        self._held, self._projector = self._wanted, Projector(self._assemblies, law)
        return self._projector

    def model(self) -> ReducedModel:
        assert self._column_scales is not None
        basis = self._space.combine(identity(self.size, self._column_scales)) * self._column_scales
        model = AssembledModel(
            basis, self._readout, self._pool.domain, self._current(), self._uses_galerkin
        )
        self.term_size = self._current().side_size
        return model

    def interpolation_error(self) -> float:
        projector = self._current()
        if projector.is_exact or not self._misses:
            return 0.0
        # The few solves show the typical error. The many assemblies show how much the tails add.
        typical = statistics.median(one.interpolation for one in self._misses[-4:])
        return typical * (min(projector.matrices.mean_over_median, _HEAVIEST_TAIL) - 1)

    def notes(self) -> list[str]:
        matrices = self._current().matrices
        kind = "are sums of" if matrices.is_affine else "were interpolated with"
        return [
            f"the matrices {kind} {len(matrices.modes)} fixed ones, found from {self.assemblies} "
            "assemblies"
        ]

    def advice(self, error: float) -> list[str]:
        basis, interpolation = self._blame(6)
        if not interpolation > max(3 * basis, 1e-10):
            return []
        cause = (
            "further assemblies would cost more time than the solves that they save"
            if self._is_out_of_time
            else "their entries depend on the inputs in too intricate a way"
        )
        return [f"the interpolation of the matrices limits the accuracy: {cause}"]


class AssembledModel(ReducedModel):
    def __init__(
        self,
        basis: Tensor,
        readout: Readout,
        domain: Domain,
        projector: Projector,
        uses_galerkin: int,
    ) -> None:
        super().__init__(basis, readout, domain)
        self._whole, galerkin = projector.projections(basis)
        self._source = projector.sketch(projector.side_modes)
        if uses_galerkin:
            self.method, matrices, sides = (
                "Galerkin projection",
                galerkin,
                projector.side_modes @ basis.T,
            )
        else:
            self.method, matrices, sides = (
                "least-squares Petrov-Galerkin projection",
                self._whole,
                self._source,
            )
        self._response = Projection(projector.weights, matrices, sides)

    @property
    def work(self) -> int:
        return 1 + (self._response.work + self._whole.numel()) // PRODUCTS_PER_VALUE // 4

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        response = self._response
        weights = response.weights(x, z)
        solution = solve_affine(weights, response.matrices, response.sides)
        return solution, affine_residual(weights, solution, self._whole, self._source)

    def coordinates(self, x: Tensor) -> Tensor:
        return self._response(x, self.domain.chart.inverse(x))

    def exact_export(self) -> Export:
        mixing = normal(seeded_generator(self.basis.device, "probes"), PROBES, self._whole.shape[1])
        spread = ProjectionResidual(self._response, mixing @ self._whole, self._source @ mixing.T)
        return self.lifted(self._response, spread)
