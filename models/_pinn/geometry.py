"""Shapes for PINN problems: discs, polygons, the user's own, and their combinations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, as_tensor


class Shape:
    """A region in some of a problem's coordinates. It extends along the others, such as time.

    inside: maps points (P, C) to booleans (P,).
    boundary: maps numbers (P, C - 1) in [0, 1) to points (P, C) on the boundary and their outward
        normals (P, C). In one coordinate it gets (P, 1).
    coordinates: the C names. The default is the first two of the problem's domain.
    size: the boundary's length or area, which shares out points when shapes are combined.

    `a - b` cuts b out of a, `a | b` is their union, and `a & b` their intersection.

    >>> ring = Disc((0, 0), 1) - Disc((0, 0), 0.5)
    >>> ring.contains([[0.7, 0.0], [0.2, 0.0]]).tolist()
    [True, False]
    """

    def __init__(
        self,
        inside: Callable[[Tensor], Any],
        boundary: Callable[[Tensor], tuple[Any, Any]],
        coordinates: Sequence[str] | None = None,
        size: float = 1.0,
    ) -> None:
        self._inside = inside
        self._boundary = boundary
        self.size = size
        self.coordinates = None if coordinates is None else tuple(coordinates)
        self._dimension = 2 if coordinates is None else len(coordinates)

    @property
    def _parts(self) -> list["Shape"]:
        """The shapes that it is combined from."""
        return [self]

    def contains(self, points: Any) -> Tensor:
        """Tell which points (P, C) lie inside. Further columns are ignored."""
        rows = as_tensor(points, "points").detach()[:, : self._dimension]
        return torch.as_tensor(self._inside(rows), device=rows.device).bool()

    def _edge(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Return points and unit normals for levels (P, C); NaN for those off the edge."""
        points, normals = (
            as_tensor(part, "a shape's boundary", levels.device)
            for part in self._boundary(levels[:, : max(1, self._dimension - 1)])
        )
        if not points.shape == normals.shape == (len(levels), self._dimension):
            raise InputError(
                f"a shape's boundary must return points and normals of shape "
                f"{(len(levels), self._dimension)}, got {tuple(points.shape)} and "
                f"{tuple(normals.shape)}"
            )
        return points, normals / normals.norm(dim=1, keepdim=True)

    def __sub__(self, other: "Shape") -> "Shape":
        return _Combined(self, other, lambda a, b: a & ~b)

    def __or__(self, other: "Shape") -> "Shape":
        return _Combined(self, other, lambda a, b: a | b)

    def __and__(self, other: "Shape") -> "Shape":
        return _Combined(self, other, lambda a, b: a & b)


def sides_inside(
    contains: Callable[[Tensor], Tensor], points: Tensor, normals: Tensor
) -> tuple[Tensor, Tensor]:
    """Tell whether just behind each boundary point, and just ahead of it, lies inside."""
    step = 1e-7 * points.nan_to_num().abs().max() * normals
    return contains(points - step), contains(points + step)


class _Combined(Shape):
    def __init__(self, one: Shape, other: Shape, rule: Callable[[Tensor, Tensor], Tensor]) -> None:
        if not isinstance(other, Shape) or (one.coordinates, one._dimension) != (
            other.coordinates,
            other._dimension,
        ):
            raise InputError("only shapes in the same coordinates can be combined")

        def boundary(levels: Tensor) -> tuple[Tensor, Tensor]:
            # A small hole needs more points than its length would give it.
            share = min(max(one.size / (one.size + other.size), 0.25), 0.75)
            is_first = levels[:, :1] < share
            along = torch.where(
                is_first, levels[:, :1] / share, (levels[:, :1] - share) / (1 - share)
            )
            edges = (shape._edge(torch.cat([along, levels[:, 1:]], 1)) for shape in (one, other))
            points, normals = (torch.where(is_first, a, b) for a, b in zip(*edges, strict=True))
            behind, ahead = sides_inside(self.contains, points, normals)
            signs = torch.where(behind == ahead, torch.nan, behind.double() - ahead.double())[
                :, None
            ]
            return points * signs.abs(), normals * signs

        super().__init__(
            lambda points: rule(one.contains(points), other.contains(points)),
            boundary,
            one.coordinates,
            one.size + other.size,
        )
        self._dimension = one._dimension
        self._pair = one, other

    @property
    def _parts(self) -> list[Shape]:
        return [part for shape in self._pair for part in shape._parts]


