"""Places around which a solution changes on a far smaller scale than the domain's.

Near a focus, the distance from it is the local length. That one length gives the network further
inputs, scales the derivatives and the residuals, and draws the points.
"""

import math
from dataclasses import dataclass
from enum import Enum

import torch
from torch import Tensor

# So many of the points lie around the foci, evenly in the logarithm of the distance.
_SHARE = 0.5
# Above one, more of them lie on a small source itself.
_CROWDING = 1.5
#: In its radii, how far from a source the rounding of its edges changes it.
SMOOTHED_REACH = 3.5


class Kind(Enum):
    #: Conditions clash there, and no residual is finite. It matters only nearby.
    CORNER = "corner"
    HOLE = "hole"
    #: A small source, or a small feature of a coefficient or of a condition's data.
    SPOT = "spot"
    #: The zero of a coordinate that spans decades, just outside the domain.
    ORIGIN = "origin"


@dataclass(frozen=True)
class Focus:
    kind: Kind
    centre: tuple[float, ...]
    #: Its size along each axis, which is infinite where it extends through the domain.
    radii: tuple[float, ...]
    #: In radii: the distance at which the local length is the domain's, and the largest one.
    reach: float
    farthest: float

    @property
    def axes(self) -> list[int]:
        return [axis for axis, radius in enumerate(self.radii) if radius < math.inf]

    def _offsets(self, points: Tensor) -> list[Tensor]:
        return [(points[:, axis] - self.centre[axis]) / self.radii[axis] for axis in self.axes]

    def distance(self, points: Tensor) -> Tensor:
        """Return it (P,) in radii. Where the centre is in the domain, it is rounded off at one."""
        core = 1.0 if self.kind in (Kind.CORNER, Kind.SPOT) else 1e-4
        return (torch.stack(self._offsets(points)).square().sum(0) + core).sqrt()

    def features(self, points: Tensor) -> list[Tensor]:
        distance = self.distance(points)
        if self.kind is Kind.CORNER:
            directions = [one / distance for one in self._offsets(points)]
            return [*directions, 2 * (distance / self.farthest).sqrt() - 1]
        decades = 2 * distance.log() / math.log(self.farthest) - 1
        if self.kind is Kind.ORIGIN:
            return [decades]
        return [*(one / distance**2 for one in self._offsets(points)), decades]

    def around(self, levels: Tensor, points: Tensor) -> Tensor:
        """Return the `points` with its own coordinates drawn from levels (P, D)."""
        axes = self.axes
        if self.kind is Kind.ORIGIN:
            offsets = self.farthest ** levels[:, axes]
        else:
            # The shells are cubes, which needs no angles in any number of axes.
            cube = 2 * levels[:, axes] - 1
            shell = cube.abs().amax(1, keepdim=True).clamp_min(1e-9)
            crowding = _CROWDING if self.kind is Kind.SPOT else 1.0
            share = shell ** (len(axes) * crowding)
            volume = (1 + self.reach ** len(axes)) ** share - 1
            offsets = cube / shell * volume ** (1 / len(axes))
        moved = points.clone()
        for column, axis in enumerate(axes):
            moved[:, axis] = self.centre[axis] + self.radii[axis] * offsets[:, column]
        return moved


@dataclass(frozen=True)
class Foci:
    """A problem with these has each equation scaled point by point, even if there are none."""

    all: tuple[Focus, ...]
    #: Those of them that are sources whose edges are rounded off.
    smoothed: tuple[Focus, ...] = ()

    def lengths(self, points: Tensor, kind: Kind | None = None) -> Tensor:
        """Return the local length (P, D) along each axis, as a share of the domain's."""
        found = torch.ones_like(points)
        for one in self.all:
            if kind in (None, one.kind):
                own = (one.distance(points) / one.reach).tanh()
                for axis in one.axes:
                    found[:, axis] = found[:, axis].minimum(own)
        return found

    def influence(self, points: Tensor) -> Tensor:
        """Return how far a residual at the local scale (P,) acts on the rest of the domain.

        A boundary absorbs most of one at a corner. In three dimensions its effect falls off.
        """
        found = torch.ones_like(points[:, 0])
        for one in self.all:
            power = 0.5 if one.kind is Kind.CORNER else max(len(one.axes) - 2, 0)
            found = found.minimum((one.distance(points) / one.reach).tanh() ** power)
        return found

    def placed(self, levels: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Map levels (P, D) to points. Some may lie outside the box."""
        first = levels[:, :1]
        share = _SHARE if self.all else 0.0
        even = torch.cat([(first - share) / (1 - share), levels[:, 1:]], 1)
        points = lower + (upper - lower) * even
        for number, one in enumerate(self.all):
            within = first / share * len(self.all) - number
            own = torch.cat([within.clamp(0, 1), levels[:, 1:]], 1)
            around = one.around(own, lower + (upper - lower) * own)
            points = around.where((within >= 0) & (within < 1), points)
        return points
