"""Looks at a typed problem for small scales, and gives a copy of it its foci.

A focus stays in place for all inputs, so that networks can start from each other.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch.models import Condition, Fields, PINNProblem
from nippas_torch.trainers._loss.collocation import view
from nippas_torch.trainers._loss.foci import Foci, Focus, Kind
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.peaks import SEARCHED
from nippas_torch.trainers._loss.places import (
    Place,
    axes_of,
    bounds_of,
    is_inside,
    named,
    outline,
    spread_points,
)
from nippas_torch.trainers._loss.posed import has_own
from nippas_torch.trainers._survey.coefficients import blows_up, decades_of, sees_places
from nippas_torch.trainers._survey.corners import corners_of
from nippas_torch.trainers._survey.smoothing import has_edges, smoothed
from nippas_torch.trainers._survey.spots import Spot, spots_of
from nippas_torch.trainers._time.evolution import evolution_of

# In the domain's shorter side: a corner's radius, and how far it reaches.
_CORNER_RADIUS = 3e-4
_CORNER_REACH = 0.25
# A hole is small if the domain is longer than so many of its radii.
_SMALL = 25.0
_MOST_FOCI = 12


def _focus(objective: Objective, kind: Kind, centre: Tensor, radii: Tensor) -> Focus:
    lower, upper = bounds_of(objective.problem, centre)
    sides = ((upper - lower) / radii)[radii.isfinite()]
    shares = {Kind.CORNER: _CORNER_REACH, Kind.ORIGIN: 1.0}
    reach = shares.get(kind, 0.5) * float(sides.min())
    farthest = float(((centre - lower).maximum(upper - centre) / radii).norm())
    return Focus(kind, tuple(centre.tolist()), tuple(radii.tolist()), reach, farthest)


def _origins(objective: Objective) -> Iterator[Focus]:
    lower = bounds_of(objective.problem, objective.z)[0]
    for axis in decades_of(objective):
        radii = torch.full_like(lower, math.inf)
        radii[axis] = lower[axis]
        yield _focus(objective, Kind.ORIGIN, 0 * lower, radii)


def _holes(objective: Objective) -> Iterator[Focus]:
    problem = objective.problem
    lower, upper = bounds_of(problem, objective.z)
    for shape in problem.geometry._parts if problem.geometry else ():
        axes = axes_of(problem, shape)
        rim = shape._edge(torch.linspace(0, 0.999, 256).to(lower)[:, None] * (1 + 0 * lower))[0]
        rim = torch.cat([rim, outline(shape, lower)])
        centre = 0 * lower
        centre[axes] = (rim.amax(0) + rim.amin(0)) / 2
        radii = torch.full_like(lower, math.inf)
        radii[axes] = (rim - centre[axes]).norm(dim=1).max()
        is_cut_out = not problem.geometry or not problem.geometry.contains(centre[None, axes])
        if is_cut_out and ((upper - lower) / radii).max() > _SMALL:
            yield _focus(objective, Kind.HOLE, centre, radii)


def _corners(objective: Objective) -> Iterator[Focus]:
    lower, upper = bounds_of(objective.problem, objective.z)
    sides = upper - lower
    # Sides of such different lengths are probably in different units.
    unit = sides if sides.max() > 100 * sides.min() else sides.min().expand(2)
    for centre in corners_of(objective, unit) if len(sides) == 2 else ():
        yield _focus(objective, Kind.CORNER, centre, _CORNER_RADIUS * unit)


def _spot(objective: Objective, spot: Spot) -> Focus:
    lower, upper = bounds_of(objective.problem, objective.z)
    return _focus(
        objective, Kind.SPOT, lower.lerp(upper, spot.centre), (upper - lower) * spot.radii
    )


def _spots_inside(objective: Objective) -> Iterator[Focus]:
    problem = objective.problem
    lower, upper = bounds_of(problem, objective.z)

    def values(levels: Tensor) -> Tensor:
        points = lower.lerp(upper, levels)
        source = problem.source(objective.z[None], points).reshape(-1, len(points))
        both = torch.cat([objective.local.made_up(points)[1], source])
        return both.where(is_inside(problem, points), torch.nan)

    for spot in spots_of(values, len(lower)) if sees_places(objective) else ():
        yield _spot(objective, spot)


def _misfits(objective: Objective, place: Place, levels: Tensor, asked: set[str]) -> Tensor:
    """Return a place's misfits (N, P) for constant fields, and note the names that they ask for."""
    points, normals, _ = place.draw(levels).chunk(3, 1)
    is_held = ~points.isnan().any(1)
    points = points.where(is_held[:, None], place.spots(1, 0, objective.z).points)
    half = torch.full_like(points[:, 0], 0.5)
    u = view(objective.problem, objective.inputs, points, lambda *_: half, normals.nan_to_num())

    def lookup(name: str, along: tuple[str, ...]) -> Tensor:
        asked.add(name)
        return u[(name, *along)]

    pairs = zip(objective.conditions, objective.place_of, strict=True)
    own = [one for one, number in pairs if objective.places[number] is place]
    found = [one.misfit(Fields(lookup)) for one in own if isinstance(one, Condition)]
    return torch.stack(found).where(is_held, torch.nan)


