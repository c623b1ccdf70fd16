"""The directions that the trajectories so far span, by proper orthogonal decomposition."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import pad
from nippas_torch._fits.reduced.snapshots import largest_gain, not_linear

_ROUND_OFF = 1e-12
_FIRST_CUT = 1e-7
# Differences between trajectories may be rougher than any of them, and amplified this much more.
_GAIN_MARGIN = 1e3
# A few more directions are kept in reserve; beyond this many, only those near the cut.
_FREE_RESERVE, _RESERVE_CUT = 150, 3e-2


def thin_svd(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the singular value decomposition of rows (S, n), quickly where n is large."""
    frame, triangle = torch.linalg.qr(rows.T)
    turn, sizes, mixing = torch.linalg.svd(triangle.T, full_matrices=False)
    return turn, sizes, mixing @ frame.T


class PODBasis:
    """Orthonormal `directions` (A, n) with their `sizes` (A,), and their terms if they are carried.

    Snapshots and their terms are only ever turned orthogonally. Dividing by the size of a small
    direction, and then using it to explain a large one, would let round-off grow at each solve.
    """

    def __init__(self, size: int, like: Tensor, depth: float) -> None:
        """The basis is to reach down to `depth` times what it misses of a new trajectory."""
        self._depth = depth
        self.directions, self.sizes = like.new_zeros(0, size), like.new_zeros(0)
        self._terms: Tensor | None = None
        #: The most by which each term has amplified a direction of a single trajectory.
        self._gains: Tensor | None = None
        self._cut = max(_FIRST_CUT, depth / 1e4)
        self._least_miss = 1.0

    def add(self, values: Tensor, terms: Callable[[Tensor], Tensor] | None) -> None:
        """Take in snapshots (T, n). `terms` maps combinations (S, T) to their terms (S, L, n)."""
        length = values.norm()
        if length == 0:
            return
        turn, sizes, directions = thin_svd(values / length)
        kept = sizes > _ROUND_OFF
        rows, own_sizes = sizes[kept, None] * directions[kept], sizes[kept]
        if len(self.sizes):
            miss = float((rows - rows @ self.directions.T @ self.directions).norm())
            # One trajectory may be predicted well by chance, so the cut follows only in steps.
            self._least_miss = max(min(self._least_miss, miss), 1e-4 * self._least_miss)
            self._cut = max(self._depth * self._least_miss, 10 * _ROUND_OFF, self._depth * 1e-8)
        together, sizes, directions = thin_svd(
            torch.cat([self.sizes[:, None] * self.directions, rows])
        )
        floor = max(
            _ROUND_OFF, _RESERVE_CUT * self._cut * (int((sizes > _ROUND_OFF).sum()) > _FREE_RESERVE)
        )
        count = int((sizes > floor).sum())
        if terms is not None:
            new = terms(turn[:, kept].T / length)
            gains = (new.norm(dim=2) / own_sizes[:, None])[own_sizes > 1e3 * _ROUND_OFF].amax(0)
            self._gains = gains if self._gains is None else self._gains.maximum(gains)
            new = new if self._terms is None else torch.cat([self._terms, new])
            turned = torch.tensordot(together.T, new, 1)
            # With more rows than the grid has points, the other combinations of fields vanish.
            left = (new - torch.tensordot(together, turned, 1)).norm(dim=(0, 2))
            self._check_agreement(
                torch.cat([turned.norm(dim=2), left[None]]), pad(sizes, len(sizes) + 1)
            )
            self._terms = turned[:count].clone()
        self.directions, self.sizes = directions[:count], sizes[:count]

    def _check_agreement(self, norms: Tensor, sizes: Tensor) -> None:
        """Where fields of two solves cancel to `sizes` (A,), so must the terms' `norms` (A, L)."""
        assert self._gains is not None
        rough = (_GAIN_MARGIN * self._gains).maximum(
            norms[0] / sizes[0] * self.directions.shape[1] ** 2
        )
        allowed = sizes[:, None] * rough + 1e-7 * norms.amax(0)
        for term in (norms > allowed).any(0).nonzero().flatten()[:1].tolist():
            raise not_linear(f"two solves give term {term + 1} different values for the same field")

    @property
    def count(self) -> int:
        """How many of the directions the basis should hold."""
        return int((self.sizes > self._cut).sum())

    def terms(self) -> Tensor:
        """Return the terms (count, L, n) of those directions."""
        assert self._terms is not None
        return self._terms[: self.count] / self.sizes[: self.count, None, None]

    def completing(self, basis: Tensor, most: int) -> Tensor:
        """Return the vectors that an orthonormal `basis` (K, n) lacks, up to `most` in all."""
        rest = self.sizes[:, None] * self.directions
        for _ in range(2):
            rest = rest - rest @ basis.T @ basis
        _, sizes, directions = thin_svd(rest)
        fresh = directions[sizes > self._cut][: most - len(basis)]
        return torch.linalg.qr((fresh - fresh @ basis.T @ basis).T).Q.T


def check_linearity(values: Tensor, terms: Tensor) -> None:
    """Where a combination of the snapshots (T, n) vanishes, that of their terms must too."""
    turn, sizes, _ = (
        thin_svd(values) if len(values) <= values.shape[1] else torch.linalg.svd(values)
    )
    sizes = torch.cat([sizes, sizes.new_zeros(len(turn) - len(sizes))])
    null = sizes < 1e-11 * sizes[0]
    left = torch.tensordot(turn[:, null].T, terms, 1).norm(dim=(0, 2))
    allowed = 1e-6 + sizes[null].norm() / sizes[0] * largest_gain(values.shape[1])
    allowed = allowed * terms.norm(dim=(0, 2))
    for term in (left > allowed).nonzero().flatten()[:1].tolist():
        raise not_linear(f"term {term + 1} does not vanish for a combination of fields that does")
