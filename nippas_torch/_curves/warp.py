"""Puts an aligned curve back on the user's axis."""

import torch
from torch import Tensor

from nippas_torch._base.parts import Part, arguments_of
from nippas_torch._base.tensors import in_chunks
from nippas_torch._outputs.curves.interpolation import cells, linear
from nippas_torch._polynomials.expansion import Response


def moved(at: Tensor, old: Tensor, new: Tensor, stretches: bool) -> Tensor:
    """Return where `at` goes, (B, m), if the knots `old` go to `new`; both are (B or 1, J).

    It is linear between knots and a shift outside them. If it `stretches`, the last piece goes on.
    """
    result = at + (new[:, :1] - old[:, :1])
    count = old.shape[1]
    slopes = new.diff() / old.diff().clamp_min(1e-30)
    for piece in range(count - 1):
        start = old[:, piece, None]
        end = old[:, piece + 1, None]
        inside = at.maximum(start)
        inside = inside if stretches and piece == count - 2 else inside.minimum(end)
        result = result + (inside - start) * (slopes[:, piece, None] - 1)
    return result


class CurveWarp(Part, kind="warp"):
    """A curve on the `axis`, from the gaps (B, P) between its landmarks and its coordinates (B, r).

    The aligned curve is offset + coordinates @ output_basis on the `steps`, with its landmarks at
    the `knots`. The first gap counts from the `origin`, which is a knot too if the warp
    `is_pinned`.
    """

    axis: Tensor
    steps: Tensor
    knots: Tensor
    origin: float
    is_pinned: bool
    stretches: bool
    offset: Tensor
    output_basis: Tensor
    #: How the aligned curve's error is spread over the steps.
    profile: Tensor

    @property
    def gap_count(self) -> int:
        return len(self.knots) - self.is_pinned

    def narrowed(self, entries: Tensor) -> "CurveWarp":
        parts = arguments_of(self)
        cut = (
            ("axis",) if self.gap_count else ("axis", "steps", "offset", "output_basis", "profile")
        )
        return CurveWarp(**parts | {name: parts[name][..., entries] for name in cut})

    def aligned_steps(self, gaps: Tensor) -> Tensor:
        # A prediction far outside the space must not turn the landmarks' order round.
        least = 1e-3 * self.knots.diff()
        free = gaps[:, : int(not self.is_pinned)]
        gaps = torch.cat([free, gaps[:, free.shape[1] :].maximum(least)], 1)
        gaps = torch.cat([torch.zeros_like(gaps[:, :1]), gaps], 1) if self.is_pinned else gaps
        return moved(self.axis, self.origin + gaps.cumsum(1), self.knots[None], self.stretches)

    @property
    def _has_few_entries(self) -> bool:
        return 32 * len(self.axis) < len(self.steps)

    @property
    def work(self) -> int:
        if self._has_few_entries:
            return len(self.axis) * (600 + 60 * len(self.output_basis))
        return self.output_basis.numel() + 600 * len(self.axis) * (self.gap_count > 0)

    def forward(self, gaps: Tensor, coordinates: Tensor) -> Tensor:
        if self._has_few_entries:
            left, share = cells(self.steps, self.aligned_steps(gaps))
            below, above = (
                self.offset[one] + (self.output_basis.T[one] * coordinates[:, None]).sum(2)
                for one in (left, left + 1)
            )
            return below.lerp(above, share)
        shapes = torch.addmm(self.offset, coordinates, self.output_basis)
        return linear(self.steps, shapes, self.aligned_steps(gaps)) if self.gap_count else shapes

    def errors(self, gaps: Tensor, coordinates: Tensor, doubts: tuple[Tensor, Tensor]) -> Tensor:
        """Return the errors (B, m), given those of the gaps (B, P) and of the shape (B, 1)."""
        if self.gap_count == 0:
            return doubts[1] * self.profile
        early, centre, late = (self(gaps + sign * doubts[0], coordinates) for sign in (-1, 0, 1))
        own = linear(self.steps, self.profile.expand(gaps.shape[0], -1), self.aligned_steps(gaps))
        return (early - centre).abs().maximum((late - centre).abs()).hypot(doubts[1] * own)


class Restorer(Part, kind="restorer"):
    """Turns features into outputs: one output with its `warp`, or a number, and then the `rest`.

    The features (B, F) are all curves' `rank` shared coordinates, their gaps, and the numbers. This
    output's own start at `first`. `doubts` (B, 3) say how many times its usual size the error of
    each of these three is, and `usual` is that size for its own.
    """

    warp: CurveWarp | None
    rank: int
    first: int
    usual: Tensor
    rest: "Restorer | None"

    def chain(self) -> list["Restorer"]:
        return [self, *(self.rest.chain() if self.rest is not None else [])]

    def narrowed(self, entries: Tensor) -> "Restorer | None":
        """Return the restorer of some entries, which are in order, or None if there are none."""
        count = 1 if self.warp is None else len(self.warp.axis)
        own = entries[entries < count]
        others = entries[entries >= count] - count
        rest = None if self.rest is None else self.rest.narrowed(others)
        if len(own) == 0:
            return rest
        warp = None if self.warp is None else self.warp.narrowed(own)
        return Restorer(warp=warp, rank=self.rank, first=self.first, usual=self.usual, rest=rest)

    def _own(self, features: Tensor, doubts: Tensor | None = None) -> Tensor:
        """Return this output's entries, or with `doubts` their errors."""
        own = features[:, self.first : self.first + len(self.usual)]
        if self.warp is None:
            return own if doubts is None else doubts[:, 2:] * self.usual
        if doubts is None:
            return self.warp(own, features[:, : self.rank])
        errors = doubts[:, 1:2] * self.usual, doubts[:, :1]
        return self.warp.errors(own, features[:, : self.rank], errors)

    def forward(self, features: Tensor, doubts: Tensor | None = None) -> Tensor:
        def restored(*parts: Tensor) -> Tensor:
            return torch.cat([one._own(*parts) for one in self.chain()], 1)

        # Small pieces stay in the cache.
        return in_chunks(restored, self.work // 32, features, *([] if doubts is None else [doubts]))

    @property
    def work(self) -> int:
        return sum(one.warp.work for one in self.chain() if one.warp is not None)


class Restored(Response, kind="restored"):
    """Outputs from the responses of their features; with `doubts`, each entry's error."""

    features: Response
    restorer: Restorer
    doubts: Response | None

    def narrowed(self, columns: Tensor) -> "Restored":
        restorer = self.restorer.narrowed(columns)
        return Restored(features=self.features, restorer=restorer, doubts=self.doubts)

    @property
    def is_pointwise(self) -> bool:
        return self.doubts is not None

    @property
    def own_work(self) -> int:
        return self.restorer.work

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        doubts = None if self.doubts is None else self.doubts(x, z)
        return self.restorer(self.features(x, z), doubts)
