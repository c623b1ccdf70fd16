"""Finds solves that are so unlikely and so extreme that fitting them would spoil the bulk."""

from torch import Tensor

from nippas_torch._sampling.selection import ModelSelection
from nippas_torch._solver.records import Record

# Less than 1e-4 of a normal input's probability lies deeper than this.
_UNLIKELY_DEPTH = 3.8
# The output of a tail outlier lies this many ranges of the earlier outputs outside them. A smaller
# number would protect the bulk better, and leave out more solves that a fit could follow.
_RANGES = 3.0
_FEWEST_SOLVES = 8


def is_tail_outlier(selection: ModelSelection, x: Tensor, record: Record) -> bool:
    """Tell whether a solve lies in a far tail and far off every fit, as beside a pole."""
    training = selection.estimators[0].fit.training
    # A finite space ends as a table of all its solves.
    is_finite = training.pool.every is not None
    if is_finite or not training.pool.has_tails or len(training) < _FEWEST_SOLVES:
        return False
    solved = training.sketches
    output = training.sketch_of_solve(record)
    low = solved.amin(0)
    high = solved.amax(0)
    ranges = training.sizes(high - low)
    is_far = (training.sizes(output - output.clamp(low, high)) > _RANGES * ranges) & (ranges > 0)
    if not (is_far.any() & (training.pool.depth(x[None]) > _UNLIKELY_DEPTH)):
        return False
    for estimator in selection.ready():
        miss = training.sizes(estimator.fit.predict(x[None])[0][0] - output)
        is_far &= ~(miss < ranges.maximum(training.sizes(output - solved.mean(0)) / 10))
    return bool(is_far.any())