class Disc(Shape):
    """A disc, or with one or three entries in its `centre` an interval or a ball.

    coordinates: as for `Shape`. The default is the problem's first ones.

    >>> Disc((0, 0), radius=2).contains([[1, 1]]).item()
    True
    """

    def __init__(
        self, centre: Sequence[float], radius: float, coordinates: Sequence[str] | None = None
    ) -> None:
        middle = as_tensor(centre, "centre", CPU)
        if middle.shape not in ((1,), (2,), (3,)) or not 0 < radius < math.inf:
            raise InputError(
                f"a disc needs a centre of 1 to 3 numbers and a positive radius, got {centre!r} "
                f"and {radius!r}"
            )

        def boundary(levels: Tensor) -> tuple[Tensor, Tensor]:
            angles = 2 * math.pi * levels[:, :1]
            normals = torch.cat([angles.cos(), angles.sin()], 1)
            if len(middle) == 3:
                height = 2 * levels[:, 1:] - 1
                normals = torch.cat([normals * (1 - height**2).sqrt(), height], 1)
            normals = normals[:, :1].sign() if len(middle) == 1 else normals
            return middle.to(levels.device) + radius * normals, normals

        super().__init__(
            lambda points: (points - middle.to(points.device)).norm(dim=1) < radius,
            boundary,
            coordinates,
            (2, 2 * math.pi * radius, 4 * math.pi * radius**2)[len(middle) - 1],
        )
        self._dimension = len(middle)


class Polygon(Shape):
    """The polygon with these `corners` (N, 2), in either order. It need not be convex.

    coordinates: as for `Shape`.

    >>> Polygon([(0, 0), (2, 0), (0, 2)]).contains([[0.5, 0.5], [1.5, 1.5]]).tolist()
    [True, False]
    """

    def __init__(self, corners: Any, coordinates: Sequence[str] | None = None) -> None:
        starts = as_tensor(corners, "corners", CPU)
        if (
            starts.ndim != 2
            or starts.shape[1] != 2
            or len(starts) < 3
            or not starts.isfinite().all()
        ):
            raise InputError(f"a polygon needs three or more corners (x, y), got {corners!r:.80}")
        sides = starts.roll(-1, 0) - starts
        starts = starts[sides.any(1)]
        sides = sides[sides.any(1)]
        area = (starts[:, 0] * sides[:, 1] - starts[:, 1] * sides[:, 0]).sum()
        if area == 0:
            raise InputError("a polygon's corners must enclose an area")
        lengths = sides.norm(dim=1)

        def inside(points: Tensor) -> Tensor:
            # A ray to the right crosses the boundary an odd number of times.
            (x, y) = (points.cpu()[:, None] - starts).unbind(2)
            (dx, dy) = sides.T
            return (((y < 0) != (y < dy)) & (x < y * dx / dy)).sum(1) % 2 == 1

        def boundary(levels: Tensor) -> tuple[Tensor, Tensor]:
            along = levels[:, 0].cpu() * lengths.sum()
            ends = lengths.cumsum(0)
            side = torch.searchsorted(ends, along).clamp_max(len(ends) - 1)
            points = (
                starts[side] + sides[side] * (1 - (ends[side] - along) / lengths[side])[:, None]
            )
            return points, sides[side].flip(1) * area.new_tensor([1, -1]) * area.sign()

        super().__init__(inside, boundary, coordinates, float(lengths.sum()))
