"""Recognises an initial-value problem, and reads the initial values out of its conditions."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch.models import Condition, Interface, PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._loss.collocation import Asked, Collocation, named_inputs, view
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import Place, axes_of, bounds_of, is_inside, spread_points
from nippas_torch.trainers._loss.posed import has_own, posed
from nippas_torch.trainers._networks.derivatives import (
    Channel,
    fixed_jets,
    slope_of,
    with_lower_orders,
)

# Initial values are tested for jumps and kinks on so many lines, of so many points each.
_LINES = 32
_LINE_POINTS = 256
# The share of a step's largest change that the trapezoidal rule may miss. A wave with 13 periods
# on the line just passes, and a kink misses a large share whatever the step is.
_ROUGH = 0.01
_MOST_SWITCHES = 200


@dataclass(frozen=True)
class Evolution:
    """A problem that runs along one coordinate, here called time, from known values."""

    axis: int
    #: The network's input that holds the time.
    column: int
    #: Whether the values are known at the upper end, as for the price of an option.
    is_backward: bool
    #: Each field's highest derivative in time. So many of its derivatives carry over a moment.
    orders: tuple[int, ...]
    #: Whether the network takes the initial values exactly, and needs no conditions for them.
    is_built_in: bool = False

    def span(self, problem: PINNProblem) -> tuple[float, float]:
        """Return the first time and the last."""
        lower, upper = list(problem.domain.values())[self.axis]
        return (upper, lower) if self.is_backward else (lower, upper)

    def is_initial(self, problem: PINNProblem, condition: Condition | Interface) -> bool:
        name = list(problem.domain)[self.axis]
        at = condition.at
        return isinstance(at, Mapping) and name in at and at[name] == self.span(problem)[0]


def evolution_of(objective: Objective) -> Evolution | None:
    """Return how the problem runs in time, or None if later times may act on earlier ones."""
    problem = objective.problem
    names = list(objective.problem.domain)
    is_listed = any(place.is_listed for place in objective.places)
    is_global = is_listed or objective.integrals or unknowns_of(problem)
    is_plain = objective.strategy.is_linearisable and not objective.is_scaled_by_hand
    if is_global or not is_plain or has_own(problem, "features"):
        return None
    if objective.shape[1] < len(problem.fields):
        return None
    shapes = [one.at for one in objective.places if not one.is_held]
    shapes += filter(None, (problem.geometry, *problem.materials))
    shaped = {axis for shape in shapes for axis in axes_of(problem, shape)}
    # Transport with an inflow also runs along its space coordinate, which is the worse choice.
    axes = sorted(range(len(names)), key=lambda axis: (names[axis] not in ("t", "time"), -axis))
    for axis, is_backward in itertools.product(axes, (False, True)):
        if axis in shaped or names[axis] in problem.periodic:
            continue
        column = axis + sum(name in problem.periodic for name in names[:axis])
        if found := _along(objective, Evolution(axis, column, is_backward, ())):
            return replace(found, is_built_in=InitialValues(problem, objective.z, found).suit())
    return None


def _is_everywhere(condition: Any) -> bool:
    """Tell whether a condition at a time holds in all of space."""
    return len(condition.at) == 1


def _along(objective: Objective, trial: Evolution) -> Evolution | None:
    problem = objective.problem
    axis = trial.axis
    name = list(problem.domain)[axis]
    pairs = set(objective.asked[0].pairs)
    given = 0
    for condition, asked in zip(objective.conditions, objective.asked[1:], strict=True):
        if trial.is_initial(problem, condition):
            given += _is_everywhere(condition)
        elif isinstance(condition.at, Mapping) and name in condition.at:
            return None
        else:
            pairs |= asked.pairs
    orders = tuple(
        max((channel.count(axis) for number, channel in pairs if number == field), default=0)
        for field in range(len(problem.fields))
    )
    if any(orders) and has_own(problem, "constraint"):
        at_first, at_last = (
            _held_orders(objective, axis, time, max(orders)) for time in trial.span(problem)
        )
        given = -1 if at_last else given + at_first
    return replace(trial, orders=orders) if 0 < sum(orders) <= given else None


def _held_orders(objective: Objective, axis: int, time: float, highest: int) -> int:
    """Count the fields' derivatives in time that the problem's `constraint` fixes at a time."""
    problem = objective.problem
    z = objective.z
    points = spread_points(problem, 32, 0, z)
    size = problem.constraint(z, points)[1].abs().amax(0)
    lower, upper = list(problem.domain.values())[axis]
    points[:, axis] = time
    channels = with_lower_orders([(axis,) * (highest - 1)])
    factors = Collocation.at(problem, z, points, channels).factor.abs().amax(1)
    lengths = (upper - lower) ** torch.arange(highest, device=z.device)[:, None]
    return int((factors * lengths <= 1e-12 * size).cumprod(0).sum())


@torch.no_grad()
def switches(objective: Objective, evolution: Evolution) -> list[float]:
    """Return the shares of the time at which a system without space jumps, as a load comes on."""
    if len(objective.problem.domain) > 1:
        return []
    first, last = evolution.span(objective.problem)

    def changes(shares: Tensor) -> Tensor:
        batch = objective.batch_at(first + (last - first) * shares.reshape(-1, 1), [])
        # Any fields will do that give every term some weight.
        fields = torch.arange(batch.interior.offset[:, :1].numel()).to(shares).cos() / 4 + 0.5
        fields = fields.view(len(objective.channels), 1, -1).expand_as(batch.interior.offset)
        return objective.equations(batch, fields).unflatten(1, shares.shape).diff().abs()

    grid = torch.linspace(0, 1, 2**14 + 1).to(objective.z).clamp(1e-9, 1 - 1e-9)
    steps = changes(grid)
    around = torch.nn.functional.pad(steps, (1, 1))
    rows = (steps > 10 * (around[:, 2:] + around[:, :-2])).any(0).nonzero().flatten()
    if not 0 < len(rows) <= _MOST_SWITCHES:
        return []
    lower = grid[rows]
    upper = grid[rows + 1]
    sizes = steps[:, rows]
    for _ in range(6):
        grid = lower[:, None].lerp(upper[:, None], torch.linspace(0, 1, 65).to(lower))
        left, cell = (
            (changes(grid) / sizes[..., None]).nan_to_num(0, 0).amax(0).max(1, keepdim=True)
        )
        lower = grid.gather(1, cell)[:, 0]
        upper = grid.gather(1, cell + 1)[:, 0]
    return upper[left[:, 0] > 0.5].tolist()


class InitialValues:
    """The fields and their derivatives at the first time, as the conditions at z (d,) give them."""

    def __init__(self, problem: PINNProblem, z: Tensor, evolution: Evolution) -> None:
        self._original = posed(problem, z).original
        self._z = z
        self._evolution = evolution

    def __getstate__(self) -> dict[str, Any]:
        # Conditions hold lambdas, which cannot be pickled.
        return {name: vars(self)[name] for name in ("_original", "_z", "_evolution")}

    def __deepcopy__(self, _: Any) -> Self:
        return self

    @cached_property
    def _conditions(self) -> list[Condition | Interface]:
        return list(self._original.conditions(self._z))

    def _misfit(self, number: int, points: Tensor, field: Any) -> Tensor:
        problem = self._original
        u = view(problem, named_inputs(problem, self._z), points, field)
        misfit: Any = self._conditions[number].misfit
        return misfit(u).to(points.dtype)

    @cached_property
    def given(self) -> dict[tuple[int, int], int]:
        """Maps a field and the order of a derivative to the condition that gives just that."""
        problem = self._original
        evolution = self._evolution
        found = {}
        points = self._at_the_start(spread_points(posed(problem, self._z), 8, 0, self._z))
        for number, condition in enumerate(self._conditions):
            is_initial = evolution.is_initial(problem, condition) and _is_everywhere(condition)
            if not is_initial or condition.where is not None:
                continue
            asked = Asked(points)
            try:
                self._misfit(number, points, asked)
            except ModelError:
                # It asks for a normal, and stays a condition.
                continue
            for field, channel in asked.pairs if len(asked.pairs) == 1 else ():
                if set(channel) <= {evolution.axis} and len(channel) < evolution.orders[field]:
                    found[field, len(channel)] = number
        return found

    def _at_the_start(self, points: Tensor) -> Tensor:
        is_time = torch.arange(points.shape[1], device=points.device) == self._evolution.axis
        return torch.where(is_time, self._evolution.span(self._original)[0], points)

    def _root(self, number: int, points: Tensor) -> Tensor:
        """Return the value at which a condition is met, if its misfit is linear in that."""
        zero = torch.zeros_like(points[:, 0])
        root = at_zero = self._misfit(number, points, lambda *_: zero)
        # The second trial value is as large as the root, and loses no digits in any units.
        for _ in range(2):
            trial = 1 + root.detach().abs()
            at_trial = self._misfit(number, points, lambda *_, trial=trial: trial)
            root = trial * at_zero / (at_zero - at_trial)
        return root

    def __call__(self, points: Tensor) -> list[Tensor]:
        """Return the fields (P, F), then their derivatives by the share of the time gone by."""
        first, last = self._evolution.span(self._original)
        orders = self._evolution.orders
        points = self._at_the_start(points)
        return [
            torch.stack(
                [
                    self._root(self.given[field, order], points) * (last - first) ** order
                    if order < own
                    else torch.zeros_like(points[:, 0])
                    for field, own in enumerate(orders)
                ],
                1,
            )
            for order in range(max(orders))
        ]

    def suit(self) -> bool:
        """Tell whether they can be built in. A network could never smooth a kink in them."""
        if has_own(self._original, "constraint") or len(self.given) < sum(self._evolution.orders):
            return False
        objective = Objective(self._original, self._z)
        points = self._at_the_start(spread_points(objective.problem, _LINES, 0, self._z))
        try:
            for number in self.given.values():
                root = self._root(number, points)
                left, ahead, behind = (
                    self._misfit(number, points, lambda *_, value=value: value)
                    for value in (root, root + (1 + root.abs()), root - (1 + root.abs()))
                )
                if not (left.abs() + (ahead + behind).abs() < 1e-9 * ahead.abs()).all():
                    return False
            axes = set(range(points.shape[1])) - {self._evolution.axis}
            return all(self._are_smooth(objective, points, axis) for axis in axes) and all(
                self._agree_with(objective, number) for number in range(len(self._conditions))
            )
        except (RuntimeError, TypeError):
            # Values from NumPy or a table cannot be differentiated.
            return False

    def _are_smooth(self, objective: Objective, starts: Tensor, axis: int) -> bool:
        """Check along lines that each derivative which training needs integrates to the last."""
        problem = objective.problem
        name = list(objective.problem.domain)[axis]
        lower, upper = problem.domain[name]
        count = 1 if starts.shape[1] == 2 and problem.geometry is None else len(starts)
        levels = (torch.arange(_LINE_POINTS + 1).to(starts) + 0.5) / _LINE_POINTS
        # The last point of a periodic coordinate is its first again.
        levels = levels.frac() if name in problem.periodic else levels[:-1]
        points = starts[:count, None].repeat(1, len(levels), 1)
        points[..., axis] = lower + (upper - lower) * levels
        highest = max(one.count(axis) for one in objective.channels + objective.edge_channels)
        channels = with_lower_orders([(axis,) * max(highest, 1)])
        jets = fixed_jets(lambda at: torch.cat(self(at), 1), points.flatten(0, 1), channels)
        inside = is_inside(problem, points.flatten(0, 1), 1e-9).view(count, -1, 1)
        jets = jets.unflatten(1, (count, -1)).where(inside, 0.0)
        means = (jets[1:, :, 1:] + jets[1:, :, :-1]) / 2 * (upper - lower) / _LINE_POINTS
        misses = (jets[:-1].diff(dim=2) - means).where(inside[:, 1:] & inside[:, :-1], 0.0)
        allowed = _ROUGH * means.abs().amax((1, 2)) + 1e-10 * jets[:-1].abs().amax((1, 2))
        return bool((misses.abs().amax((1, 2)) <= allowed).all())

    def _agree_with(self, objective: Objective, number: int) -> bool:
        """Check a boundary's condition at the first time. A clash makes a singular corner."""
        problem = objective.problem
        condition = self._conditions[number]
        axis = self._evolution.axis
        if self._evolution.is_initial(problem, condition):
            return True
        place = Place.of(problem, condition)
        channels = objective.edge_channels
        spots = place.spots(16, 0, self._z)
        first, last = self._evolution.span(problem)
        lower, upper = bounds_of(problem, self._z)

        def continued(points: Tensor) -> Tensor:
            return taylor(self(points), (points[:, axis, None] - first) / (last - first))

        points = self._at_the_start(spots.points)
        inside = spread_points(problem, 64, 0, self._z)
        leaf = fixed_jets(continued, points, channels).requires_grad_()

        def side(rows: Tensor) -> Any:
            def field(column: int, channel: Channel) -> Tensor:
                return leaf[channels.index(channel), rows, column]

            return view(problem, objective.inputs, points[rows], field, spots.normals[rows])

        with torch.enable_grad():
            rows = torch.arange(len(points), device=points.device).chunk(place.sides)
            misfit = condition.misfit(*map(side, rows))
            slopes = slope_of(misfit, leaf).abs().amax(1)
        lengths = torch.stack([(upper - lower)[list(one)].prod() for one in channels])
        size = (slopes * continued(inside).abs().amax(0) / lengths[:, None]).max()
        return bool(misfit.abs().max() <= 1e-9 * size + 1e-14 * slopes.max())


def taylor(derivatives: list[Tensor], step: Tensor) -> Tensor:
    """Return a Taylor polynomial's value, `step` away from where it has these derivatives."""
    total = derivatives[-1] + 0 * step
    for order in range(len(derivatives) - 1, 0, -1):
        total = derivatives[order - 1] + total * step / order
    return total
