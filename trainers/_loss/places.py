"""Where a problem's equations and conditions hold, and points there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import CPU, float64_device, sobol_levels
from nippas_torch._tables.labels import by_name
from nippas_torch.models import Condition, Fields, Interface, PINNProblem, Shape
from nippas_torch.models._pinn.geometry import sides_inside
from nippas_torch.models._pinn.problem import Integral
from nippas_torch.trainers._loss.cells import Cells
from nippas_torch.trainers._loss.posed import Posed, posed

_MOST_TRIALS = 2**20
# Scrambling takes a millisecond, and all networks have the same held-out points and probes.
_remembered_levels = lru_cache(maxsize=64)(sobol_levels)
_MOST_REMEMBERED = 2**14


def bounds_of(problem: PINNProblem, like: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = torch.tensor(
        list(problem.domain.values()), dtype=torch.float64, device=float64_device(like.device)
    ).T
    return lower, upper


def named(problem: PINNProblem, point: Tensor) -> str:
    pairs = zip(problem.domain, point.tolist(), strict=True)
    return ", ".join(f"{name} = {x:.3g}" for name, x in pairs)


def axes_of(problem: PINNProblem, shape: Shape) -> list[int]:
    names = list(problem.domain)
    own = shape.coordinates or names[: shape._dimension]
    if len(own) != shape._dimension or not set(own) <= set(names):
        raise ModelError(
            f"a shape in {shape._dimension} coordinates {list(own)} does not suit the domain "
            f"{names}"
        )
    return [names.index(name) for name in own]


def is_inside(problem: Posed, points: Tensor, slack: float = 0.0) -> Tensor:
    """Tell which points (P, D) lie in the domain, or within `slack` of its size from it."""
    lower, upper = bounds_of(problem, points)
    points = points.to(lower.device)
    margin = slack * (upper - lower)
    inside = ((points >= lower - margin) & (points <= upper + margin)).all(1)
    if problem.geometry is None:
        return inside
    axes = axes_of(problem, problem.geometry)
    steps = torch.cartesian_prod(*[points.new_tensor([0, -1, 1] if slack else [0])] * len(axes))
    near = [problem.geometry.contains(points[:, axes] + step * margin[axes]) for step in steps]
    return inside & torch.stack(near).any(0)


def material_marks(problem: Posed, points: Tensor) -> Tensor:
    """Return (P, materials): one inside each material, and minus one outside."""
    marks = [shape.contains(points[:, axes_of(problem, shape)]) for shape in problem.materials]
    return 2 * torch.stack(marks, 1).to(points.dtype) - 1 if marks else points[:, :0]


def _accepted(
    draw: Callable[[Tensor], Tensor], count: int, size: int, seed: int, like: Tensor, what: str
) -> Tensor:
    """Return the first `count` rows without NaN that `draw` makes of quasi-random levels."""
    trials = count
    while True:
        make = _remembered_levels if trials <= _MOST_REMEMBERED else sobol_levels
        rows = draw(make(trials, size, seed, CPU).to(float64_device(like.device), copy=True))
        rows = rows[~rows.isnan().any(1)]
        if len(rows) >= count:
            return rows[:count]
        if trials > _MOST_TRIALS or (trials > 2**14 and len(rows) == 0):
            raise ModelError(f"{what} lies outside the domain, or nearly all of it does")
        trials *= 4


def _placed(problem: Posed, levels: Tensor) -> Tensor:
    lower, upper = bounds_of(problem, levels)
    if problem.foci is None:
        return lower + (upper - lower) * levels
    return problem.foci.placed(levels, lower, upper)


def warped_points(
    problem: Posed, count: int, seed: int, like: Tensor, cells: Cells
) -> tuple[Tensor, Tensor, Tensor]:
    """Return quasi-random points (count, D), the volumes that they stand for, and their levels.

    A volume is a share of the levels, so that each decade around a focus counts alike.
    """
    # A shape may hold tensors of the device. A box is quicker on the host.
    where = like if problem.geometry is not None else torch.empty(0, device=CPU)
    size = len(problem.domain)

    def draw(levels: Tensor) -> Tensor:
        levels, volumes = (part.to(levels.device) for part in cells.warp(levels.cpu()))
        points = _placed(problem, levels)
        rows = torch.cat([points, volumes[:, None], levels], 1)
        return torch.where(is_inside(problem, points)[:, None], rows, torch.nan)

    rows = _accepted(draw, count, size, seed, where, "the geometry")
    own = rows[:, : size + 1].to(like.dtype).to(like.device)
    return own[:, :-1].contiguous(), own[:, -1], rows[:, size + 1 :]


def spread_points(problem: PINNProblem, count: int, seed: int, like: Tensor) -> Tensor:
    """Return points (count, D) of the domain at the inputs `like` (d,): even, but for its foci."""
    return warped_points(posed(problem, like), count, seed, like, Cells())[0]


def outline(shape: Shape, like: Tensor) -> Tensor:
    """Return fixed points of a shape's boundary. Stored signatures depend on them."""
    ramp = like.new_tensor(range(32))
    return shape._edge(ramp.outer(ramp[1:4].sqrt() / 7).frac())[0].nan_to_num()


