"""One output's curves from all solves, and the axis that serves them."""

import bisect
import zlib
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from nippas_torch._outputs.curves.interpolation import (
    cubic,
    interpolation_errors,
    linear,
    scaled,
    slopes_of,
    steps_for,
)
from nippas_torch._outputs.curves.value import Curve

# So many curves choose the axis. More would change it more often, and improve it little.
_SAMPLE = 24
# The axis is the first of these whose straight lines miss the curves by less than this share.
_COUNTS = (128, 256, 512, 1024, 2048)
_FINE_ENOUGH = 1e-4
_LEAST_LOG_RATIO = 30.0
# Where the ends vary, the axis goes on by this share of their range.
_BEYOND = 0.25


class Family:
    """The axis depends on which curves there are, and not on their order. All is on the host."""

    def __init__(self) -> None:
        self.curves: list[Curve] = []
        #: The landmarks that were found so far, by the scale, the curve's number and their kind.
        self.landmarks: dict[tuple[bool, int, str], list[float] | None] = {}
        self._marks: list[tuple[int, int]] = []
        self._splines: dict[tuple[bool, int], tuple[Tensor, Tensor, Tensor]] = {}
        self._chosen: tuple[Tensor, bool, float] | None = None
        self._is_shared = False

    def add(self, curve: Curve, point: Tensor) -> None:
        mark = zlib.crc32(point.cpu().numpy().tobytes()), len(self.curves)
        bisect.insort(self._marks, mark)
        if self._chosen is not None:
            axis = self._chosen[0]
            most = max(len(one.x) for one in self.curves)
            first, last = self._range_of_ends()
            is_served = (
                axis[0] <= curve.x[0] and first <= curve.x[-1] <= last and len(curve.x) <= most
            )
            is_served = is_served and (not self._is_shared or _lies_on(curve, axis))
            if not is_served or mark in self._marks[:_SAMPLE]:
                self._chosen = None
        self.curves.append(curve)

    def sample(self, count: int = _SAMPLE) -> list[int]:
        """Return the numbers of some curves, which are as good as random."""
        return [number for _, number in self._marks[:count]]

    @property
    def axis(self) -> Tensor:
        return self._choice()[0]

    @property
    def is_log(self) -> bool:
        return self._choice()[1]

    @property
    def error(self) -> float:
        """The root mean square error of putting a curve on the axis."""
        return self._choice()[2]

    def take_entries(self, other: Self) -> None:
        self._chosen = other._choice()

    def spline(self, number: int, is_log: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return a curve's scaled steps, its values and its slopes."""
        if (is_log, number) not in self._splines:
            x = scaled(self.curves[number].x, is_log)
            y = self.curves[number].y
            self._splines[is_log, number] = x, y, slopes_of(x, y)
        return self._splines[is_log, number]

    def values(self, number: int, at: Tensor, is_log: bool) -> Tensor:
        x, y, slopes = self.spline(number, is_log)
        return cubic(x, y, at, slopes)

    def _choice(self) -> tuple[Tensor, bool, float]:
        if self._chosen is None:
            self._chosen = self._choose()
        return self._chosen

    def _range_of_ends(self) -> Tensor:
        return torch.stack(torch.stack([one.x[-1] for one in self.curves]).aminmax())

    def _extended(self, axis: Tensor, is_log: bool) -> Tensor:
        """Add steps for the curves that end later than any so far."""
        at = scaled(axis, is_log)
        (first, last) = scaled(self._range_of_ends(), is_log)
        if not (last > first and len(at) > 2):
            return axis
        # The last step is often a part of one.
        step = at.diff()[:-1][at[1:-1] >= first.minimum(at[-2])].median()
        count = int(min(_BEYOND * (last - first) / step, _BEYOND * len(at)))
        more = last + step * torch.arange(1, count + 1, dtype=at.dtype, device=at.device)
        return torch.cat([axis, more.exp() if is_log else more])

    def _choose(self) -> tuple[Tensor, bool, float]:
        longest = max(self.curves, key=lambda one: (len(one.x), float(one.x[-1])))
        steps = torch.stack([one.x[[0, -1]] for one in self.curves])
        ends = torch.stack([steps.min(), steps.max()])
        axis = longest.axis
        is_log = bool(ends[0] > 0) and _is_logarithmic(longest.x) and (axis is None or axis[0] > 0)
        is_log = bool(is_log)
        lost = 0.0
        self._is_shared = axis is None and all(_lies_on(one, longest.x) for one in self.curves)
        sample = [self.spline(number, is_log) for number in self.sample()]
        if self._is_shared:
            return self._extended(torch.cat([longest.x, ends]).unique(), is_log), is_log, 0.0
        if axis is None:
            axis, lost = _own_axis(sample, scaled(ends, is_log))
            inner = (axis.exp() if is_log else axis)[1:-1].clamp(*ends)
            axis = self._extended(torch.cat([ends, inner]).unique(), is_log)
        at = scaled(axis, is_log)
        errors = torch.cat([interpolation_errors(x, y[None], at) for x, y, _ in sample])
        return axis, is_log, float(_mean_size(errors).hypot(errors.new_tensor(lost)))


def _mean_size(rows: Sequence[Tensor] | Tensor) -> Tensor:
    return torch.stack([row.square().mean().sqrt() for row in rows]).mean()


def _lies_on(curve: Curve, steps: Tensor) -> bool:
    """Tell whether a curve has just these steps, up to where it ends."""
    return curve.x[:-1].equal(steps[: len(curve.x) - 1]) and (
        len(curve.x) > 2 or curve.x.equal(steps)
    )


def _is_logarithmic(steps: Tensor) -> bool:
    """Tell whether the middle step is nearer to the middle on a logarithmic scale."""
    points = steps[[0, len(steps) // 2, -1]]
    shares = [abs((b - a) / (c - a) - 0.5) for a, b, c in (points.log().tolist(), points.tolist())]
    return bool(points[2] >= _LEAST_LOG_RATIO * points[0]) and shares[0] < shares[1]


def _own_axis(sample: list[tuple[Tensor, Tensor, Tensor]], ends: Tensor) -> tuple[Tensor, float]:
    """Return steps that resolve these curves, and how much of them is still lost between steps."""
    finest = steps_for([spline[:2] for spline in sample], ends, _COUNTS[-1])
    size = _mean_size([y - y.mean() for _, y, _ in sample])
    for count in _COUNTS:
        axis = torch.cat([finest[:: _COUNTS[-1] // count], ends]).unique()
        found = [(x, y, cubic(x, y, axis, slopes)) for x, y, slopes in sample]
        misses = [linear(axis, values[None], x)[0] - y for x, y, values in found]
        if _mean_size(misses) <= _FINE_ENOUGH * size:
            break
    # Measured in the middle of the axis's own steps, as the error of the fit is on the axis.
    middles = axis[:-1].lerp(axis[1:], 0.5)
    misses = [cubic(axis, values, middles) - cubic(x, y, middles) for x, y, values in found]
    return axis, float(_mean_size(misses))
