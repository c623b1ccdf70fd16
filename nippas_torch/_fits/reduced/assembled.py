"""Reduced models of assembled systems, A(z) v = b(z)."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.parts import replaced
from nippas_torch._base.tensors import identity, normal, seeded_generator
from nippas_torch._equation.complex_form import times_i
from nippas_torch._equation.readout import Readout
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._fits.base import ContradictionError
from nippas_torch._fits.reduced.choosing import ChoosingReduction
from nippas_torch._fits.reduced.interpolating import Misses
from nippas_torch._fits.reduced.model import PRODUCTS_PER_VALUE, ReducedModel
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.sources.factored import FACTORED, MOST_FACTORED_VECTORS, Factoring, Roles
from nippas_torch._reduced.sources.projector import Projector, Sketch
from nippas_torch._reduced.systems.pencil import Balance, Imbalance, Pencil, Reading
from nippas_torch._reduced.systems.projection import (
    Projection,
    ProjectionResidual,
    affine_residual,
    solve_affine,
)
from nippas_torch._responses.export import PROBES, Export
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System
from nippas_torch._spaces.domain import Domain


class AssembledReduction(ChoosingReduction):
    def __init__(self, training: TrainingData, first: Record) -> None:
        super().__init__(training, first)
        assert first.values is not None
        self._is_complex, self._unknowns = training.has_complex_values, len(first.values)
        self._readout = Readout(self._model, first, self._is_complex)
        self._space = RowSpace(1e-13)
        self._projector: Projector | None = None

    @property
    def size(self) -> int:
        return self._space.rank

    def _real_form(self, system: System) -> System:
        self._check_size(system, self._unknowns // (1 + self._is_complex))
        (matrix,), side = system.matrices, system.loads
        if not self._is_complex:
            return System([matrix.real], side.real, system.starts)
        blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        whole, starts = sparse.block_array(blocks, format="csr"), np.zeros((0, self._unknowns))
        return System([whole], np.hstack([side.real, side.imag]), starts)

    def _take_in(self, x: Tensor, record: Record, state: Any) -> tuple[Misses | None, Any]:
        v, scales = record.values, x.new_tensor(self._assemblies.column_scales)
        assert v is not None
        if state is None and self._has_own_solver:
            self._check(x, record)
        before = self._outputs(x) if state is None else []
        ratio = self._ratio(x, record) if before else 0.0
        self._space.add(torch.stack([v, times_i(v)] if self._is_complex else [v]) / scales)
        self._kept = None
        if state is not None or not self.size:
            return None, True
        misses = self._misses_at(x, self._readout(record.point, v), before)
        return misses and misses._replace(galerkin_over_least=ratio), True

    def _check(self, x: Tensor, record: Record) -> None:
        assert record.values is not None
        v, allowed = record.values.cpu().numpy(), max(1e-4, 100 * (record.error or 0.0))

        def miss(system: System) -> float:
            (matrix,), (side,) = system.matrices, system.loads
            sizes = abs(matrix) @ abs(v) + abs(side)
            return float(np.linalg.norm(matrix @ v - side) / (np.linalg.norm(sizes) + 1e-300))

        doubt = 10 * max(one.error for one in self._system.fits)
        if miss(self._system.at(x, record.point)) <= allowed + doubt:
            return
        if (found := miss(self._true_system(x, record))) > allowed:
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the values of forward do not solve system(z): "
                f"A v - b is {found:.1e} of its terms"
            )

    def _ratio(self, x: Tensor, record: Record) -> float:
        """Return Galerkin's error at a new solve over that of least squares, or zero if optimal."""
        assert record.values is not None
        basis, projector = self._basis(), self._current()
        weights = projector.system.weights(x[None], record.point[None])
        forms = _projections(projector, basis)
        square = torch.tensordot(weights[0, : len(forms[1][0])], forms[1][0], 1)
        signs = torch.linalg.eigvalsh(square).sign()
        if (square - square.T).norm() <= 1e-8 * square.norm() and signs.sum().abs() == len(signs):
            return 0.0
        found = torch.cat([solve_affine(weights, *form) for form in forms]) @ basis
        scales = x.new_tensor(self._assemblies.column_scales)
        errors = ((found - record.values) / scales).norm(dim=1) + 1e-300
        return float((errors[1] / errors[0]).nan_to_num(1e9, 1e9))

    @property
    def _uses_galerkin(self) -> int:
        """Galerkin's error may have rare peaks, so it must have been the smaller one on average."""
        ratios = [misses.galerkin_over_least for misses in self._misses[-12:]]
        return int(sum(ratios) <= len(ratios))

    def _current(self) -> Projector:
        system, sample = self._system, self._assemblies
        if self._projector is None or self._projector.system is not system:
            x = sample.points[0]
            typical = system.at(x, self._pool.domain.chart.inverse(x[None])[0])
            rows = 512 if system.matrices[0].fit.is_affine else 256
            sketch = Sketch(typical.matrices[0], sample, rows, x)
            self._projector = Projector(
                system, sketch, self._space, x.new_tensor(sample.column_scales)
            )
            self.term_size = float(sketch(x.new_tensor(typical.loads)).norm())
        return self._projector

    def _basis(self) -> Tensor:
        scales = self._pool.x.new_tensor(self._assemblies.column_scales)
        return self._space.combine(identity(self.size, scales)) * scales

    def _plain(self) -> ReducedModel:
        return AssembledModel(
            self._basis(), self._readout, self._pool.domain, self._current(), self._uses_galerkin
        )

    def _build_factored(self) -> ReducedModel | None:
        projector, size = self._current(), self.size
        if size > MOST_FACTORED_VECTORS or not len(projector.system.loads.signals):
            return None
        system, parts = projector.system, projector.parts()
        plain = Pencil(weights=system.weights, parts=parts, counts=[len(parts)], passive=[False])
        points = torch.stack(self._assemblies.points)
        pencil = Factoring(system, Roles(0), points, self._pool.law).of(plain)
        if pencil is None:
            return None
        balance = Balance(pencil=pencil, sides=_sides(projector))
        return FactoredModel(self._basis(), self._readout, self._pool.domain, balance)


