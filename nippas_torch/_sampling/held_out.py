"""The mean error of a fit, as a function of its held-out errors.

Each solve i tests the fit that was made without it, and finds the error e_i. The search puts solves
where the fit is worst, so the plain mean of those errors is too high. They calibrate the fit's
indicator instead, whose mean under the density is known. With p_i the indicator at the solve over
its mean at that time,

    calibrated = sum_i w_i c_i e_i / sum_i w_i min(p_i, p_i^a),

where c_i is how much the mean indicator has changed since, w_i is below one at a point of
negligible density, and a is the fit's `indicator_exponent`. After n tests the estimate is the
largest of

    (1 + 2 / n) * calibrated, over a short and over a long window of the latest tests,
    1.5 * the leave-one-out error, damped once the fit resolves the output,
    the mean error at random points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

# A solve in a far tail counts as one where the indicator is only this many times its mean.
# Otherwise it alone would set the estimate.
_HIGHEST_PEAK = 30.0
# A fit of a constant has no indicator yet, so growth beyond this factor says nothing.
_LARGEST_CHANGE = 10.0
# With this many tests, the estimate is doubled. That also keeps a fit that has just resumed from
# being selected by luck. A larger number makes early estimates safer, and costs solves.
_SMALL_SAMPLE = 2.0
# The fit was tuned on the solves that are left out, so their errors are too small, by about this
# factor. A larger one makes the estimate safer, and costs smooth outputs more solves.
_LEFT_OUT_FACTOR = 1.5
# Below this share of the spread, each solve gains so much that leaving one out overstates it.
_RESOLVED = 0.02


@dataclass(frozen=True)
class HeldOutError:
    """A held-out solve: the fit's errors there, and its indicator there and on average."""

    errors: list[float]
    indicator: float
    mean_indicator: float
    is_random: bool
    #: It is below one at a point of negligible density, whose error says little of the mean.
    weight: float
    #: The solve's place in the training data.
    row: int


@dataclass(frozen=True)
class Means:
    """A fit's averages under the goal's weights, on the host."""

    #: The outputs' mean sizes, standard deviations and leave-one-out errors, shape (groups,).
    sizes: Tensor
    spreads: Tensor
    left_out: Tensor
    indicator: float
    #: Whether every solve has given zero.
    is_zero: bool


def calibrated_error(
    tests: Sequence[HeldOutError], mean_indicator: float, exponent: float, like: Tensor
) -> Tensor:
    """Return sum_i w_i c_i e_i / sum_i w_i min(p_i, p_i^a), shape (groups,)."""
    errors = like.new_tensor([test.errors for test in tests])
    weights = like.new_tensor([test.weight for test in tests])
    former_means = like.new_tensor([test.mean_indicator for test in tests])
    peaks = like.new_tensor([test.indicator for test in tests]) / former_means
    changes = (mean_indicator / former_means).clamp_max(_LARGEST_CHANGE)
    shrink = (_HIGHEST_PEAK / peaks).clamp_max(1)
    peaks = shrink * peaks
    return (weights * shrink * changes) @ errors / (weights @ peaks.minimum(peaks**exponent))


def small_sample_factor(count: int) -> float:
    """Return 1 + 2 / n. Errors have a heavy tail, so the mean of a few is usually too low."""
    return 1 + _SMALL_SAMPLE / count


def left_out_floor(left_out: Tensor, spreads: Tensor) -> Tensor:
    """Return 1.5 l min(1, sqrt(l / (0.02 spread))) for the leave-one-out error l.

    A polynomial may pass several tests by luck while it misfits a jump among its own solves.
    """
    damping = (left_out / (_RESOLVED * spreads)).nan_to_num(0.0).clamp_max(1).sqrt()
    return _LEFT_OUT_FACTOR * damping * left_out


def random_mean(tests: Sequence[HeldOutError], like: Tensor) -> Tensor:
    """Return the mean error at the random points, which no fault of the indicator can hide."""
    errors = [test.errors for test in tests if test.is_random]
    return like.new_tensor(errors).mean(0) if errors else like.new_zeros(like.shape)


def mean_error(
    tests: Sequence[HeldOutError], means: Means, *, window: int, exponent: float, is_tuned: bool
) -> Tensor:
    """Return the estimated mean error (groups,), in the outputs' units."""
    recent = tests[-window:]
    # Near a kink, rare solves carry most of the error, and a short window may hold none.
    longer = tests[-max(len(recent), len(tests) // 3) :]
    indicator = means.indicator
    if is_tuned:
        # Tuning can make a fit sure of itself at once. That counts when a solve has tested it.
        indicator = max(indicator, tests[-1].mean_indicator)
    calibrated = calibrated_error(recent, indicator, exponent, means.sizes)
    calibrated = calibrated.maximum(calibrated_error(longer, indicator, exponent, means.sizes))
    estimate = small_sample_factor(len(tests)) * calibrated
    estimate = estimate.maximum(left_out_floor(means.left_out, means.spreads))
    estimate = estimate.maximum(random_mean(recent, means.sizes))
    return estimate.nan_to_num(float("inf"), float("inf"))
