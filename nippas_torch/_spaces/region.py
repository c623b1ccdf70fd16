"""The part of a space where a condition holds."""

import math

import torch
from torch import Tensor

from nippas_torch._errors import InputError
from nippas_torch._polynomials.bases import Basis
from nippas_torch._spaces.cloud import CloudLaw, enclosing_box
from nippas_torch._spaces.laws import Law, ProductLaw
from nippas_torch._spaces.space import Condition, Domain, Space

_CLOUD_SIZE = 2**16
_MAX_TRIAL_VALUES = 2**24
_FEWEST_POINTS = 50
# Below this share of its parent, a region gets coordinates of its own.
_SMALL_SHARE = 0.2


class ZoomedLaw(Law, kind="zoomed law"):
    """The box x = centre + u @ axes inside a `parent` law, with the parent's density."""

    parent: Law
    centre: Tensor
    axes: Tensor

    def __init__(self, parent: Law, centre: Tensor, axes: Tensor) -> None:
        super().__init__(parent=parent, centre=centre, axes=axes)
        self._box = ProductLaw.uniform(len(axes), axes.device)

    @property
    def factors(self) -> ProductLaw:
        return self._box

    def place(self, factor_values: Tensor) -> Tensor:
        return factor_values

    def log_density(self, x: Tensor) -> Tensor:
        return self.parent.log_density(self.centre + x @ self.axes)

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        return self._box.basis(indices, chebyshev=chebyshev)

    def flattened(self) -> Law:
        return ZoomedLaw(self.parent.flattened(), self.centre, self.axes)

    def covers(self, x: Tensor) -> Tensor:
        outer = self.centre + x @ self.axes
        return ((self.parent.clamp(outer) - outer).abs() < 1e-9).all(1)


class Region(Space):
    """A space restricted by a condition; made by `Space.where`."""

    def __init__(self, parent: Space, condition: Condition) -> None:
        if not callable(condition):
            raise InputError(f"where() needs a function of the points, got {condition!r:.80}")
        if isinstance(parent, Region):
            self._parent: Space = parent._parent
            self._conditions: list[Condition] = [*parent._conditions, condition]
        else:
            self._parent, self._conditions = parent, [condition]
        outer = self._parent._domain
        points, self._share = self._cloud(outer)
        chart, hull = outer.chart, outer.law.hull
        if self._share < _SMALL_SHARE:
            centre, axes = enclosing_box(points, margin=0.02)
            chart, hull = chart.within(centre, axes), ZoomedLaw(hull, centre, axes)
            points = (points - centre) @ torch.linalg.pinv(axes)
        super().__init__(Domain(outer.names, chart, CloudLaw(points, hull), independent=False))
        self._domain.condition = self._holds

    def _holds(self, z: Tensor) -> Tensor:
        result = torch.ones(len(z), dtype=torch.bool, device=z.device)
        for condition in self._conditions:
            answer = torch.as_tensor(condition(z), device=z.device)
            if answer.shape != result.shape or answer.dtype != torch.bool:
                raise InputError(
                    f"where(): for points of shape {tuple(z.shape)} the condition must return "
                    f"{len(z)} booleans, but gave {answer.dtype} of shape {tuple(answer.shape)}; "
                    "index inputs as z[:, i]"
                )
            result &= answer
        return result

    def _cloud(self, outer: Domain) -> tuple[Tensor, float]:
        """Return quasi-random points of the region, and its probability in the parent."""

        def inside(x: Tensor) -> Tensor:
            return x[self._holds(outer.chart.inverse(x))]

        if isinstance(outer.law, CloudLaw):
            trials, points, fewest = len(outer.law.points), inside(outer.law.points), 2
        else:
            trials, fewest = _CLOUD_SIZE, _FEWEST_POINTS
            points = inside(outer.spread_evenly(trials, 0))
            wanted = trials * _CLOUD_SIZE / max(len(points), 1)
            most = max(trials, min(wanted, _MAX_TRIAL_VALUES / max(4, outer.law.dimension)))
            batch = min(2 ** round(math.log2(most)), 2**19)
            batches = [
                inside(outer.spread_evenly(batch, seed)) for seed in range(round(most / batch))
            ]
            trials, points = batch * len(batches), torch.cat(batches)
        if len(points) < fewest:
            raise InputError(
                f"where(): the region is empty or too small: {len(points)} of {trials} points of "
                "the space satisfy the condition; check it, or tighten the space around the region"
            )
        return points, len(points) / trials

    def _draw(self, count: int, source: torch.Generator) -> Tensor:
        batch = min(2**19, math.ceil(2 * (count + 8) / self._share))
        found: list[Tensor] = []
        while not found or sum(map(len, found)) < count:
            draws = self._parent._draw(batch, source)
            found.append(draws[self._holds(draws)])
        return torch.cat(found)[:count]

    def _log_prob(self, z: Tensor) -> Tensor:
        density = self._parent._log_prob(z) - math.log(self._share)
        return torch.where(self._holds(z), density, -torch.inf)
