"""A linear output of rows (T, n), as a table for the vectors of a growing basis."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import normal, pad, seeded_generator
from nippas_torch._equation.readout import Readout, in_batches
from nippas_torch._equation.rowspace import RowSpace


class RowTable:
    """Output j is the sum over m of the field in row `rows[m, j]`, dotted with a fixed vector.

    `rows` is (m, 1) if all outputs read the same rows. Complex fields have two `parts`.
    """

    def __init__(self, readout: Readout, shape: tuple[int, int], parts: int, like: Tensor) -> None:
        self._readout, self._shape, self._parts = readout, shape, parts
        generator = seeded_generator(like.device, "rows")
        one, other = normal(generator, 2, shape[1])
        ramp, signs = torch.arange(1, shape[0] + 1).to(like), normal(generator, shape[0])
        # If an output reads one row, a ramp over the rows multiplies it by that row's number.
        level, rising = self._of_all_rows(one[None])[0], readout.linear(ramp.outer(one)[None])[0]
        rows = (rising / level - 1).nan_to_num(0, 0, 0).round().long().clamp(0, shape[0] - 1)
        expected = signs[rows] * self._of_all_rows(other[None])[0]
        found = readout.linear(signs.outer(other)[None])[0]
        self._is_single = bool(((found - expected).abs() <= 1e-6 * expected.abs()).all())
        if not self._is_single:
            rows = rows.new_tensor(readout.rows_read(shape[0], one))[:, None]
        self.rows = rows if rows.ndim == 2 else rows[None, : 1 if rows.eq(rows[0]).all() else None]
        self._table = like.new_zeros(len(self.rows), readout.count, parts, 0)

    def _of_all_rows(self, fields: Tensor) -> Tensor:
        batches = (
            one[:, None].expand(-1, *self._shape) for one in in_batches(fields, self._shape[0])
        )
        return torch.cat([self._readout.linear(one).clone() for one in batches])

    def table(self, space: RowSpace, scales: Tensor) -> Tensor:
        """Return the outputs (m, q, parts, K) of the basis, which is `space` times `scales`."""
        for block in space.vectors(self._table.shape[3]):
            fields = pad(block * scales, self._shape[1])
            fields = torch.cat([fields.roll(part * len(scales), 1) for part in range(self._parts)])
            if self._is_single:
                found = self._of_all_rows(fields)[None]
            else:
                found = self._readout.in_rows(self.rows[:, 0].tolist(), self._shape[0], fields)
            new = found.mT.unflatten(2, (self._parts, -1))
            self._table = torch.cat([self._table, new], 3)
        return self._table
