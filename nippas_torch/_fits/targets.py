"""The solves' outputs as fits model them: changes from the first solve, each group of size one."""

import torch
from torch import Tensor

from nippas_torch._outputs.layout import Layout


class Targets:
    def __init__(self, layout: Layout, sketches: Tensor, is_logarithmic: Tensor | None) -> None:
        self._layout = layout
        self._is_logarithmic = is_logarithmic
        #: Differences from the first solve keep a constant output exact.
        self.origin = sketches[0]
        self.changes = sketches - self.origin
        sizes = layout.column_norms(self.changes).amax(0)
        # Variation at the round-off of the values is no evidence of anything. A logarithm has the
        # round-off of the number one.
        largest = layout.column_norms(sketches).amax(0)
        if is_logarithmic is not None:
            largest = largest.maximum(is_logarithmic.to(largest))
        #: The factors (s,) that give each group's largest change the size one.
        self.balance = torch.where(sizes > 1e-14 * largest, 1 / sizes, 0.0)
        self.limits = torch.stack([self.changes.amin(0), self.changes.amax(0)])

    def balanced(self) -> Tensor:
        return self.changes * self.balance

    def whole(
        self, outputs: Tensor, gradients: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the offset (q,), the changes (N, r) and the basis (r, q) of the outputs (N, q).

        Rows of `gradients` (G, q) are appended to the changes.
        """
        layout = self._layout
        offset = outputs[0]
        changes = outputs - offset
        if gradients is not None:
            changes = torch.cat([changes, gradients])
        has_fields = layout.group_count < layout.count and self._is_logarithmic is None
        if not (has_fields and changes.shape[1] > len(changes)):
            return offset, changes, None
        # A field of N solves has N independent columns at most.
        sizes = layout.sizes(outputs).amax(0)
        units = layout.by_entry(torch.where(sizes > 0, sizes, 1.0))
        frame = torch.linalg.qr((changes / units).T).Q
        return offset, changes / units @ frame, frame.T * changes.any(0) * units


def process_left_out_errors(root: Tensor, values: Tensor) -> Tensor:
    """Return the leave-one-out errors of values (N, r), whose inverse covariance is root^T root.

    They are the rows of K^-1 y over the diagonal of K^-1.
    """
    centred = values - values.median(0).values
    return root.T @ (root @ centred) / root.square().sum(0)[:, None]
