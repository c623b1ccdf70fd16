"""From a reduced solution (T, K) to the model's outputs.

A linear output is a table: output j is the sum over m of the solution's row `rows[m, j]`, dotted
with `table[m, j]`. `rows` is (m, 1) if all outputs read the same rows. Any other output is read by
the user's code, from the solution on the grid.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, normal, pad, seeded_generator
from nippas_torch._equation.readout import Readout, in_batches
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._reduced.basis import ReducedBasis
from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._solver.records import Record

# A larger table takes longer to apply than the grid does.
_MOST_TABLE_VALUES = 2**22


class OutputReader:
    """Those of a steady solution, which has one row."""

    #: Whether a solution has a row for each time, frequency or mode.
    has_rows = False

    def __init__(self, readout: Readout, basis: ReducedBasis) -> None:
        self.readout = readout
        self.basis = basis

    def values(self, solution: Tensor) -> Tensor:
        """Return what the model's `qoi` or `nonlinear_qoi` gets for a solution (T, K)."""
        return self.basis.fields(solution)[0]

    def table(self, size: int) -> tuple[Tensor, Tensor]:
        """Return the rows and the table (m, q, K) of the first `size` vectors."""
        table = self.readout.linear(self.basis.vectors()).T[None]
        return table.new_zeros(1, 1, dtype=torch.long), table

    def table_values(self, size: int) -> int:
        """Return how large that table is."""
        return self.readout.count * size

    def is_long(self, size: int) -> bool:
        """Tell whether the outputs are better written in main directions of their own."""
        return False

    def is_quick(self, size: int) -> bool:
        """Tell whether the table is worth making after each solve."""
        return self.readout.is_linear


class RowOutputs(OutputReader):
    """Those of solutions of this `shape` (T, n). A complex field has two `parts` in each row."""

    has_rows = True

    def __init__(
        self, readout: Readout, basis: ReducedBasis, shape: torch.Size, parts: int = 1
    ) -> None:
        super().__init__(readout, basis)
        self._times, self._length = shape
        self._parts = parts
        #: The table (m, q, parts, rank) of the frame's vectors so far, and that frame.
        self._known: tuple[Tensor, RowSpace] | None = None

    def values(self, solution: Tensor) -> Tensor:
        parts = solution.reshape(len(solution) * self._parts, -1)
        return self.basis.fields(parts).reshape(len(solution), -1)

    @cached_property
    def _own_rows(self) -> Tensor | None:
        """The one row (q,) that each output reads, or None if some read several."""
        generator = seeded_generator(self.basis.scales.device, "rows")
        one, other = normal(generator, 2, self._length)
        ramp = torch.arange(1, self._times + 1).to(one)
        signs = normal(generator, self._times)
        # If an output reads one row, a ramp over the rows multiplies it by that row's number.
        level = self._in_all_rows(one[None])[0]
        rising = self.readout.linear(ramp.outer(one)[None])[0]
        rows = (rising / level - 1).nan_to_num(0, 0, 0).round().long().clamp(0, self._times - 1)
        expected = signs[rows] * self._in_all_rows(other[None])[0]
        found = self.readout.linear(signs.outer(other)[None])[0]
        return rows if ((found - expected).abs() <= 1e-6 * expected.abs()).all() else None

    @cached_property
    def _rows(self) -> Tensor:
        rows = self._own_rows
        if rows is not None:
            return rows[None, :1] if rows.eq(rows[0]).all() else rows[None]
        probe = normal(seeded_generator(self.basis.scales.device, "rows"), self._length)
        read = self.readout.rows_read(self._times, probe)
        return probe.new_tensor(read, dtype=torch.long)[:, None]

    def table_values(self, size: int) -> int:
        return len(self._rows) * self.readout.count * self._parts * size

    def is_long(self, size: int) -> bool:
        is_one_row = self._rows.numel() == 1
        return not is_one_row and self.table_values(size) > _MOST_TABLE_VALUES

    def is_quick(self, size: int) -> bool:
        if not self.readout.is_linear or self.table_values(size) > _MOST_TABLE_VALUES:
            return False
        # For several rows, each vector takes a call of qoi for each row.
        return self.basis.keeps_its_frame or self._own_rows is not None

    def table(self, size: int) -> tuple[Tensor, Tensor]:
        frame = self.basis.frame
        if self._known is not None and self._known[1] is frame:
            table = self._known[0]
        else:
            table = self.basis.scales.new_zeros(len(self._rows), self.readout.count, self._parts, 0)
        for block in frame.vectors(table.shape[3]):
            real = pad(block * self.basis.scales, self._length)
            fields = torch.cat([real.roll(part * block.shape[1], 1) for part in range(self._parts)])
            new = self._in_read_rows(fields).mT.unflatten(2, (self._parts, -1))
            table = torch.cat([table, new], 3)
        self._known = (table, frame)
        return self._rows, self.basis.rotated(table, size).flatten(2)

    def _in_all_rows(self, fields: Tensor) -> Tensor:
        """Return the outputs (B, q) of solutions that hold one field (n,) in every row."""
        outputs = []
        for batch in in_batches(fields, self._times):
            outputs.append(self.readout.linear(batch[:, None].expand(-1, self._times, -1)).clone())
        return torch.cat(outputs)

    def _in_read_rows(self, fields: Tensor) -> Tensor:
        """Return what each of the m rows adds to the outputs (m, B, q), if it holds a field."""
        if self._own_rows is not None:
            return self._in_all_rows(fields)[None]
        rows = self._rows[:, 0].tolist()
        # A pass of autograd for each output may be far fewer calls.
        if 8 * self.readout.count < len(rows) * len(fields):
            adjoint = self._adjoint(fields)
            if adjoint is not None:
                return adjoint[rows]
        return self.readout.in_rows(rows, self._times, fields)

    def _adjoint(self, fields: Tensor) -> Tensor | None:
        """Return the same (T, B, q) for every row, if qoi is written in torch."""
        with torch.inference_mode(False), torch.enable_grad():
            v = fields.new_zeros(1, self._times, self._length).clone().requires_grad_()
            outputs = self.readout.differentiable(v)
            if outputs is None:
                return None
            slopes = (torch.autograd.grad(one, v, retain_graph=True)[0] for one in outputs[0])
            return torch.stack([slope[0].detach() @ fields.T for slope in slopes], 2)


class EigenvalueOutputs(OutputReader):
    """Those of an eigenproblem. Its solution (count, 1) is the eigenvalues, whatever the basis."""

    has_rows = True

    def __init__(self, model: BlackBox, first: Record, basis: ReducedBasis) -> None:
        assert first.values is not None
        example = replace(first, values=torch.ones_like(first.values[:, 0]))
        super().__init__(Readout(model, example, is_complex=False), basis)
        self._count = len(first.values)

    def values(self, solution: Tensor) -> Tensor:
        return solution[:, 0]

    def table(self, size: int) -> tuple[Tensor, Tensor]:
        table = self.readout.linear(identity(self._count, self.basis.scales))
        return torch.arange(self._count, device=table.device)[:, None], table[
            ..., None
        ].contiguous()
