"""The basis: an incremental proper orthogonal decomposition (POD) of the solves.

An orthonormal frame Q on the grid grows until it holds each new block of snapshots S. With the
earlier blocks as D V in that frame, the small decomposition

    [D V; S Q^T / ||S||] = U D' V'

gives the new singular values D' and vectors V' Q. Those above a cut are the basis. This is Brand,
Fast low-rank modifications of the thin singular value decomposition (2006).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, pad
from nippas_torch._equation.rowspace import RowSpace

# Without a cut, a snapshot this close to the span of the others adds only round-off.
_NEGLIGIBLE = 1e-13
#: A singular value below this is round-off.
ROUND_OFF = 1e-12
# Once a reserve has this many vectors, it keeps only those above the second share of the cut.
_FREE_RESERVE = 150
_RESERVE_SHARE = 3e-2


@dataclass(frozen=True)
class Cut:
    """The smallest singular value of the basis. It is `depth` times the least miss of a new solve.

    Small vectors teach much about other inputs, and make each prediction slower.
    """

    depth: float
    #: The cut after the first solve, which shows no miss, and its bounds from then on.
    first: float
    highest: float
    lowest: float
    #: One solve may be predicted well by chance, so the cut falls by at most this factor a solve.
    steepest: float
    most_vectors: int = 10**9
    #: If given, the frame holds each solve down to this size, and a later, deeper cut can still
    #: reach those vectors. Such a frame is rebuilt after each solve. Any other only grows.
    reserve: float | None = None


class BasisUpdate(NamedTuple):
    """What a block of S snapshots did to the basis."""

    #: The snapshots (S, rank) in the frame.
    coordinates: Tensor
    #: U and D' of the decomposition, before any vector was dropped. Without a cut they are empty.
    mixing: Tensor
    singular_values: Tensor


class ReducedBasis:
    """K vectors of length n, which are orthonormal after division by the `scales` (n,).

    Without a `cut`, the basis is the frame itself: it keeps every snapshot, and its vectors stay.
    """

    def __init__(self, scales: Tensor, cut: Cut | None = None) -> None:
        self.scales = scales
        self.frame = RowSpace(_NEGLIGIBLE)
        self.singular_values = scales.new_zeros(0)
        self._rule = cut
        self._directions = scales.new_zeros(0, 0)
        self.cut = 0.0 if cut is None else cut.first
        self._least_miss = 0.0 if cut is None else cut.highest / cut.depth

    @property
    def size(self) -> int:
        if self._rule is None:
            return self.frame.rank
        return min(int((self.singular_values > self.cut).sum()), self._rule.most_vectors)

    @property
    def is_ordered(self) -> bool:
        """Whether the vectors fall in importance, so that the last ones may be dropped."""
        return self._rule is not None

    @property
    def keeps_its_frame(self) -> bool:
        """Whether what was projected on the frame stays valid after further solves."""
        return self._rule is None or self._rule.reserve is None

    def add(self, snapshots: Tensor) -> BasisUpdate:
        """Take in a block of snapshots (S, n). Each block counts alike, whatever its size."""
        nothing = snapshots.new_zeros(0)
        if self._rule is None:
            return BasisUpdate(self.frame.add(snapshots / self.scales), nothing, nothing)
        # In pieces, since a trajectory may be too large to copy.
        length = math.hypot(*(float((part / self.scales).norm()) for part in snapshots.split(8)))
        if length == 0:
            return BasisUpdate(
                snapshots.new_zeros(len(snapshots), self.frame.rank), nothing, nothing
            )
        known = self.frame.rank
        floor = (self._rule.reserve or self.cut) * length
        room = max(2 * self._rule.most_vectors - known, 0)
        coordinates = self.frame.add_leading(snapshots, floor, 1 / self.scales, room)
        shares = coordinates / length
        if known:
            self._deepen(self._rule, miss=float(shares[:, known:].norm()))
        earlier = pad(self.singular_values[:, None] * self._directions, self.frame.rank)
        mixing, values, self._directions = torch.linalg.svd(
            torch.cat([earlier, shares]), full_matrices=False
        )
        self.singular_values = values
        if not self.keeps_its_frame:
            self._rebuild_frame()
        return BasisUpdate(coordinates, mixing, values)

    def _deepen(self, rule: Cut, miss: float) -> None:
        self._least_miss = max(min(self._least_miss, miss), self._least_miss / rule.steepest)
        self.cut = max(rule.depth * self._least_miss, rule.lowest)

    def _rebuild_frame(self) -> None:
        """Make the singular vectors the frame, without those that no cut will reach soon."""
        floor = ROUND_OFF
        if (self.singular_values > floor).sum() > _FREE_RESERVE:
            floor = max(floor, _RESERVE_SHARE * self.cut)
        count = int((self.singular_values > floor).sum())
        self.frame = RowSpace.of(self.frame.combine(self._directions[:count]))
        self.singular_values = self.singular_values[:count]
        self._directions = identity(count, self.scales)

    def follow(self, other: "ReducedBasis", most_vectors: int) -> None:
        """Append what this basis, which has no cut, lacks of another one's vectors."""
        weighted = other.frame.combine(other.singular_values[:, None] * other._directions)
        self.frame.add_leading(weighted, other.cut, most=most_vectors - self.size)

    def rotated(self, in_frame: Tensor, size: int | None = None) -> Tensor:
        """Turn what is linear in the frame's vectors, (..., rank), into the same (..., K)."""
        if self._rule is None:
            return in_frame
        return in_frame @ self._directions[: size or self.size].T

    def coordinates(self, fields: Tensor) -> Tensor:
        """Return the coordinates (B, K) of fields (B, n)."""
        return self.rotated(self.frame_coordinates(fields))

    def frame_coordinates(self, fields: Tensor) -> Tensor:
        return torch.cat([self.frame.project(part / self.scales) for part in fields.split(8)])

    def truncation_error(self, fields: Tensor) -> float:
        """Return the share of fields (B, n) that lies in the frame, but below the cut."""
        in_frame = self.frame_coordinates(fields)
        if self._rule is None:
            return 0.0
        kept = self.rotated(in_frame) @ self._directions[: self.size]
        return float((in_frame - kept).norm() / in_frame.norm())

    def fields(self, coordinates: Tensor) -> Tensor:
        """Return the fields (B, n) with these coordinates in the leading vectors."""
        if self._rule is not None:
            coordinates = coordinates @ self._directions[: coordinates.shape[1]]
        return self.frame.combine(pad(coordinates, self.frame.rank)).mul_(self.scales)

    def vectors(self) -> Tensor:
        """Return the basis (K, n)."""
        if self._rule is None:
            return self.frame.columns(slice(None)).mul_(self.scales)
        return self.fields(identity(self.size, self.scales))
