"""Multi-indices: one row of degrees for each basis function."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from torch import Tensor

Index = tuple[int, ...]
MAX_DEGREE = 200


def shifted(index: Index, axis: int, step: int) -> Index:
    return (*index[:axis], index[axis] + step, *index[axis + 1 :])


@dataclass(frozen=True)
class Lattice:
    """Which axes are discrete, and so which multi-indices exist.

    An axis of n values has polynomials up to the degree n - 1. On an axis of categories these are
    contrasts. None of them is smoother than another, so they all count as degree one.
    """

    #: Each axis's number of values, or zero if it is continuous.
    counts: tuple[int, ...]
    unordered: tuple[int, ...] = ()
    max_degree: int = MAX_DEGREE
    #: The axes of categories whose contrasts are rotated into components of different weight.
    rotated: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.counts)

    @cached_property
    def discrete(self) -> list[int]:
        return [axis for axis, count in enumerate(self.counts) if count]

    @cached_property
    def continuous(self) -> list[int]:
        return [axis for axis, count in enumerate(self.counts) if not count]

    @property
    def size(self) -> float:
        """The number of points, which is infinite if an axis is continuous."""
        return math.prod(self.counts) or math.inf

    @cached_property
    def highest(self) -> list[int]:
        """Each axis's last polynomial."""
        return [
            min(count - 1, self.max_degree) if count else self.max_degree for count in self.counts
        ]

    @cached_property
    def highest_degrees(self) -> list[int]:
        return [1 if axis in self.unordered else last for axis, last in enumerate(self.highest)]

    @property
    def categories(self) -> list[list[int]]:
        """Each axis without an order, with its number of categories."""
        return [[axis, self.counts[axis]] for axis in self.unordered]

    def degrees(self, indices: Tensor) -> Tensor:
        """Return the degrees (M, k) that multi-indices count as."""
        if not self.unordered:
            return indices
        return indices.minimum(indices.new_tensor(self.highest_degrees))

    def is_rotated(self, indices: Tensor) -> Tensor:
        """Tell which multi-indices (M, k) hold components. Those of categories alone do not.

        So the constant stays in the basis, and a fit does not depend on the output's zero.
        """
        return indices.sum(1) > indices[:, list(self.rotated)].sum(1)

    def alike(self, degrees: Index) -> Iterator[Index]:
        """Yield the multi-indices that count as these degrees."""
        return itertools.product(
            *(
                range(1, self.counts[axis]) if degree and axis in self.unordered else (degree,)
                for axis, degree in enumerate(degrees)
            )
        )

    def _of_degree(self, total: int, axis: int = 0) -> Iterator[Index]:
        if total == 0:
            yield (0,) * (self.dimension - axis)
        elif total <= sum(self.highest_degrees[axis:]):
            for own in range(min(total, self.highest_degrees[axis]), -1, -1):
                yield from ((own, *rest) for rest in self._of_degree(total - own, axis + 1))

    def graded(self, degree: int | None = None) -> Iterator[Index]:
        """Yield the multi-indices by total degree up to `degree`, and in lexical order in each."""
        for total in range(1 + (sum(self.highest_degrees) if degree is None else degree)):
            for degrees in self._of_degree(total):
                yield from self.alike(degrees) if self.unordered else [degrees]

    def first(self, count: int, degree: int | None = None) -> list[Index]:
        # A growing fit asks for ever more, so some are made ahead.
        return [*_first(self, 2 ** count.bit_length(), degree)[:count]]


@lru_cache(maxsize=16)
def _first(lattice: Lattice, count: int, degree: int | None) -> tuple[Index, ...]:
    return tuple(itertools.islice(lattice.graded(degree), count))
