"""An orthonormal basis that grows as vectors arrive: an incremental QR factorisation."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import pad

_BLOCK_VALUES = 2**20


class RowSpace:
    """Coordinates in it have the vectors' own norms and inner products, without the grid."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        # In blocks, because appending to one matrix would need twice its memory.
        self._blocks: list[Tensor] = []
        self.rank = 0

    def project(self, vectors: Tensor) -> Tensor:
        """Return the coordinates (B, rank) of vectors (B, n)."""
        return torch.cat([vectors[:, :0], *(vectors @ block.T for block in self._blocks)], 1)

    def combine(self, coordinates: Tensor) -> Tensor:
        """Return the vectors (B, n) that have these coordinates."""
        parts = coordinates.split([len(block) for block in self._blocks], 1)
        total = parts[0] @ self._blocks[0]
        for part, block in zip(parts[1:], self._blocks[1:], strict=True):
            total.addmm_(part, block)
        return total

    def add(self, vectors: Tensor) -> Tensor:
        """Grow to contain the vectors (B, n), and return their coordinates (B, rank)."""
        floors = self._tolerance * vectors.norm(dim=1)
        known = self.project(vectors)
        rest = vectors - self.combine(known) if self.rank else vectors
        fresh = _orthonormal(rest, floors)[: vectors.shape[1] - self.rank]
        if self.rank and len(fresh):
            # Cancellation left them leaning on the old basis. One that lies in it was round-off.
            fresh = fresh - self.combine(self.project(fresh))
            sizes, turned = torch.linalg.eigh(fresh @ fresh.T)
            fresh = (turned / sizes.abs().sqrt()).T[sizes > 0.1] @ fresh
            known = known + self.project(rest)
        self._append(fresh)
        return torch.cat([known, rest @ fresh.T], 1)

    def _append(self, fresh: Tensor) -> None:
        if self._blocks and self._blocks[-1].numel() < _BLOCK_VALUES:
            self._blocks[-1] = torch.cat([self._blocks[-1], fresh])
        elif len(fresh):
            self._blocks.append(fresh)
        self.rank += len(fresh)


def _orthonormal(rows: Tensor, floors: Tensor) -> Tensor:
    """Return Gram-Schmidt's vectors, without those of rows that add less than their floor."""
    fresh = rows[:0]
    # A row only shrinks, so one test drops all that start below their floor.
    left = (rows.norm(dim=1) > floors).nonzero().flatten().tolist()
    while left:
        first, *left = left
        row = rows[first]
        for _ in range(2):
            row = row - (fresh @ row) @ fresh
        if len(fresh) == 0 or row.norm() > floors[first]:
            fresh = torch.cat([fresh, row[None] / row.norm()])
        elif left:
            # Dependent rows come in crowds, and one wait for the device drops them all.
            others = rows[left]
            for _ in range(2):
                others = others - others @ fresh.T @ fresh
            is_new = (others.norm(dim=1) > floors[left]).tolist()
            left = [number for number, new in zip(left, is_new, strict=True) if new]
    return fresh


def stacked(rows: Tensor | None, new: Tensor) -> Tensor:
    """Append `new` along the first axis, where its last axis may have grown."""
    return new if rows is None else torch.cat([pad(rows, new.shape[-1]), new])
