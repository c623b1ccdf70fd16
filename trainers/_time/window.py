"""The problem that one window's network solves."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch.models import Condition, Interface, PINNProblem
from nippas_torch.trainers._loss.places import Place, material_marks, spread_points
from nippas_torch.trainers._loss.posed import Posed, posed
from nippas_torch.trainers._networks.derivatives import Channel
from nippas_torch.trainers._time.evolution import InitialValues, taylor
from nippas_torch.trainers._time.windows import Windows

# A network is least exact at its edge, above all in the derivatives in space that the next one
# inherits. So it is trained this share of its window beyond the hand-over.
_OVERLAP = 0.1


class Window(Posed):
    """The problem that `windows.networks[number]` solves, given the networks before it."""

    def __init__(self, problem: PINNProblem, z: Tensor, windows: Windows, number: int) -> None:
        self._whole = posed(problem, z)
        super().__init__(self._whole.original, z)
        self._windows = windows
        self._number = number
        evolution = windows.evolution
        self.evolution = evolution
        self._initial = InitialValues(problem, z, evolution)
        first, last = evolution.span(problem)
        start, end = windows.edges[number : number + 2].tolist()
        if len(problem.domain) > 1:
            end = min(end + _OVERLAP * (end - start), 1.0)
        #: The first time and the last.
        self.times = [first + share * (last - first) for share in (start, end)]
        if (start, end) != (0, 1):
            name = list(problem.domain)[evolution.axis]
            self.domain = {**problem.domain, name: (min(self.times), max(self.times))}
            self.output_points = spread_points(self, 1, 0, z).tolist()

    def at(self, z: Tensor) -> "Window":
        return Window(self.original, z, self._windows, self._number)

    def _inputs(self, points: Tensor) -> Tensor:
        marks = material_marks(self._whole, points.detach())
        return torch.cat([self.original.features(self._z, points), marks], 1)

    def features(self, z: Tensor, points: Tensor) -> Tensor:
        return self._windows.local(self._number, self.original.features(z, points))

    def constraint_near(self, points: Tensor, channels: list[Channel]) -> tuple[Tensor, Tensor]:
        windows = self._windows
        if self._number == 0 and not windows.evolution.is_built_in:
            return self.original.constraint(self._z, points)
        axis = windows.evolution.axis
        here = points.detach()
        spatial = [one for one in channels if axis not in one]
        # Without space, all points start from the same state.
        where = here if points.shape[1] > 1 else here[:1]
        jets = windows.state_jets(self._number, where, spatial, self._inputs, self._initial)
        # A polynomial in the distance from the points has the derivatives of those jets.
        powers = [
            math.prod((points - here)[:, [n]] for n in one)
            / math.prod(math.factorial(one.count(n)) for n in set(one))
            for one in spatial
        ]
        state: Any = [sum(map(torch.mul, own, powers)) for own in jets]
        first, last = windows.evolution.span(self.original)
        before = taylor(state, (points[:, axis, None] - self.times[0]) / (last - first))
        offset, factor = self.original.constraint(self._z, points)
        ramp = windows.ramp(self._number, self.features(self._z, points))
        return offset + factor * before, factor * ramp

    def conditions(self, z: Tensor) -> Sequence[Condition | Interface]:
        evolution = self._windows.evolution
        built_in = self._initial.given.values() if evolution.is_built_in else ()
        return [
            one
            for number, one in enumerate(self.original.conditions(z))
            if number not in built_in
            and not (self._number and evolution.is_initial(self.original, one))
            and self._applies(one)
        ]

    def _applies(self, condition: Condition | Interface) -> bool:
        """A condition's `where` may select other times."""
        try:
            return condition.where is None or bool(Place.of(self, condition).spots(16, 0, self._z))
        except ModelError:
            return False

    @cached_property
    @torch.no_grad()
    def least_variation(self) -> Tensor | None:  # type: ignore[override]
        """A field at rest need not be resolved much more finely than the error that it inherits."""
        if self._number == 0:
            return None
        axis = self._windows.evolution.axis
        first = self._windows.evolution.span(self.original)[0]
        points = spread_points(self, 64, 0, self._z).repeat(2, 1)
        # The levels crowd towards the first time, where a stiff system does most.
        levels = torch.linspace(0, 1, 64).to(points) ** 2
        points[:, axis] = first + (self.times[0] - first) * torch.cat([levels, 1 + 0 * levels])
        offset, factor = self.original.constraint(self._z, points)
        earlier, now = (offset + factor * self._windows(self._inputs(points))).chunk(2)
        variation = earlier.std(0)
        size = now.square().mean(0).sqrt()
        # A field near zero may grow again, and its relative error with it.
        return (0.1 * size).clamp(1e-3 * variation, 0.1 * variation)
