"""What an equation's coefficients do over the domain."""

import torch
from torch import Tensor

from nippas_torch.models import Fields
from nippas_torch.trainers._loss.collocation import Asked, equation_at, view
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import bounds_of, is_inside, spread_points
from nippas_torch.trainers._loss.posed import has_own

# A coordinate spans decades if its ends, and the coefficients there, differ by these factors.
_DECADES = 100.0
_FOLLOWING = 30.0
# A coefficient blows up if it reaches this many times its median.
_BLOWN_UP = 1e3
_LINES = 32
_LINE_POINTS = 512


def sees_places(objective: Objective) -> bool:
    """Tell whether the equations may differ from point to point."""
    problem = objective.problem
    points = spread_points(problem, 3, 0, objective.z)
    u = view(problem, objective.inputs, points, Asked(points))
    names = set()

    def lookup(name: str, along: tuple[str, ...]) -> Tensor:
        names.add(name)
        return u[(name, *along)]

    problem.terms(Fields(lookup))
    factors = equation_at(problem, objective.z[None], points, objective.shape)[0]
    return (
        has_own(problem, "source") or factors.shape[3] > 1 or not names.isdisjoint(problem.domain)
    )


def decades_of(objective: Objective) -> list[int]:
    """Return the axes whose own value is the equations' length, as a radius is around a well."""
    lower, upper = bounds_of(objective.problem, objective.z)
    found = []
    for axis in ((lower > 0) & (upper >= _DECADES * lower)).nonzero().flatten().tolist():
        ends = ((lower + upper) / 2).repeat(2, 1)
        ends[:, axis] = torch.stack([lower[axis], upper[axis]])
        changes = objective.local.slopes(ends).sum(3).log().diff().flatten(1)
        is_known = changes.isfinite()
        spread = changes.where(is_known, -1e9).amax(1) - changes.where(is_known, 1e9).amin(1)
        found += [axis] * bool(spread.max().exp() > _FOLLOWING)
    return found


def blows_up(objective: Objective, points: Tensor) -> bool:
    sizes = objective.local.principal(points).nan_to_num()
    return bool((sizes.amax(1) > _BLOWN_UP * sizes.median(1).values.clamp_min(1e-300)).any())


def jump_of(objective: Objective, through: list[tuple[float, ...]]) -> Tensor | None:
    """Return a point (D,) where the coefficient of a second derivative jumps along its own axis.

    The search is on lines, of which some go `through` given points.
    """
    problem = objective.problem
    lower, upper = bounds_of(problem, objective.z)
    if problem.materials or not sees_places(objective):
        return None
    starts = spread_points(problem, _LINES if len(lower) > 1 else 1, 0, objective.z)
    starts = torch.cat([starts, starts.new_tensor(through).reshape(-1, len(lower))])
    for axis in range(len(lower)):
        if (axis, axis) not in objective.channels or list(problem.domain)[axis] in ("t", "time"):
            continue
        points = starts[:, None].repeat(1, _LINE_POINTS, 1)
        levels = (torch.arange(_LINE_POINTS).to(lower) + 0.5) / _LINE_POINTS
        points[..., axis] = lower[axis].lerp(upper[axis], levels)
        flat = points.flatten(0, 1)
        slopes = objective.local.slopes(flat)[:, objective.channels.index((axis, axis))].sum((0, 2))
        steps = slopes.where(is_inside(problem, flat), torch.nan).view(len(starts), -1).log().diff()
        steps = steps.abs()
        jumps = (steps[:, 1:-1] > 0.05 + 10 * (steps[:, 2:] + steps[:, :-2])).nonzero()
        if len(jumps):
            line, cell = jumps[0].tolist()
            return points[line, cell + 1 : cell + 3].mean(0)
    return None
