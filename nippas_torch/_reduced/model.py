"""The reduced model of the solves so far: v(z) = c(z) @ basis."""

from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._reduced.formulations.base import Formulation
from nippas_torch._reduced.operators import LinearOperators, Operators
from nippas_torch._reduced.sources.base import Source
from nippas_torch._reduced.systems.base import ProjectedSystem
from nippas_torch._reduced.systems.functionals import read_rows
from nippas_torch._spaces.domain import Domain


class ReducedModel:
    """It is outdated once its source takes in another solve."""

    def __init__(
        self, source: Source, operators: Operators, formulation: Formulation, domain: Domain
    ) -> None:
        self.source = source
        self.operators = operators
        self.formulation = formulation
        self.domain = domain
        self.readout = source.outputs.readout
        #: The number of basis vectors. A factored form may use fewer than there are.
        self.size = operators.size if isinstance(operators, LinearOperators) else source.basis.size

    @property
    def method(self) -> str:
        return self.formulation.method(self.operators) + self.operators.remark

    @cached_property
    def system(self) -> ProjectedSystem:
        """The system without its residual, which may cost several times as much."""
        return self.formulation.system(self.operators, has_sketch=False)

    @cached_property
    def sketched_system(self) -> ProjectedSystem:
        return self.formulation.system(self.operators, has_sketch=True)

    @cached_property
    def work(self) -> int:
        """The time of a solve with its residual, counted in values touched on a grid."""
        return 1 + self.sketched_system.work // self.sketched_system.products_per_value

    def solutions(self, x: Tensor) -> Tensor:
        """Return c (B, T, K) at x (B, k)."""
        return self.system.solutions(x, self.domain.chart.inverse(x))

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return c (B, T, K), and sketches (B, r) of the residuals. Both are finite."""
        solution, residual = self.sketched_system.with_residuals(x, self.domain.chart.inverse(x))
        # Where the model breaks down, it should attract a solve.
        residual = residual.nan_to_num(1e60, 1e60, -1e60).clamp(-1e60, 1e60)
        return solution.nan_to_num(0, 0, 0), residual

    @cached_property
    def table(self) -> tuple[Tensor, Tensor]:
        """The rows and the table of a linear output."""
        return self.source.outputs.table(self.size)

    @cached_property
    def is_read_quickly(self) -> bool:
        """Whether outputs follow from c without the grid and the user's code."""
        return self.source.outputs.is_quick(self.size)

    @property
    def output_basis(self) -> Tensor | None:
        """The outputs (K, q) of the basis vectors, for linear ones of a steady equation."""
        if self.source.outputs.has_rows or not self.readout.is_linear:
            return None
        return self.table[1][0].T

    def outputs(self, x: Tensor, solutions: Tensor) -> Tensor:
        """Return the outputs (B, q) of solutions (B, T, K) at x (B, k)."""
        if self.is_read_quickly:
            return read_rows(solutions, *self.table)
        pairs = zip(self.domain.chart.inverse(x), solutions, strict=True)
        return torch.stack([self.read(z, solution) for z, solution in pairs])

    def read(self, z: Tensor, solution: Tensor) -> Tensor:
        """Return the outputs (q,) of one solution (T, K), by the user's code on the grid."""
        return self.readout(z, self.source.outputs.values(solution))
