"""Where a problem's equations and conditions hold, and points there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.labels import by_name
from nippas_torch._base.tensors import float64_device, sobol_levels
from nippas_torch.models import Condition, Fields, Interface, PINNProblem, Shape
from nippas_torch.models._pinn.geometry import sides_inside

_MOST_TRIALS = 2**20


def bounds_of(problem: PINNProblem, like: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = torch.tensor(
        list(problem.domain.values()), dtype=torch.float64, device=float64_device(like.device)
    ).T
    return lower, upper


def axes_of(problem: PINNProblem, shape: Shape) -> list[int]:
    names = list(problem.domain)
    own = shape.coordinates or names[: shape._dimension]
    if len(own) != shape._dimension or not set(own) <= set(names):
        raise ModelError(
            f"a shape in {shape._dimension} coordinates {list(own)} does not suit the domain "
            f"{names}"
        )
    return [names.index(name) for name in own]


def is_inside(problem: PINNProblem, points: Tensor, slack: float = 0.0) -> Tensor:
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


def material_marks(problem: PINNProblem, points: Tensor) -> Tensor:
    """Return (P, materials): one inside each material, and minus one outside."""
    marks = [shape.contains(points[:, axes_of(problem, shape)]) for shape in problem.materials]
    return 2 * torch.stack(marks, 1).to(points.dtype) - 1 if marks else points[:, :0]


def _accepted(
    draw: Callable[[Tensor], Tensor], count: int, size: int, seed: int, like: Tensor, what: str
) -> Tensor:
    """Return the first `count` rows without NaN that `draw` makes of quasi-random levels."""
    trials = count
    while True:
        rows = draw(sobol_levels(trials, size, seed, float64_device(like.device)))
        rows = rows[~rows.isnan().any(1)]
        if len(rows) >= count:
            return rows[:count]
        if trials > _MOST_TRIALS or (trials > 2**14 and len(rows) == 0):
            raise ModelError(f"{what} lies outside the domain, or nearly all of it does")
        trials *= 4


def spread_points(problem: PINNProblem, count: int, seed: int, like: Tensor) -> Tensor:
    """Return quasi-random points (count, D) of the domain."""
    lower, upper = bounds_of(problem, like)

    def draw(levels: Tensor) -> Tensor:
        points = lower + (upper - lower) * levels
        return torch.where(is_inside(problem, points)[:, None], points, torch.nan)

    return _accepted(draw, count, len(lower), seed, like, "the geometry").to(like)


@dataclass(frozen=True, eq=False)
class Place:
    """Where one or more conditions hold."""

    problem: PINNProblem
    at: Any
    where: Callable[[Fields], Tensor] | None
    #: An interface has two: its points are taken just inside, and just outside.
    sides: int

    @classmethod
    def of(cls, problem: PINNProblem, condition: Condition | Interface) -> "Place":
        place = cls(problem, condition.at, condition.where, 1 + isinstance(condition, Interface))
        if place.sides == 2 and not any(place.at is shape for shape in problem.materials):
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

    def is_same(self, other: "Place") -> bool:
        is_equal = self.at is other.at or (self.is_held and other.is_held and self.at == other.at)
        return is_equal and (self.where, self.sides) == (other.where, other.sides)

    def __str__(self) -> str:
        if self.is_held:
            return f"the condition at {dict(self.at)}"
        where = "given points" if self.is_listed else f"a {type(self.at).__name__}"
        return f"the condition at {where}"

    def points(self, count: int, seed: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return points (sides * count, D) and their outward normals. Given points all come."""
        problem, size = self.problem, len(self.problem.domain)
        if self.is_listed:
            points = by_name(self.at, list(problem.domain), str(self), float64_device(like.device))
            if points.shape[1:] != (size,) or not is_inside(problem, points, 1e-6).all():
                raise ModelError(
                    f"{self}: they must be rows of {list(problem.domain)} inside the domain"
                )
            return points, torch.full_like(points, torch.nan)
        points, normals = _accepted(self._draw, count, size, seed, like, str(self)).chunk(2, 1)
        if self.sides == 2:
            lower, upper = bounds_of(problem, like)
            step = 1e-9 * (upper - lower) * normals
            points, normals = torch.cat([points - step, points + step]), normals.repeat(2, 1)
        return points, normals.where(normals.any(1, keepdim=True), torch.nan)

    def _draw(self, levels: Tensor) -> Tensor:
        problem, names = self.problem, list(self.problem.domain)
        lower, upper = bounds_of(problem, levels)
        points, normals = lower + (upper - lower) * levels, torch.zeros_like(levels)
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
        return torch.where(is_kept[:, None], torch.cat([points, normals], 1), torch.nan)


def _coordinate(points: Tensor, names: list[str], name: str, along: tuple[str, ...]) -> Tensor:
    if along or name not in names:
        raise ModelError(f"a condition's `where` sees only the coordinates {names}, not {name!r}")
    return points[:, names.index(name)]
