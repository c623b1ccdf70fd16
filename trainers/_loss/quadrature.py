"""Weights that integrate over a part of the domain, from the points that training uses."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import sobol_levels
from nippas_torch.trainers._loss.places import Place, Spots, bounds_of, is_inside

# The shape is measured once on so many points. They cost little, as the network never sees them.
_FINE_POINTS = 2**17
# The degree that is integrated exactly, by the number of coordinates. It keeps to 50 polynomials,
# since the weights turn uneven where there are few points for each.
_DEGREES = (0, 12, 8, 4, 3, 2)


class Quadrature:
    """Quasi-random points, with weights that agree with a far finer rule on polynomials."""

    def __init__(self, place: Place, like: Tensor) -> None:
        self._place = place
        self._like = like
        self._lower, self._upper = bounds_of(place.problem, like)
        self._axes = [n for n, name in enumerate(place.problem.domain) if name not in place.at]
        degree = _DEGREES[len(self._axes)] if len(self._axes) < len(_DEGREES) else 1
        orders = itertools.product(range(degree + 1), repeat=len(self._axes))
        self._orders = [one for one in orders if sum(one) <= degree]
        self._moments: dict[bool, Tensor] = {}

    def _polynomials(self, points: Tensor) -> Tensor:
        scaled = (2 * points - self._lower - self._upper) / (self._upper - self._lower)
        angles = scaled[:, self._axes].clamp(-1, 1).acos()
        orders = angles.new_tensor(self._orders).reshape(len(self._orders), -1)
        return (angles[:, None] * orders).cos().prod(2)

    def _fine(self, is_held_out: bool) -> Tensor:
        """Held-out points have a rule of their own, so that its error shows in their misfit."""
        if is_held_out not in self._moments:
            problem = self._place.problem
            spans = self._upper - self._lower
            levels = sobol_levels(_FINE_POINTS, len(spans), is_held_out, spans.device)
            points = self._lower + spans * levels
            for name, value in self._place.at.items():
                points[:, list(problem.domain).index(name)] = float(value)
            inside = points[is_inside(problem, points, 1e-9)]
            total = torch.stack([self._polynomials(one).sum(0) for one in inside.split(4096)])
            self._moments[is_held_out] = total.sum(0) * spans[self._axes].prod() / _FINE_POINTS
        return self._moments[is_held_out]

    def spots(self, count: int, seed: int, *, is_held_out: bool) -> Spots:
        spots = self._place.spots(count, seed, self._like)
        basis = self._polynomials(spots.points)
        moments = self._fine(is_held_out)
        even = (moments[0] / count).expand(count)
        change = torch.linalg.pinv(basis.T, rtol=1e-4) @ (moments - even @ basis)
        return replace(spots, weights=even + change)
