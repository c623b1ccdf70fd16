"""Distances between points in reference coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import sums_by_row

#: Pairs of an axis of categories and their number. They lie evenly on [-1, 1].
Categories = Sequence[Sequence[int]]


def unordered(x: Tensor, categories: Categories) -> Tensor:
    """Give each category a column of its own, so that all of them are equally far apart."""
    if not categories:
        return x
    columns = list(x.split(1, -1))
    for axis, count in categories:
        codes = ((columns[axis] + 1) * (count - 1) / 2).round()
        columns[axis] = (codes == torch.arange(count, device=x.device)).to(x)
    return torch.cat(columns, -1)


@dataclass(frozen=True)
class Metric:
    """Maps points (..., k) to coordinates in which each axis counts by its `units` (k,)."""

    units: Tensor
    categories: Categories = ()

    def __call__(self, x: Tensor) -> Tensor:
        return unordered(x, self.categories) / self.by_column(self.units)

    @property
    def axes(self) -> list[int] | slice:
        """The axis of each coordinate."""
        counts = {pair[0]: pair[1] for pair in self.categories}
        found = [axis for axis in range(len(self.units)) for _ in range(counts.get(axis, 1))]
        return found if counts else slice(None)

    def by_column(self, values: Tensor) -> Tensor:
        return values[self.axes]

    def by_axis(self, values: Tensor) -> Tensor:
        """Add up the values of the coordinates of each axis."""
        if not self.categories:
            return values
        axes = torch.tensor(self.axes, device=values.device)
        return sums_by_row(axes, values, len(self.units))
