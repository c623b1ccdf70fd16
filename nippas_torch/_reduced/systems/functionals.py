"""What a stored surrogate reads off a projected system: its linear outputs, and its residual."""

from torch import Tensor

from nippas_torch._base.tensors import in_chunks
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.base import ProjectedSystem


class OutputFunctional(Response, kind="output functional"):
    """Output j is the sum over m of solution[rows[m, j]] dotted with table[m, j].

    Without a `table`, it returns the solution's `rows` (R,) side by side.
    """

    system: ProjectedSystem
    rows: Tensor
    table: Tensor | None

    @property
    def own_work(self) -> int:
        return 0 if self.table is None else 10 * self.table.numel()

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        def read(x: Tensor, z: Tensor) -> Tensor:
            return read_rows(self.system.solutions(x, z), self.rows, self.table)

        return in_chunks(read, self.system.width, x, z)


def read_rows(solution: Tensor, rows: Tensor, table: Tensor | None) -> Tensor:
    """Return the outputs (B, q) of solutions (B, T, K), as `OutputFunctional` describes them."""
    if table is None:
        return solution[:, rows].flatten(1)
    if rows.shape[1] == 1:
        return solution[:, rows[:, 0]].flatten(1) @ table.mT.flatten(0, 1)
    return in_chunks(lambda part: (part[:, rows] * table).sum((1, 3)), table.numel(), solution)


class ResidualSketch(Response, kind="residual sketch"):
    """The sketch (B, r) of the residual that a system leaves."""

    system: ProjectedSystem

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.system.with_residuals(x, z)[1]