def _spots_on_edges(objective: Objective) -> Iterator[Focus]:
    problem = objective.problem
    size = len(problem.domain)
    lower, upper = bounds_of(problem, objective.z)
    for place in objective.places:
        if place.is_listed or place.is_integral or place.is_point or place.sides == 2:
            continue
        asked: set[str] = set()
        misfits = partial(_misfits, objective, place, asked=asked)
        misfits(lower.new_full((1, size), 0.5))
        if asked.isdisjoint(problem.domain):
            continue
        for spot in spots_of(misfits, size, SEARCHED // (16 if size == 2 else 2)):
            centre = place.draw(spot.centre[None])[0, :size]
            if not place.is_held:
                raise ModelError(
                    f"{place} has a feature near {named(problem, centre)} that is too small for "
                    "the points on a shape; give that part a Condition of its own, with `where`"
                )
            # It reaches as far into the domain as along the boundary.
            radii = spot.radii.clone()
            radii[[name in place.at for name in problem.domain]] = radii.min()
            yield _spot(objective, Spot((centre - lower) / (upper - lower), radii))


def _foci_at(problem: PINNProblem, z: Tensor) -> list[Focus]:
    objective = Objective(problem, z)
    found = list(_origins(objective))
    is_in_time = evolution_of(objective) is not None
    if is_in_time and len(problem.domain) == 1:
        # Windows follow such a system through any decades and pulses.
        return []
    if not is_in_time:
        found += [*_holes(objective), *_corners(objective)]
    for spot in *_spots_inside(objective), *_spots_on_edges(objective):
        centre = z.new_tensor([spot.centre])
        if Foci(tuple(found)).lengths(centre, Kind.ORIGIN).min() > 0.05:
            found.append(spot)
    return found


def _is_among(focus: Focus, others: list[Focus], like: Tensor) -> bool:
    return any(
        (other.kind, other.axes) == (focus.kind, focus.axes)
        and focus.distance(like.new_tensor([other.centre])) < 1.5
        and all(1 / 3 < focus.radii[axis] / other.radii[axis] < 3 for axis in focus.axes)
        for other in others
    )


def _features(problem: PINNProblem, foci: Foci, z: Tensor, points: Tensor) -> Tensor:
    own = [column for focus in foci.all for column in focus.features(points)]
    return torch.cat([problem.features(z, points), torch.stack(own, 1)], 1)


def with_foci(problem: PINNProblem) -> PINNProblem:
    """Return the problem itself if it has no small scales, or if its user has seen to them."""
    is_by_hand = any(has_own(problem, one) for one in ("features", "network", "residual_scales"))
    if problem.has_shocks or is_by_hand or problem._foci:
        return problem
    first, *others = problem.space().sample(3).cpu()
    found = _foci_at(problem, first)
    elsewhere = [_foci_at(problem, z) for z in others] if found else []
    fixed = [one for one in found if all(_is_among(one, own, first) for own in elsewhere)]
    # A source that moves is searched again in each solve.
    lost = [one for one in found if one.kind is Kind.SPOT and one not in fixed[:_MOST_FOCI]]
    if lost and not has_own(problem, "source"):
        raise ModelError(
            f"{type(problem).__name__} has a small feature near "
            f"{named(problem, first.new_tensor(lost[0].centre))} that cannot be resolved, as it "
            f"moves with the inputs or is one of more than {_MOST_FOCI}; widen it, or hold it in "
            "place"
        )
    if not (fixed or blows_up(Objective(problem, first), spread_points(problem, 1024, 0, first))):
        return problem
    focused = copy.copy(problem)
    kept = tuple(fixed[:_MOST_FOCI])
    sharp = [one for one in kept if one.kind is Kind.SPOT and has_edges(problem, first, one)]
    focused._foci = Foci(kept, tuple(sharp))
    if kept:
        vars(focused)["features"] = partial(_features, problem, focused._foci)
    if sharp:
        vars(focused)["source"] = partial(smoothed, problem, sharp)
    return focused
