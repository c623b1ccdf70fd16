"""Multi-indices: one row of degrees for each basis function."""

import itertools
from collections.abc import Iterator

Index = tuple[int, ...]


def graded_indices(dimension: int) -> Iterator[Index]:
    """Yield all multi-indices by total degree, lexicographically within a degree."""
    for degree in itertools.count():
        for factors in itertools.combinations_with_replacement(range(dimension), degree):
            yield tuple(factors.count(axis) for axis in range(dimension))


def shifted(index: Index, axis: int, step: int) -> Index:
    return (*index[:axis], index[axis] + step, *index[axis + 1 :])
