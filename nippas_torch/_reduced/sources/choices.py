"""What new solves decide about interpolated matrices: how many to assemble, and in which form.

A solve is predicted before and after the basis takes it in. What that removed of the error is the
basis's share, and what is left is the interpolation's. Every rule here is a function of those
splits and of counts, and none reads a clock.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

# Assemblies come in batches that grow the sample by this factor, since each costs an interpolation.
_GROWTH = 1.25
# A reduced model saves about five solves for each one that it makes. Assemblies of a stated cost
# may cost as much as those would.
_SAVED_SOLVES = 5
_MOST_ASSEMBLIES = 1200
_MOST_STORED_VALUES = 2**28
# The last three comparisons choose the form. Each of the first three solves compares both forms.
_COMPARISONS = 3
# The factored form takes longer, so it must be this many times as accurate.
_ADVANTAGE = 2.0


class ErrorSplit(NamedTuple):
    """The relative errors of the output at a new solve."""

    basis: float
    interpolation: float
    #: The ratio of two projections' errors, or zero where Galerkin's is known to be optimal.
    galerkin_over_least_squares: float = 0.0
    #: The same for the plain and the factored form of the matrices; zero if they were not compared.
    plain_over_factored: float = 0.0


def relative_error(truth: Tensor, found: Tensor) -> float:
    # A few outputs count each on its own scale, unless it is zero, as for a rigid body.
    scales = truth.abs().where((truth != 0) & (len(truth) <= 8), truth.norm() + 1e-300)
    return float(((truth - found) / scales).norm().nan_to_num(1e9, 1e9))


def recent_errors(splits: Sequence[ErrorSplit], count: int) -> tuple[float, float]:
    """Return the sums of the basis's and of the interpolation's errors at the last solves."""
    latest = splits[-count:]
    # Cap each relative error at 1, so that one diverged prediction cannot dominate.
    basis = sum(min(split.basis, 1.0) for split in latest)
    return basis, sum(split.interpolation for split in latest)


def affordable_assemblies(solves: int, cost: float | None) -> float:
    """Return how many assemblies the solves pay for, if one costs that share of a solve."""
    return math.inf if cost is None else _SAVED_SOLVES * solves / cost


def next_sample_size(
    splits: Sequence[ErrorSplit], size: int, allowed: float, entry_count: int
) -> int:
    """Return the sample's next size. It doubles, up to `allowed`, while interpolation matters."""
    basis, interpolation = recent_errors(splits, 3)
    if interpolation <= basis / 8:
        return size
    most = int(min(allowed, _MOST_ASSEMBLIES, _MOST_STORED_VALUES // entry_count))
    return min(most, 2 * size) if can_grow(size, most) else size


def can_grow(size: int, allowed: float) -> bool:
    return allowed >= _GROWTH * size


def prefers_factors(splits: Sequence[ErrorSplit]) -> bool:
    ratios = [split.plain_over_factored for split in splits if split.plain_over_factored]
    return math.prod(ratio / _ADVANTAGE for ratio in ratios[-_COMPARISONS:]) > 1


def compares_forms(splits: Sequence[ErrorSplit], has_new_assemblies: bool) -> bool:
    """Tell whether the next solve tries both forms.

    A factored form that is behind waits until the solves have doubled, or until there are
    assemblies that it might use better.
    """
    count = len(splits) + 1
    if count <= _COMPARISONS or count.bit_count() == 1 or prefers_factors(splits):
        return True
    basis, interpolation = recent_errors(splits, 1)
    return has_new_assemblies and interpolation > basis


def prefers_galerkin(splits: Sequence[ErrorSplit]) -> bool:
    """Galerkin's error may have rare peaks, so it must have been the smaller one on average."""
    ratios = [split.galerkin_over_least_squares for split in splits[-12:]]
    return sum(ratios) <= len(ratios)
