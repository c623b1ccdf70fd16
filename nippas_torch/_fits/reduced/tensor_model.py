"""A nonlinear reduced model whose operators are polynomials in the reduced coordinates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold
from nippas_torch._equation.affine import AffineDecomposition
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.reduced.model import PRODUCTS_PER_VALUE, ReducedModel
from nippas_torch._fits.reduced.snapshots import Snapshots
from nippas_torch._reduced.sources.tensors import ExactTensors, FittedTensors, tensors_for
from nippas_torch._reduced.systems.operator import TensorProjection
from nippas_torch._responses.export import Export
from nippas_torch._spaces.domain import Domain

# Least squares on this many folded rows is nearly that on all, for up to a hundred vectors.
_ROWS = 512


def steady_tensors(
    equation: Equation,
    affine: AffineDecomposition,
    snapshots: Snapshots,
    *,
    is_thorough: bool = False,
) -> ExactTensors | FittedTensors:
    return tensors_for(
        equation,
        lambda terms: fold(affine.parts(terms), _ROWS),
        affine.part_terms,
        snapshots.coordinates[0] @ snapshots.basis,
        is_thorough=is_thorough,
    )


def tensor_projection(
    affine: AffineDecomposition, tensors: ExactTensors | FittedTensors, snapshots: Snapshots
) -> TensorProjection:
    return TensorProjection(
        affine.stand_in[0],
        tensors.operator(lambda rows: rows),
        fold(affine.source_fields(), _ROWS),
        torch.stack(snapshots.points),
        snapshots.coordinates,
    )


class TensorModel(ReducedModel):
    """Gauss-Newton on operators that are polynomials in the reduced coordinates."""

    def __init__(
        self,
        residuals: Residuals,
        snapshots: Snapshots,
        domain: Domain,
        affine: AffineDecomposition,
        tensors: ExactTensors | FittedTensors,
    ) -> None:
        super().__init__(snapshots.basis, residuals.equation.readout, domain)
        self.method, self._affine = f"Gauss-Newton on {tensors.method}", affine
        self._response = tensor_projection(affine, tensors, snapshots)

    @property
    def work(self) -> int:
        return 1 + self._response.own_work // PRODUCTS_PER_VALUE

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        found = self._response.solved(x, self._affine.weights(x, z))
        return found[:, : len(self.basis)], found[:, len(self.basis) :]

    def exact_export(self) -> Export | None:
        return self.lifted(self._response) if self._affine.stand_in[1] < 1e-12 else None

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        yield self.lifted(self._response)
