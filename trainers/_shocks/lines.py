"""Collocation points on lines along each axis of space, which follow the fronts that they cross.

A front is thousands of times thinner than the domain, and slants in time, so cells cannot follow
it.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, integers, uniform
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._loss.places import Place, Spots, bounds_of
from nippas_torch.trainers._networks.sharpened import Sharpened
from nippas_torch.trainers._shocks.viscous import Viscous

_CELLS = 48
_REFINEMENTS = 4
# How fast the points' spacing may grow. Less wastes points, and more misses a front's tails.
_GRADING = 30.0
# The times go a little past the end, so that an output there is not on the edge of the points.
_BEYOND = 1.02
# On a lattice with these steps, sums are accurate integrals.
_STEPS = ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1, 7**0.5 - 2, 11**0.5 - 3)
_EDGE_POINTS = 200
_EDGE_LINES = 40
#: The points on a line of a training round.
ON_A_LINE = 10


def _interpolated(levels: Tensor, totals: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places (L, N) at which each line's `totals` reach the levels, and their cells."""
    cells = (torch.searchsorted(totals, levels.contiguous()) - 1).clamp(0, _CELLS - 1)
    lower, upper = (totals.gather(1, cells + side) for side in (0, 1))
    share = ((levels - lower) / (upper - lower)).clamp(0, 1)
    return grid.gather(1, cells).lerp(grid.gather(1, cells + 1), share), cells


def _along(values: Callable[[Tensor], Tensor], levels: Tensor) -> tuple[Tensor, Tensor]:
    """Map levels (L, N) to places in (0, 1) on each line, with the inverse of their density.

    Half of them are even, and half follow the change of the `values` (L, N, F).
    """
    even = torch.linspace(0, 1, _CELLS + 1).to(levels).expand(len(levels), -1)
    grid = even
    for refinement in range(_REFINEMENTS):
        lengths = grid.diff().clamp_min(1e-14)
        changes = values(grid).diff(dim=1).abs().sum(2).nan_to_num() + 0.02 * lengths
        spacing = 2 * lengths / (lengths + changes / changes.sum(1, keepdim=True))
        rise = _GRADING * (grid[:, 1:] + grid[:, :-1]) / 2
        spacing = (spacing - rise).cummin(1).values + rise
        spacing = (spacing + rise).flip(1).cummin(1).values.flip(1) - rise
        shares = lengths / spacing.clamp_min(1e-12)
        shares = shares / shares.sum(1, keepdim=True)
        totals = torch.nn.functional.pad(shares.cumsum(1), (1, 0))
        if refinement + 1 < _REFINEMENTS:
            grid = _interpolated(even, totals, grid)[0]
    places, cells = _interpolated(levels, totals, grid)
    return places, (lengths / shares).gather(1, cells)


class Lines:
    """Those of one network. They take many small operations, and so are drawn on the host."""

    def __init__(
        self, objective: Objective, network: Sharpened, generator: torch.Generator
    ) -> None:
        assert isinstance(objective.problem, Viscous)
        self._objective = objective
        self._problem = objective.problem
        self._law = self._problem.law
        self._network = network if objective.z.is_cpu else copy.deepcopy(network).to(CPU)
        self._precision = objective.z.dtype
        self._z = objective.z.cpu().double()
        self._generator = generator
        self._lower, self._upper = bounds_of(self._problem, self._z)

    @torch.no_grad()
    def fields(self, points: Tensor) -> Tensor:
        """Return the fields (P, F) at points (P, D)."""
        offset, factor = self._problem.constraint(self._z, points)
        inputs = self._problem.features(self._z, points).to(self._precision)
        # The jets of values alone are quicker than a call.
        return offset + factor * self._network.jets(inputs[None], [()])[0]

    def _starts(self, count: int, *, crowds: bool) -> tuple[Tensor, Tensor]:
        """Return a lattice (count, D), and the volumes that its points stand for.

        The times may crowd towards the start, where all waves begin.
        """
        shifts = uniform(self._generator, len(self._lower))
        # Time has the even steps, and each other axis those of an irrational number.
        steps = shifts.new_tensor(_STEPS[1 : len(shifts) + 1]).roll(self._law.time + 1)
        steps[self._law.time] = 1 / count
        shares = (shifts + torch.arange(count).to(shifts)[:, None] * steps) % 1
        if not crowds:
            return shares, torch.ones_like(shares[:, 0])
        s = shares[:, self._law.time].clone()
        shares[:, self._law.time] = _BEYOND * s * s * (2 - s)
        return shares, (s * (4 - 3 * s)).clamp_min(0.1)

    def _crossing(self, starts: Tensor, axis: int, count: int) -> tuple[Tensor, Tensor]:
        """Return `count` points on the line through each of the `starts`, with their volumes."""

        def points_at(places: Tensor) -> Tensor:
            shares = starts[:, None].repeat(1, places.shape[1], 1)
            shares[..., axis] = places
            return self._lower.lerp(self._upper, shares.flatten(0, 1))

        def values(places: Tensor) -> Tensor:
            return (self.fields(points_at(places)) / self._law.scales).unflatten(0, places.shape)

        shifts = (
            uniform(self._generator, 1) + _STEPS[0] * torch.arange(len(starts)).to(starts)
        ) % 1
        places, volumes = _along(values, (torch.arange(count).to(starts) + shifts[:, None]) / count)
        return points_at(places), volumes

    def drawn(
        self, lines: int, count: int, face: tuple[int, float] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return points (P, D) inside, or where an axis has a value, and their volumes (P,)."""
        held = None if face is None else face[0]
        axes: list[Any] = [axis for axis in self._law.space if axis != held]
        points = []
        volumes = []
        for axis in axes or [None]:
            number = lines // len(axes) if axes else lines * count
            starts, crowding = self._starts(number, crowds=held != self._law.time)
            if face is not None:
                starts[:, held] = (face[1] - self._lower[held]) / (self._upper - self._lower)[held]
            if axis is None:
                own = self._lower.lerp(self._upper, starts), torch.ones_like(starts[:, :1])
            else:
                own = self._crossing(starts, axis, count)
            points.append(own[0])
            volumes.append((own[1] * crowding[:, None]).flatten())
        found = torch.cat(points)
        if face is not None:
            found[:, held] = face[1]
        return found, torch.cat(volumes)

    def _spots(self, place: Place, fineness: int) -> Spots:
        """Return a condition's points. Their weights are the volumes that they stand for."""
        z = self._objective.z
        seed = int(integers(self._generator, 2**30))
        if not (place.is_held and len(place.at) == 1 and place.where is None):
            even = place.spots(fineness * _EDGE_POINTS, seed, z)
            return replace(even, weights=torch.ones_like(even.weights))
        ((name, value),) = place.at.items()
        face = list(self._problem.domain).index(name), float(value)
        shape = (1, _EDGE_POINTS) if len(self._law.space) == 1 else (_EDGE_LINES, ON_A_LINE)
        points, volumes = (one.to(z) for one in self.drawn(shape[0], fineness * shape[1], face))
        normals = place.spots(1, 1, z).normals.expand_as(points)
        return Spots(points, normals, torch.zeros_like(points), volumes)

    def batch(self, lines: int, count: int, fineness: int = 1) -> Batch:
        """Return a batch whose `weights` and `edge_weights` are its points' volumes."""
        objective = self._objective
        points, volumes = (one.to(objective.z) for one in self.drawn(lines, count))
        batch = objective.batch_at(points, [self._spots(one, fineness) for one in objective.places])
        edge_weights = None if batch.spots is None else batch.spots.weights
        return replace(batch, weights=volumes, edge_weights=edge_weights)
