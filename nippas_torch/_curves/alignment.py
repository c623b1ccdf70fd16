"""Aligns curves by their landmarks, and chooses the landmarks by leave-one-out error."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._curves import landmarks
from nippas_torch._curves.warp import CurveWarp, moved
from nippas_torch._outputs.curves.family import Family
from nippas_torch._outputs.curves.interpolation import linear, scaled, steps_for
from nippas_torch._processes.kernel import squared_distances

# The choice looks at so many curves, on so many steps.
_TRIED_CURVES = 64
_TRIED_STEPS = 384
_TYPICAL = 8
# Each landmark must lower the error by this factor, so that chance does not choose it.
_PRICE = 1.08
# An alignment is kept if it leaves at most this share of the error.
_WORTH = 0.8
#: Outside its landmarks a curve is shifted; or its start stays; or it is also stretched onwards.
_MODES = ("shift", "pinned", "stretch")


@dataclass(frozen=True)
class Alignment:
    """The `kinds` of landmark by which a curve is aligned, and its `mode`."""

    kinds: tuple[str, ...] = ()
    mode: str = "shift"

    def describe(self) -> str:
        return " and ".join(map(landmarks.describe, self.kinds))


@dataclass(frozen=True)
class Aligned:
    """Curves as the `gaps` (N, P) between their landmarks, and their `shapes` (N, S)."""

    gaps: Tensor
    shapes: Tensor
    #: The arguments of a `CurveWarp`, other than those of the shapes.
    frame: dict[str, Tensor | float | bool]

    def warp(self, offset: Tensor, output_basis: Tensor, profile: Tensor) -> CurveWarp:
        frame = {n: v.to(offset) if isinstance(v, Tensor) else v for n, v in self.frame.items()}
        return CurveWarp(**frame, offset=offset, output_basis=output_basis, profile=profile)


def _places(family: Family, numbers: list[int], alignment: Alignment) -> Tensor | None:
    """Return the landmarks (N, P). A curve without the feature gets the usual place."""
    columns = []
    for kind in alignment.kinds:
        found = [landmarks.landmarks(family, number, kind) for number in numbers]
        if not (known := [one for one in found if one is not None]):
            return None
        usual = family.axis.new_tensor(known).median(0).values.tolist()
        columns.append(family.axis.new_tensor([one or usual for one in found]))
    return torch.cat(columns, 1).sort(1).values


def aligned(family: Family, alignment: Alignment, numbers: list[int], count: int) -> Aligned:
    """Return these curves on about `count` aligned steps, or on the axis if nothing is aligned."""
    is_log = family.is_log
    axis = scaled(family.axis, is_log)
    is_pinned = alignment.mode != "shift"
    splines = [family.spline(number, is_log) for number in numbers]
    origin = min(float(x[0]) for x, *_ in splines)
    end = max(float(x[-1]) for x, *_ in splines)
    stretches = alignment.mode == "stretch"
    frame: dict[str, Tensor | float | bool] = {
        "axis": axis,
        "origin": origin,
        "stretches": stretches,
    }
    places = _places(family, numbers, alignment) if alignment.kinds else None
    if places is None:
        shapes = torch.stack([family.values(number, axis, is_log) for number in numbers])
        frame |= {"steps": axis, "knots": axis[:0], "is_pinned": False}
        return Aligned(shapes[:, :0], shapes, frame)
    gaps = places.diff(prepend=torch.full_like(places[:, :1], origin))
    gaps = gaps.maximum(1e-3 * gaps.median(0).values).clamp_min(1e-12 * (end - origin))
    every = torch.cat([0 * gaps[:, :1], gaps], 1) if is_pinned else gaps
    own = origin + every.cumsum(1)
    knots = origin + every.median(0).values.cumsum(0)[None]
    reach = moved(axis[[0, -1]], own, knots, stretches)
    # A new curve may need a little more than any so far.
    ends = torch.stack([reach.min(), reach.max()])
    ends = ends + ends.diff() * ends.new_tensor([-0.05, 0.05])
    typical = [
        (moved(x, own[row, None], knots, stretches)[0], y)
        for row, (x, y, _) in enumerate(splines[:_TYPICAL])
    ]
    steps = torch.cat([steps_for(typical, ends, count), knots[0]]).unique()
    at = moved(steps, knots, own, stretches)
    shapes = torch.stack(
        [family.values(n, one, is_log) for n, one in zip(numbers, at, strict=True)]
    )
    # A curve that is not aligned by its end was cut off there, and its shape would have gone on.
    lasts = at.new_tensor([math.inf if "end" in alignment.kinds else x[-1] for x, *_ in splines])
    is_known = (at >= origin) & (at <= lasts[:, None])
    frame |= {"steps": steps, "knots": knots[0], "is_pinned": is_pinned}
    return Aligned(gaps, _completed(shapes, is_known), frame)


def _completed(shapes: Tensor, is_known: Tensor) -> Tensor:
    """Continue each curve as the others do, so that the edge of the axis is no feature."""
    shapes = shapes.clone()
    for _ in range(2):
        edges = (is_known * torch.arange(shapes.shape[1], device=shapes.device)).amax(1)
        order = edges.argsort(descending=True, stable=True)
        for done, row in enumerate(order.tolist()[1:], 1):
            edge = int(edges[row])
            donors = shapes[order[:done]]
            near = is_known[row] & is_known[order[:done]].all(0)
            if edge + 1 < shapes.shape[1] and near.any():
                shapes[row, edge + 1 :] = _continued(shapes[row], donors, near, edge)
        shapes = shapes.flip(1)
        is_known = is_known.flip(1)
    return shapes


def _continued(shape: Tensor, donors: Tensor, known: Tensor, edge: int) -> Tensor:
    """Return the mix of the donors that is closest where the shape is known, past the edge."""
    mean = donors.mean(0)
    changes = (donors - mean)[:, known]
    gram = changes @ changes.T
    ridge = (1e-6 * gram.trace() + 1e-300) * identity(len(gram), gram)
    weights = torch.linalg.solve(gram + ridge, changes @ (shape - mean)[known])
    mix = mean + weights @ (donors - mean)
    # What the mix misses at the edge fades as the donors' own changes do.
    spread = (donors[:, edge:] - donors[:, -1:]).abs().mean(0)
    fading = (spread[1:] / spread[0]).nan_to_num(1.0, 1.0).clamp_max(1)
    return mix[edge + 1 :] + (shape[edge] - mix[edge]) * fading


def _left_out_maps(u: Tensor) -> Tensor:
    """Return matrices (K, N, N) that give the leave-one-out errors of rough and of smooth fits."""
    distances = squared_distances(u, u) / u.var(0).sum()
    unit = identity(len(u), u)
    maps = []
    for length, noise in ((1.0, 1e-3), (2.0, 1e-4), (4.0, 1e-4), (4.0, 1e-7), (12.0, 1e-7)):
        inverse = torch.linalg.inv(100 + (-distances / length**2 / 2).exp() + noise * unit)
        maps.append(inverse / inverse.diag()[:, None])
    return torch.stack(maps)


def chosen_alignment(family: Family, u: Tensor) -> Alignment:
    """Return the alignment with which curves are best predicted from the others at u (N, k)."""
    numbers = family.sample(_TRIED_CURVES)
    is_log = family.is_log
    maps = _left_out_maps(u[numbers])
    entries = torch.arange(0, len(family.axis), 1 + len(family.axis) // 512, device=u.device)
    at = scaled(family.axis, is_log)[entries]
    truth = torch.stack([family.values(number, at, is_log) for number in numbers])

    def predicted(data: Tensor) -> Tensor:
        errors = maps @ (data - data.mean(0))
        return data - errors[errors.norm(dim=2).sum(1).argmin()]

    def gap(own: Tensor) -> Tensor:
        both = predicted(own), predicted(own.log()).exp()
        return min(both, key=lambda one: float((one - own).abs().sum()))

    scores: dict[Alignment, float] = {}

    def score(alignment: Alignment) -> float:
        if alignment not in scores:
            found = aligned(family, alignment, numbers, _TRIED_STEPS)
            scores[alignment] = math.inf
            if count := found.gaps.shape[1]:
                warp = found.warp(at, at, at).narrowed(entries)
                steps = warp.aligned_steps(torch.cat([*map(gap, found.gaps.split(1, 1))], 1))
                misses = linear(warp.steps, predicted(found.shapes), steps) - truth
                scores[alignment] = float(misses.norm(dim=1).sum()) * _PRICE**count
        return scores[alignment]

    plain = float((predicted(truth) - truth).norm(dim=1).sum())
    if not plain > 1e-9 * float(truth.norm(dim=1).sum()):
        return Alignment()
    ends_vary = len({float(family.curves[number].x[-1]) for number in numbers}) > 1
    kinds = [*landmarks.likely_kinds(family, numbers), *["end"] * ends_vary]
    first = [Alignment((kind,), mode) for kind in kinds for mode in ("shift", "stretch")]
    for best in sorted(first, key=score)[:2]:
        more = [(*best.kinds, "end")] if ends_vary and best.kinds != ("end",) else []
        for kinds_tried in (best.kinds, *more):
            for mode in _MODES:
                score(replace(best, kinds=kinds_tried, mode=mode))
    best = min(scores, key=score)
    return best if score(best) < _WORTH * plain else Alignment()
