"""The error estimate: each solve tests the fit that was made without it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import on_host
from nippas_torch._fits.base import Fit
from nippas_torch._sampling.budget import ErrorBudget, Source

_FEWEST_TESTS = 3
# So many zeros make it unlikely that the output differs on more than 7% of the probability.
_FEWEST_ZEROS = 40
_SURPRISE = 30.0
# A solve in a far tail counts as one where the indicator is only this many times its mean.
# Otherwise it alone would set the estimate.
_HIGHEST_PEAK = 30.0
_NEGLIGIBLE = 1e-4
# The output's mean size is at most this many times that of the nearest solves.
_SIZE_SLACK = 1.5
# With this many tests, the estimate is doubled. That also keeps a fit that has just resumed from
# being selected by luck. A larger number makes early estimates safer, and costs solves.
_SMALL_SAMPLE = 2.0
# The fit was tuned on the solves that are left out, so their errors are too small, by about this
# factor. A larger one makes the estimate safer, and costs smooth outputs more solves.
_LEFT_OUT_FACTOR = 1.5
# Below this share of the spread, each solve gains so much that leaving one out overstates it.
_RESOLVED = 0.02
# Leaving out is cubic in the solves. With more than these, there are enough held-out ones.
_MOST_LEFT_OUT = 300
# The deviations that steer a threshold are checked against this many of the latest solves.
_RECENT_TESTS = 8
_FORMER_SHARE = 1e-3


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


class Estimator:
    """Turns held-out errors into the mean relative error under the density.

    Greedy points are where the fit is worst, so their errors overstate the mean. They calibrate
    the fit's indicator instead, whose mean is known.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.tests: list[HeldOutError] = []
        self._means: tuple[int, Means] | None = None

    def means(self) -> Means:
        training = self.fit.training
        key = len(training) + len(training.pool.failed)
        if self._means is None or self._means[0] != key:
            values, indicator = self.fit.monitor()
            if len(training.pool.failed):
                sound, kept = (training.pool.is_sound[: len(part)] for part in (indicator, values))
                values, indicator = values[kept | ~kept.any()], indicator[sound | ~sound.any()]
            solved = training.sketches
            # An unstable fit must not shrink its relative error by growing.
            seen = training.sizes(solved)
            rough = _SIZE_SLACK * training.pool.cell_probabilities() @ seen
            sizes = training.sizes(values).mean(0).minimum(seen.amax(0))
            sizes = torch.where(rough > 0, sizes.minimum(rough), sizes)
            widest = training.sizes(solved - solved.mean(0)).amax(0).clamp_min(1e-300)
            spread = (training.sizes(values - values.mean(0)) / widest).square().mean(0).sqrt()
            sizes, spread, left_out, mean, largest = on_host(
                sizes,
                widest * spread.clamp_max(1),
                self._left_out(),
                indicator.mean(),
                solved.abs().max(),
            )
            found = Means(sizes, spread, left_out, max(float(mean), 1e-300), not largest)
            self._means = (key, found)
        return self._means[1]

    def _left_out(self) -> Tensor:
        """Return the leave-one-out error (groups,). Each solve counts as its cell's probability."""
        training = self.fit.training
        is_affordable = len(training) <= _MOST_LEFT_OUT
        errors = self.fit.left_out_errors(training.sketches) if is_affordable else None
        if errors is None:
            return torch.zeros_like(training.sizes(training.sketches[0]))
        return training.pool.cell_probabilities() @ training.sizes(errors.nan_to_num(0.0, 0.0, 0.0))

    def test(self, x: Tensor, output: Tensor, is_random: bool) -> HeldOutError:
        """Test the fit on a solve that it has not taken in yet."""
        training = self.fit.training
        values, indicator = self.fit.predict(x[None])
        errors, indicator, weight = on_host(
            training.sizes(values[0] - training.sketch(output)),
            indicator,
            (training.pool.density_at(x[None]) / _NEGLIGIBLE).clamp(1e-12, 1) ** 0.5,
        )
        mean = self.means().indicator
        return HeldOutError(
            errors.tolist(),
            max(float(indicator), 1e-300),
            mean,
            is_random,
            float(weight),
            len(training),
        )

    def _calibrated(self, tests: list[HeldOutError]) -> Tensor:
        sizes, mean_indicator = self.means().sizes, self.means().indicator
        errors = sizes.new_tensor([test.errors for test in tests])
        means = sizes.new_tensor([test.mean_indicator for test in tests])
        peaks = sizes.new_tensor([test.indicator for test in tests]) / means
        if self.fit.is_tuned:
            # Tuning can make a fit sure of itself at once. That counts when a solve has tested it.
            mean_indicator = max(mean_indicator, tests[-1].mean_indicator)
        # A fit of a constant has no indicator yet, so growth from there says nothing.
        changes = (mean_indicator / means).clamp_max(10)
        shrink = (_HIGHEST_PEAK / peaks).clamp_max(1)
        peaks, weights = shrink * peaks, sizes.new_tensor([test.weight for test in tests])
        return (
            (weights * shrink * changes)
            @ errors
            / (weights @ peaks.minimum(peaks**self.fit.indicator_exponent))
        )

    def _is_unknown(self) -> bool:
        if self.fit.is_exact:
            return False
        # If an output that was always zero is anywhere not, the relative error is 100%.
        return len(self.tests) < _FEWEST_TESTS or (
            len(self.fit.training) < _FEWEST_ZEROS and self.means().is_zero
        )

    def errors(self) -> Tensor:
        """Return the estimated mean error (groups,), in the outputs' units."""
        tests, sizes = self.tests[-self.fit.window() :], self.means().sizes
        if self._is_unknown() or self.fit.is_exact:
            return torch.full_like(sizes, 0.0 if self.fit.is_exact else math.inf)
        # Near a kink, rare solves carry most of the error, and a short window may hold none.
        longer = self.tests[-max(len(tests), len(self.tests) // 3) :]
        estimate = self._calibrated(tests).maximum(self._calibrated(longer))
        # Errors have a heavy tail, so the mean of a few is usually too low.
        estimate = estimate * (1 + _SMALL_SAMPLE / len(self.tests))
        # A polynomial may pass several tests by luck while it misfits a jump among its own solves.
        left_out = self.means().left_out
        damping = (
            (left_out / (_RESOLVED * self.means().spreads)).nan_to_num(0.0).clamp_max(1).sqrt()
        )
        estimate = estimate.maximum(_LEFT_OUT_FACTOR * damping * left_out)
        # Random points measure the mean error directly, whatever the indicator's faults.
        direct = [test.errors for test in tests if test.is_random]
        if direct:
            estimate = estimate.maximum(estimate.new_tensor(direct).mean(0))
        return estimate.nan_to_num(math.inf, math.inf)

    def budget(self) -> ErrorBudget:
        """Return the fit's own parts of the error budget."""
        parts = {Source.FIT: self.errors()}
        # Held-out solves seldom fall into the band where a jump is misplaced, so they cannot
        # calibrate this part. The classifier's own doubt stands in.
        if (boundary := self.fit.boundary_errors()) is not None:
            parts[Source.BOUNDARY] = boundary
        if share := self.fit.interpolation_error():
            parts[Source.INTERPOLATION] = share * self.means().sizes
        # Held-out solves see some of this too. They are few, and seldom lie where it is largest.
        if (inherited := self.fit.inherited_errors(self.means().sizes)) is not None:
            parts[Source.COARSE] = inherited
        return ErrorBudget(self.means().sizes, parts)

    def estimate(self) -> float:
        """Return the fit's own mean error of the worst output, relative to its size."""
        return math.inf if self._is_unknown() else self.budget().total

    def latest_tests(self, count: int) -> list[HeldOutError]:
        """Return those of the latest tests whose indicator still says something of today's."""
        # A fit of a constant has next to no indicator.
        least = _FORMER_SHARE * self.means().indicator
        return [test for test in self.tests[-count:] if test.mean_indicator > least]

    def deviation_factors(self) -> Tensor:
        """Return the factors (groups,) that turn the fit's indicator into a standard deviation."""
        # For a normal error, the deviation is 1.25 times the mean size.
        factors = 1.25 * self.budget().errors / self.means().indicator
        tests = self.tests[-_RECENT_TESTS:]
        # Near a threshold, the indicator may be more hopeful than it is on average.
        ratios = factors.new_tensor([[e / test.indicator for e in test.errors] for test in tests])
        return factors.maximum(ratios.square().mean(0).sqrt()) if tests else factors

    def size_over_spread(self) -> float:
        """Return the factor that makes `estimate` relative to the outputs' spread."""
        sizes, spread = self.means().sizes, self.means().spreads
        # A constant output has no spread to be judged by.
        spread = torch.where(spread > 1e-14 * sizes, spread, sizes)
        errors = self.budget().errors
        ratio = torch.where(errors == 0, 0.0, errors / spread).max() / self.estimate()
        return float(ratio) if 0 < ratio < math.inf else 1.0

    def is_surprised_by(self, test: HeldOutError) -> bool:
        """Tell whether an error is far beyond what the fit's recent record leads one to expect."""
        recent = [max(one.errors) / one.indicator for one in self.tests[-self.fit.window() :]]
        return (
            len(recent) >= _FEWEST_TESTS
            and max(test.errors) / test.indicator > _SURPRISE * max(recent) > 0
        )
