"""Puts an aligned curve back on the user's axis."""

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import in_chunks
from nippas_torch._curves.interpolation import linear
from nippas_torch._polynomials.expansion import Response


def moved(at: Tensor, old: Tensor, new: Tensor, stretches: bool) -> Tensor:
    """Return where `at` goes, (B, m), if the knots `old` go to `new`; both are (B or 1, J).

    It is linear between knots and a shift outside them. If it `stretches`, the last piece goes on.
    """
    result, count = at + (new[:, :1] - old[:, :1]), old.shape[1]
    slopes = new.diff() / old.diff().clamp_min(1e-30)
    for piece in range(count - 1):
        start, end = old[:, piece, None], old[:, piece + 1, None]
        inside = at.maximum(start)
        inside = inside if stretches and piece == count - 2 else inside.minimum(end)
        result = result + (inside - start) * (slopes[:, piece, None] - 1)
    return result


class Warp(Part, kind="warp"):
    """A curve on the `axis`, from the gaps (B, P) between its landmarks and its coordinates (B, r).

    The aligned curve is offset + coordinates @ lift on the `steps`, with its landmarks at the
    `knots`. The first gap counts from the `origin`, which is a knot too if the warp `is_pinned`.
    """

    axis: Tensor
    steps: Tensor
    knots: Tensor
    origin: float
    is_pinned: bool
    stretches: bool
    offset: Tensor
    lift: Tensor
    #: How the aligned curve's error is spread over the steps.
    profile: Tensor

    @property
    def gap_count(self) -> int:
        return len(self.knots) - self.is_pinned

    def aligned_steps(self, gaps: Tensor, entries: Tensor | slice = slice(None)) -> Tensor:
        # A prediction far outside the space must not turn the landmarks' order round.
        least = 1e-3 * self.knots.diff()
        free = gaps[:, : int(not self.is_pinned)]
        gaps = torch.cat([free, gaps[:, free.shape[1] :].maximum(least)], 1)
        gaps = torch.cat([torch.zeros_like(gaps[:, :1]), gaps], 1) if self.is_pinned else gaps
        places = self.origin + gaps.cumsum(1)
        return moved(self.axis[entries], places, self.knots[None], self.stretches)

    def forward(
        self, gaps: Tensor, coordinates: Tensor, entries: Tensor | slice = slice(None)
    ) -> Tensor:
        shapes = torch.addmm(self.offset, coordinates, self.lift)
        if self.gap_count == 0:
            return shapes[:, entries]
        return linear(self.steps, shapes, self.aligned_steps(gaps, entries))

    def errors(
        self,
        gaps: Tensor,
        coordinates: Tensor,
        doubts: tuple[Tensor, Tensor],
        entries: Tensor | slice = slice(None),
    ) -> Tensor:
        """Return the errors (B, m), given those of the gaps (B, P) and the shape (B, 1)."""
        if self.gap_count == 0:
            return doubts[1] * self.profile[entries]
        shapes, at = (
            torch.addmm(self.offset, coordinates, self.lift),
            self.aligned_steps(gaps, entries),
        )
        centre, profile = linear(self.steps, shapes, at), self.profile.expand(len(at), -1)
        early, late = (
            linear(self.steps, shapes, self.aligned_steps(gaps + sign * doubts[0], entries))
            - centre
            for sign in (-1, 1)
        )
        return early.abs().maximum(late.abs()).hypot(doubts[1] * linear(self.steps, profile, at))


class Restorer(Part, kind="restorer"):
    """Turns features into outputs: one output with its `warp`, or a number, and then the `rest`.

    The features (B, F) are all curves' `rank` shared coordinates, their gaps, and the numbers. This
    output's own start at `first`. `doubts` (B, 3) say how many times its usual size the error of
    each of these three is, and `usual` is that size for its own.
    """

    warp: Warp | None
    rank: int
    first: int
    usual: Tensor
    rest: "Restorer | None"

    def chain(self) -> list["Restorer"]:
        return [self, *(self.rest.chain() if self.rest is not None else [])]

    def own(
        self, features: Tensor, doubts: Tensor | None, entries: Tensor | slice = slice(None)
    ) -> Tensor:
        """Return this output's entries, or with `doubts` their errors."""
        own = features[:, self.first : self.first + len(self.usual)]
        if self.warp is None:
            return own if doubts is None else doubts[:, 2:] * self.usual
        if doubts is None:
            return self.warp(own, features[:, : self.rank], entries)
        errors = doubts[:, 1:2] * self.usual, doubts[:, :1]
        return self.warp.errors(own, features[:, : self.rank], errors, entries)

    def forward(self, features: Tensor, doubts: Tensor | None = None) -> Tensor:
        def restored(*parts: Tensor) -> Tensor:
            own = None if doubts is None else parts[1]
            return torch.cat([one.own(parts[0], own) for one in self.chain()], 1)

        # Small pieces stay in the cache.
        return in_chunks(restored, self.work // 16, features, *([] if doubts is None else [doubts]))

    @property
    def work(self) -> int:
        warps = [one.warp for one in self.chain() if one.warp is not None]
        return sum(one.lift.numel() + 300 * len(one.axis) * (one.gap_count > 0) for one in warps)


class Restored(Response, kind="restored"):
    """Outputs from the responses of their features; with `doubts`, each entry's error."""

    features: Response
    restorer: Restorer
    doubts: Response | None

    @property
    def is_pointwise(self) -> bool:
        return self.doubts is not None

    @property
    def own_work(self) -> int:
        return self.restorer.work

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        doubts = None if self.doubts is None else self.doubts(x, z)
        return self.restorer(self.features(x, z), doubts)