def _are_alike(one: Any, other: Shape) -> bool:
    """A method makes its shapes anew at each call."""
    if one is other or not isinstance(one, Shape):
        return one is other
    like = torch.zeros(1, dtype=torch.float64, device=CPU)
    return outline(one, like).equal(outline(other, like))


@dataclass(frozen=True)
class Spots:
    """Points (P, D) of conditions, with their outward normals (P, D), or NaN where none is."""

    points: Tensor
    normals: Tensor
    #: The quasi-random numbers (P, D) that the points were made from.
    levels: Tensor
    #: Those (P,) of an integral's quadrature, and zero for other conditions.
    weights: Tensor

    def __getitem__(self, rows: slice | Tensor) -> "Spots":
        rows = rows if isinstance(rows, slice) else rows.to(self.points.device)
        return Spots(*(part[rows] for part in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["Spots"]) -> "Spots":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True, eq=False)
class Place:
    """Where one or more conditions hold."""

    problem: Posed
    at: Any
    where: Callable[[Fields], Tensor] | None
    #: An interface has two: its points are taken just inside, and just outside.
    sides: int
    is_integral: bool = False

    @classmethod
    def of(cls, problem: Posed, condition: Condition | Interface) -> "Place":
        sides = 1 + isinstance(condition, Interface)
        is_integral = isinstance(condition, Integral)
        place = cls(problem, condition.at, condition.where, sides, is_integral)
        if sides == 2 and not any(_are_alike(place.at, shape) for shape in problem.materials):
            raise ModelError("an Interface must be at one of the problem's `materials`")
        if place.is_held and (unknown := set(place.at) - set(problem.domain)):
            raise ModelError(
                f"a condition is at {sorted(unknown)}, which is not in the domain "
                f"{list(problem.domain)}"
            )
        return place

    @property
    def is_held(self) -> bool:
        """Whether it is where some coordinates are held at values."""
        return isinstance(self.at, Mapping) and all(
            getattr(v, "ndim", 0) == 0 and not isinstance(v, list | tuple) for v in self.at.values()
        )

    @property
    def is_listed(self) -> bool:
        return not (self.is_held or isinstance(self.at, Shape))

    @property
    def is_point(self) -> bool:
        return self.is_held and len(self.at) == len(self.problem.domain)

    def is_same(self, other: "Place") -> bool:
        is_equal = self.at is other.at or (self.is_held and other.is_held and self.at == other.at)
        return is_equal and all(
            getattr(self, name) == getattr(other, name)
            for name in ("where", "sides", "is_integral")
        )

    def __str__(self) -> str:
        if self.is_integral:
            return "the integral" + (f" at {dict(self.at)}" if self.at else "")
        if self.is_held:
            return f"the condition at {dict(self.at)}"
        where = "given points" if self.is_listed else f"a {type(self.at).__name__}"
        return f"the condition at {where}"

    def spots(self, count: int, seed: int, like: Tensor) -> Spots:
        """Return `count` points on each side. Given points all come."""
        problem = self.problem
        size = len(self.problem.domain)
        if self.is_listed:
            points = by_name(self.at, list(problem.domain), str(self), float64_device(like.device))
            if points.shape[1:] != (size,) or not is_inside(problem, points, 1e-6).all():
                raise ModelError(
                    f"{self}: they must be rows of {list(problem.domain)} inside the domain"
                )
            none = torch.full_like(points, torch.nan)
            return Spots(points, none, none, torch.zeros_like(points[:, 0]))
        return self._sided(_accepted(self.draw, count, size, seed, like, str(self)))

    def followed(self, spots: Spots) -> Spots:
        """Return where the `spots` of this place at slightly other inputs have moved to."""
        if self.is_listed:
            return self.spots(0, 0, spots.points)
        moved = self._sided(self.draw(spots.levels.chunk(self.sides)[0]))
        lower, upper = bounds_of(self.problem, spots.points)
        # A point may have slipped off the boundary's end, or round a corner.
        turn = (moved.normals - spots.normals).nan_to_num().norm(dim=1)
        is_near = (((moved.points - spots.points) / (upper - lower)).norm(dim=1) + turn < 0.01)[
            :, None
        ]
        points, normals = (
            new.where(is_near, old)
            for new, old in ((moved.points, spots.points), (moved.normals, spots.normals))
        )
        return Spots(points, normals, spots.levels, spots.weights)

    def _sided(self, rows: Tensor) -> Spots:
        points, normals, levels = rows.repeat(self.sides, 1).chunk(3, 1)
        if self.sides == 2:
            lower, upper = bounds_of(self.problem, rows)
            signs = rows.new_tensor([-1, 1]).repeat_interleave(len(rows))[:, None]
            points = points + signs * (1e-9 * (upper - lower) * normals)
        normals = normals.where(normals.any(1, keepdim=True), torch.nan)
        return Spots(points, normals, levels, torch.zeros_like(points[:, 0]))

    def draw(self, levels: Tensor) -> Tensor:
        """Return points, normals and levels (P, 3 D), or NaN where it does not hold."""
        problem = self.problem
        names = list(self.problem.domain)
        lower, upper = bounds_of(problem, levels)
        points = lower + (upper - lower) * levels if self.is_integral else _placed(problem, levels)
        normals = torch.zeros_like(levels)
        if self.is_held:
            for name, value in self.at.items():
                points[:, names.index(name)] = float(value)
            # The normal is along the first of the held coordinates.
            normals[:, [names.index(name) for name in self.at][:1]] = 1
        else:
            axes = axes_of(problem, self.at)
            points[:, axes], normals[:, axes] = self.at._edge(levels[:, axes])
        behind, ahead = sides_inside(lambda moved: is_inside(problem, moved), points, normals)
        normals = torch.where((ahead & ~behind)[:, None], -normals, normals)
        is_kept = behind & ahead if self.sides == 2 else is_inside(problem, points, 1e-6)
        if self.where is not None:
            is_kept &= self.where(
                Fields(lambda name, along: _coordinate(points, names, name, along))
            )
        return torch.where(is_kept[:, None], torch.cat([points, normals, levels], 1), torch.nan)


def _coordinate(points: Tensor, names: list[str], name: str, along: tuple[str, ...]) -> Tensor:
    if along or name not in names:
        raise ModelError(f"a condition's `where` sees only the coordinates {names}, not {name!r}")
    return points[:, names.index(name)]
