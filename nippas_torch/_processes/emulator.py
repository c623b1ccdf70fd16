"""A quick copy of a slow prediction, which is accurate where a question needs it.

A reduced model in time takes milliseconds a point, and sampling needs some 100,000 points. So the
model is treated as a cheap solver: a few batches of it train a Gaussian process.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.metric import Metric
from nippas_torch._base.progress import count_step
from nippas_torch._base.tensors import fold, in_chunks
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._processes.kernel import squared_distances
from nippas_torch._processes.process import fitted_process

#: Maps reference points (B, k) to outputs (B, m), and to the deviations of their error.
Predict = Callable[[Tensor], tuple[Tensor, Tensor]]
#: Gives so many points to learn from, and points that fill the region that matters, if that is a
#: small one. It gives None once the emulator is good enough.
Aim = Callable[[int], tuple[Tensor, Tensor | None] | None]

_TYPICAL_POINTS = 200
_TUNED_OUTPUTS = 64
_MOST_KNOWN = 150
_MOST_LOCAL = 400
# The local process alone predicts within this radius of its region, and has no say beyond twice it.
_REACH = 1.3
# A batch's seconds and most points, and the aimed batches: to place a solve, and for an answer.
_ROUGH = (0.35, 48, 3)
_FINAL = (0.8, 80, 7)


def kernel_work(points: int, outputs: int) -> int:
    """Return about how many products a fit of so many points takes for one prediction."""
    return 1500 * points + outputs * (100 + points)


def is_worth_emulating(work: int, outputs: int) -> bool:
    return work > 2 * kernel_work(_TYPICAL_POINTS, outputs)


class _Copy:
    """A process of exact `values` (N, m) at `points` (N, k), in the coordinates x @ `axes`."""

    def __init__(self, points: Tensor, values: Tensor, centre: Tensor, axes: Tensor) -> None:
        self._centre = centre
        self._axes = axes
        self.work = kernel_work(*values.shape)
        scales = values.std(0).clamp_min(1e-300)
        u = self.coordinates(points)
        balanced = (values - values[0]) / scales
        metric = Metric(torch.ones_like(centre))
        process = fitted_process(metric, u, fold(balanced, _TUNED_OUTPUTS), slice(None))
        self._mean = process.mean(values)
        self._spread = process.deviation(balanced)
        shares = process.mean(balanced).weights.norm(dim=0)
        self._factors = scales * shares / shares.norm().clamp_min(1e-300)

    def coordinates(self, x: Tensor) -> Tensor:
        return (x - self._centre) @ self._axes

    def values(self, x: Tensor) -> Tensor:
        return self._mean(self.coordinates(x))

    def errors(self, x: Tensor) -> Tensor:
        return self._spread(self.coordinates(x)) * self._factors


class Emulator:
    """Stands in for `predict`. For an answer, its deviations hold its own error too.

    One process covers the space, and a second the region that matters, in that region's own scales.
    `known` are points (N, k) with their exact outputs (N, m), and `units` (k,) the inputs' spread.
    """

    def __init__(
        self,
        predict: Predict,
        work: int,
        units: Tensor,
        known: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self._predict = predict
        self._slow_work = work
        self._units = units
        self._known = [] if known is None else [[part[-_MOST_KNOWN:] for part in known]]
        self._batches: list[tuple[Tensor, Tensor, Tensor]] = []
        self._local: _Copy | None = None

    def train(self, spread: Tensor, aim: Aim, *, is_final: bool) -> "Emulator":
        """Learn from some of the points `spread`, and then from those that `aim` gives."""
        self._is_final = is_final
        (seconds, most, rounds) = _FINAL if is_final else _ROUGH
        count = min(affordable(self._slow_work, seconds, 16, 128), most)
        self._add(spread[:count], None)
        for _ in range(rounds):
            if (found := aim(count)) is None:
                break
            self._add(*found)
        return self

    def _add(self, x: Tensor, region: Tensor | None) -> None:
        self._batches.append((x, *self._predict(x)))
        self._places, values, self._deviations = map(torch.cat, zip(*self._batches, strict=True))
        points, values = map(torch.cat, zip(*self._known, (self._places, values), strict=True))
        is_far = torch.ones_like(points[:, 0], dtype=torch.bool)
        self._local = None
        if region is not None:
            centre = region.mean(0)
            spread = region.T.cov().reshape(region.shape[1], -1)
            lower = torch.linalg.cholesky(spread + (1e-6 * self._units).square().diag())
            axes = torch.linalg.inv(lower).T
            distances = _radii((points - centre) @ axes)
            rows = distances.argsort()[: int((distances < 2 * _REACH).sum())][:_MOST_LOCAL]
            if len(rows) > len(x) + 2 * region.shape[1]:
                self._local = _Copy(points[rows], values[rows], centre, axes)
                # A few of them keep the wide process from seeing anything else there.
                is_far[rows[torch.arange(len(rows), device=rows.device) % 4 > 0]] = False
        self._wide = _Copy(points[is_far], values[is_far], points[0], (1 / self._units).diag())
        self.work = self._wide.work + (self._local.work if self._local else 0)
        count_step()

    def _blended(self, x: Tensor, read: Callable[[_Copy, Tensor], Tensor]) -> Tensor:
        if self._local is None:
            return read(self._wide, x)
        share = (2 - _radii(self._local.coordinates(x)) / _REACH).clamp(0, 1)[:, None]
        near = read(self._local, x)
        rows = (share[:, 0] < 1).nonzero().flatten()
        if len(rows):
            near[rows] = read(self._wide, x[rows]).lerp(near[rows], share[rows])
        return near

    def values(self, x: Tensor) -> Tensor:
        return self._blended(x, _Copy.values)

    def own_errors(self, x: Tensor) -> Tensor:
        return self._blended(x, _Copy.errors)

    def _original_errors(self, x: Tensor) -> Tensor:
        gaps = squared_distances(x / self._units, self._places / self._units)
        return (-3 * gaps.log()).softmax(1) @ self._deviations

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        errors = in_chunks(self._original_errors, len(self._places), x)
        errors = errors.hypot(self.own_errors(x)) if self._is_final else errors
        return self.values(x), errors


def _radii(u: Tensor) -> Tensor:
    """Return the lengths of whitened points, relative to one that few normal draws exceed."""
    return u.norm(dim=1) / (u.shape[1] ** 0.5 + 2)
