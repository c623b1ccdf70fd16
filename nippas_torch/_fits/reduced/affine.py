"""A linear reduced model that never touches the grid."""

from collections.abc import Iterator

from torch import Tensor

from nippas_torch._base.tensors import normal, seeded_generator
from nippas_torch._equation.affine import AffineDecomposition
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.reduced.model import PRODUCTS_PER_VALUE, ReducedModel
from nippas_torch._fits.reduced.snapshots import Snapshots
from nippas_torch._reduced.systems.projection import (
    Projection,
    ProjectionResidual,
    affine_residual,
    solve_affine,
)
from nippas_torch._responses.export import PROBES, Export
from nippas_torch._spaces.domain import Domain


class AffineModel(ReducedModel):
    """The equation is a weighted sum of fixed matrices, which are projected once."""

    def __init__(
        self,
        residuals: Residuals,
        snapshots: Snapshots,
        domain: Domain,
        affine: AffineDecomposition,
    ) -> None:
        super().__init__(snapshots.basis, residuals.equation.readout, domain)
        self._affine, self.method = affine, snapshots.method
        coordinates = residuals.coordinates(affine, on_output=False)
        # The whole residual has matrices (P, r, K) and sides (M, r).
        self._whole = snapshots.carry(coordinates.parts[:, :-1]).permute(1, 2, 0)
        self._source = coordinates.source
        matrices, sides = self._whole, self._source
        if snapshots.is_definite:
            tests = coordinates.space.project(snapshots.basis)
            matrices, sides = tests @ matrices, sides @ tests.T
        self._matrices, self._sides = matrices.contiguous(), sides

    @property
    def work(self) -> int:
        solving = self._matrices[0].numel() * len(self.basis) // 2
        return 1 + (self._matrices.numel() + self._whole.numel() + solving) // PRODUCTS_PER_VALUE

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        weights = self._affine.weights(x, z)
        solution = solve_affine(weights, self._matrices, self._sides)
        return solution, affine_residual(weights, solution, self._whole, self._source)

    def coordinates(self, x: Tensor) -> Tensor:
        weights = self._affine.weights(x, self.domain.chart.inverse(x))
        return solve_affine(weights, self._matrices, self._sides)

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        response = Projection(self._affine.stand_in[0], self._matrices, self._sides)
        mixing = normal(seeded_generator(x.device, "probes"), PROBES, self._whole.shape[1])
        spread = ProjectionResidual(response, mixing @ self._whole, self._source @ mixing.T)
        yield self.lifted(response, spread)
