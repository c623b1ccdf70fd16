"""Finds the points of a plane's boundary at which the conditions make the solution singular."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch.models import Condition
from nippas_torch.trainers._loss.collocation import known_normals, view
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import Place

_STEPS = 2**15
# In the shorter side of the domain: ends this near are at one point.
_SAME_POINT = 4e-3
# Values clash if they differ by this share of their field's range on all the boundary.
_CLASH = 0.05
# In radians, the least turn of a corner.
_TURN = 0.6


@dataclass(frozen=True)
class _End:
    """Where a smooth piece of a place ends. `direction` points into the piece."""

    point: Tensor
    direction: Tensor
    normal: Tensor
    #: What its conditions give as the fields' values, by the fields' numbers.
    values: dict[int, float]


def _given_values(objective: Objective, place: Place, rows: Tensor) -> dict[int, Tensor]:
    """Return the values (P,) of those fields that a place's conditions give outright."""
    points, normals, _ = rows.chunk(3, 1)
    found = {}
    pairs = zip(objective.conditions, objective.place_of, objective.asked[1:], strict=True)
    for condition, number, asked in pairs:
        is_a_value = len(asked.pairs) == 1 and asked.channels == [()]
        if objective.places[number] is place and is_a_value and isinstance(condition, Condition):
            at_zero, at_one = (
                condition.misfit(
                    view(objective.problem, objective.inputs, points, field, known_normals(normals))
                )
                for field in (lambda *_: 0 * points[:, 0], lambda *_: 0 * points[:, 0] + 1)
            )
            found[min(asked.pairs)[0]] = (at_zero / (at_zero - at_one)).nan_to_num(0, 0, 0)
    return found


def _stands_out(steps: Tensor) -> Tensor:
    around = torch.nn.functional.pad(steps, (1, 1))
    return steps > 10 * (around[2:] + around[:-2]) + 1e-9 * steps.sum()


def _ends(rows: Tensor, values: dict[int, Tensor], unit: Tensor) -> list[_End]:
    """Cut a walk along a place where it leaps or turns, and where its values jump."""
    points, normals, _ = rows.chunk(3, 1)
    points = points / unit
    is_cut = _stands_out(points.diff(dim=0).norm(dim=1)) | (normals.diff(dim=0).norm(dim=1) > 0.1)
    for own in values.values():
        is_cut |= _stands_out(own.diff().abs())
    cuts = is_cut.nonzero().flatten().tolist()
    found = []
    for first, last in zip([0, *(cut + 1 for cut in cuts)], [*cuts, len(rows) - 1], strict=True):
        for row, step in ((first, 1), (last, -1)) if last > first + 1 else ():
            direction = torch.nn.functional.normalize(points[row + step] - points[row], dim=0)
            # The very end may already have the value of the next piece.
            own_values = {field: float(own[row + step]) for field, own in values.items()}
            found.append(_End(points[row], direction, normals[row + step], own_values))
    return found


def _is_singular(ends: list[_End], ranges: dict[int, float]) -> bool:
    one = [end for end in ends if end.direction @ ends[0].direction > 0.95]
    other = [end for end in ends if end.direction @ ends[0].direction <= 0.95]
    if not other:
        return False
    given, others = (
        {field: value for end in arm for field, value in end.values.items()} for arm in (one, other)
    )
    if any(
        abs(given[f] - others[f]) > _CLASH * ranges[f] > 0 for f in given.keys() & others.keys()
    ):
        return True
    angle = math.acos(float((one[0].direction @ other[0].direction).clamp(-1, 1)))
    if one[0].normal @ other[0].direction > 0:
        angle = 2 * math.pi - angle
    # Where a value meets a flux, a right angle is harmless.
    return given.keys() != others.keys() and angle > math.pi / 2 + _TURN


@torch.no_grad()
def corners_of(objective: Objective, unit: Tensor) -> list[Tensor]:
    """Return the points (2,). Lengths are measured in `unit` (2,)."""
    levels = ((torch.arange(_STEPS).to(unit) + 0.5) / _STEPS)[:, None].expand(-1, 2)
    ends: list[_End] = []
    extremes: dict[int, list[float]] = {}
    for place in objective.places:
        if place.is_listed or place.is_integral or place.is_point or place.sides == 2:
            continue
        rows = place.draw(levels)
        rows = rows[~rows.isnan().any(1)]
        if len(rows) > 2:
            values = _given_values(objective, place, rows)
            ends += _ends(rows, values, unit)
            for field, own in values.items():
                extremes.setdefault(field, []).extend(map(float, own.aminmax()))
    sizes = {field: max(map(abs, own)) for field, own in extremes.items()}
    ranges = {field: max(own) - min(own) + 1e-9 * sizes[field] for field, own in extremes.items()}
    found = []
    while ends:
        is_near = [bool(torch.dist(end.point, ends[0].point) < _SAME_POINT) for end in ends]
        near = [end for end, is_own in zip(ends, is_near, strict=True) if is_own]
        ends = [end for end, is_own in zip(ends, is_near, strict=True) if not is_own]
        if _is_singular(near, ranges):
            found.append(torch.stack([end.point for end in near]).mean(0) * unit)
    return found
