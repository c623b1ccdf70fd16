"""Reduced models of steady equations with operator terms."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from nippas_torch._equation.complex_form import times_i
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.reduced.affine import AffineModel
from nippas_torch._fits.reduced.gauss_newton import GaussNewtonModel
from nippas_torch._fits.reduced.model import ReducedModel, Reduction
from nippas_torch._fits.reduced.on_grid import GridModel
from nippas_torch._fits.reduced.snapshots import Snapshots
from nippas_torch._fits.reduced.tensor_model import TensorModel, steady_tensors
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.sources.tensors import ExactTensors, FittedTensors
from nippas_torch._solver.records import Record


class SteadyReduction(Reduction):
    """Builds the cheapest form that the equation allows."""

    def __init__(self, training: TrainingData, first: Record) -> None:
        residuals, pool = training.residuals, training.pool
        assert residuals is not None
        self._equation, self._domain = residuals.equation, pool.domain
        # A complex solve v brings i v along, so that a real combination reaches every complex one.
        self._has_pairs = self._equation.is_complex and self._equation.is_linear
        self._shared = residuals
        self._residuals = (
            Residuals(self._equation, pool.domain, pool.probes()) if self._has_pairs else residuals
        )
        self._snapshots = Snapshots(self._residuals, pool.domain.chart.inverse(pool.probes()[:32]))

    @property
    def size(self) -> int:
        return self._snapshots.size

    def add(self, x: Tensor, record: Record, state: Any) -> None:
        assert record.values is not None
        assert record.terms is not None
        solves = [record]
        if self._has_pairs:
            solves.append(
                replace(record, values=times_i(record.values), terms=times_i(record.terms))
            )
            self._residuals.records += solves
        for row, solve in enumerate(solves, len(self._residuals.records) - len(solves)):
            self._snapshots.add(x, solve, row)
        self.term_size = self._shared.term_size(on_output=False)

    @cached_property
    def _tensors(self) -> ExactTensors | FittedTensors | None:
        """The operators as polynomials, unless calling them on the grid is cheap and more exact."""
        affine, snapshots = self._residuals.affine(), self._snapshots
        if affine is None:
            return None
        tensors = steady_tensors(self._equation, affine, snapshots)
        is_quadratic = isinstance(tensors, ExactTensors) and tensors.degree <= 2
        return tensors if is_quadratic or self._equation.has_costly_operators else None

    def model(self) -> ReducedModel:
        residuals, snapshots, domain = self._residuals, self._snapshots, self._domain
        affine = residuals.affine()
        if self._equation.is_linear:
            if affine is None:
                return GridModel(self._equation, snapshots, domain)
            return AffineModel(residuals, snapshots, domain, affine)
        if affine is None or self._tensors is None:
            return GaussNewtonModel(residuals, snapshots, domain)
        # Each size of the basis has its own calls, so that a resumed study makes the same ones.
        for size in range(self._tensors.size + 1, snapshots.size + 1):
            self._tensors.grow(snapshots.basis[:size], snapshots.coordinates[:size, :size], size)
        return TensorModel(residuals, snapshots, domain, affine, self._tensors)

    def notes(self) -> list[str]:
        equation = self._equation
        is_costly = not equation.is_linear and equation.has_costly_operators
        return [f"operators(v) was applied to {equation.calls} vectors"] * is_costly
