"""A linear reduced model whose coefficients have no affine decomposition."""

from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, in_chunks
from nippas_torch._equation.declared import Equation
from nippas_torch._fits.reduced.model import LONGEST_RESIDUAL, ReducedModel
from nippas_torch._fits.reduced.snapshots import Snapshots
from nippas_torch._reduced.systems.projection import (
    minimise_residual,
)
from nippas_torch._spaces.domain import Domain


class GridModel(ReducedModel):
    """Forms the projected equation on the solver's grid, point by point."""

    def __init__(self, equation: Equation, snapshots: Snapshots, domain: Domain) -> None:
        super().__init__(snapshots.basis, equation.readout, domain)
        self.equation, self.snapshots, self.method = equation, snapshots, snapshots.method

    @property
    def work(self) -> int:
        return self.snapshots.size * self.equation.rows

    @cached_property
    def _terms(self) -> Tensor:
        return self.snapshots.carried_terms()

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        equation, terms = self.equation, self._terms
        tests = self.snapshots.basis if self.snapshots.is_definite else None

        def solve(z: Tensor) -> Tensor:
            matrix = torch.einsum(
                "blm,klm->bmk", equation.coefficients(z).expand(-1, -1, equation.rows), terms
            )
            side = equation.source(z)
            if tests is None:
                solution = minimise_residual(matrix, side)
            else:
                solution = torch.linalg.solve_ex(tests @ matrix, tests @ side[..., None]).result[
                    ..., 0
                ]
            residual = (matrix @ solution[..., None])[..., 0] - side
            return torch.cat([solution, fold(residual, LONGEST_RESIDUAL)], 1)

        result = in_chunks(solve, equation.rows * (len(terms) + equation.term_count), z)
        return result[:, : len(terms)], result[:, len(terms) :]