def _sides(projector: Projector) -> Tensor:
    loads = projector.system.loads
    return loads.signals[:, 0] @ projector.tested(loads.patterns)


def _projections(projector: Projector, basis: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return the matrices and the sides of least squares in the sketch, and then Galerkin's."""
    parts, sides, size = projector.parts(), _sides(projector), len(basis)
    return [(parts[:, rows], sides[:, rows]) for rows in (slice(size, None), slice(size))]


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
        forms = _projections(projector, basis)
        self._whole, self._source = (part.contiguous() for part in forms[0])
        self.method = ("least-squares Petrov-" * (not uses_galerkin)) + "Galerkin projection"
        matrices, sides = (part.contiguous() for part in forms[uses_galerkin])
        self._response = Projection(projector.system.weights, matrices, sides)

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


class FactoredModel(ReducedModel):
    method = "Galerkin projection" + FACTORED

    def __init__(self, basis: Tensor, readout: Readout, domain: Domain, sketched: Balance) -> None:
        super().__init__(basis, readout, domain)
        rows = torch.zeros(1, dtype=torch.long, device=basis.device)
        self._sketched = sketched
        self._response = Reading(system=self._probed(0), rows=rows, table=None)

    def _probed(self, count: int) -> Balance:
        """Return the system with so many random mixtures of its sketch's rows."""
        system, size = self._sketched, self.size
        generator = seeded_generator(self.basis.device, "probes")
        mixing = normal(generator, count, system.sides.shape[1] - size)
        rows = torch.block_diag(identity(size, mixing), mixing)
        pencil = replaced(system.pencil, parts=rows @ system.pencil.parts)
        return Balance(pencil=pencil, sides=system.sides @ rows.T)

    @property
    def work(self) -> int:
        return 1 + self._sketched.work // PRODUCTS_PER_VALUE // 4

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        solution, residual = self._sketched.with_residuals(x, z)
        return solution[:, 0], residual

    def coordinates(self, x: Tensor) -> Tensor:
        return self._response(x, self.domain.chart.inverse(x))

    def exact_export(self) -> Export:
        return self.lifted(self._response, Imbalance(system=self._probed(PROBES)))
