"""An orthonormal basis that grows as vectors arrive: an incremental QR factorisation."""

from collections.abc import Iterator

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

    @classmethod
    def of(cls, vectors: Tensor) -> "RowSpace":
        """Return the space of orthonormal vectors (K, n)."""
        space = cls(0.0)
        space._append(vectors)
        return space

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

    def add_leading(
        self, rows: Tensor, cut: float, scales: Tensor | None = None, most: int = 10**9
    ) -> Tensor:
        """Grow until rows (B, n), times `scales` (n,), miss by at most `cut` in any direction.

        Return their coordinates (B, rank). It adds at most `most` vectors, and copies no rows.
        """
        scales = torch.ones_like(rows[0]) if scales is None else scales
        width = max(4 * len(rows), _BLOCK_VALUES // len(rows))
        triangle = rows.new_zeros(0, len(rows))
        known = self._scaled_coordinates(rows, scales)
        for start in range(0, rows.shape[1], width):
            own = slice(start, start + width)
            rest = rows[:, own] * scales[own] - (known @ self.columns(own) if self.rank else 0)
            triangle = torch.linalg.qr(torch.cat([triangle, rest.T]), mode="r").R
        _, sizes, turn = torch.linalg.svd(triangle, full_matrices=False)
        count = min(int((sizes > cut).sum()), most, rows.shape[1] - self.rank)
        mixing = turn[:count] / sizes[:count, None]
        before = self.rank
        for part in mixing.split(max(8, _BLOCK_VALUES // rows.shape[1])) if count else ():
            fresh = (part @ rows).mul_(scales)
            # Cancellation leaves small directions leaning on the basis, and on each other.
            for _ in range(2):
                if self.rank:
                    fresh -= self.combine(self.project(fresh))
                frame, lengths = torch.linalg.qr(fresh.T)
                fresh = frame.T[lengths.diagonal().abs() > 0.1]
            self._append(fresh)
        return known if self.rank == before else self._scaled_coordinates(rows, scales)

    def _scaled_coordinates(self, rows: Tensor, scales: Tensor) -> Tensor:
        return torch.cat([rows[:, :0], *(rows @ (block * scales).T for block in self._blocks)], 1)

    def columns(self, which: slice | Tensor) -> Tensor:
        """Return some entries (rank, m) of the basis."""
        return torch.cat([block[:, which] for block in self._blocks])

    def vectors(self, start: int = 0) -> Iterator[Tensor]:
        """Yield the basis from vector number `start` on, in blocks (B, n)."""
        for block in self._blocks:
            if start < len(block):
                yield block[max(start, 0) :]
            start -= len(block)

    def lengthen(self, size: int) -> None:
        """Append zeros to all vectors."""
        self._blocks = [pad(block, size) for block in self._blocks]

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
