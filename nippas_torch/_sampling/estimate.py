"""Keeps a fit's held-out errors and means, from which `held_out` estimates its error."""

import math

import torch
from torch import Tensor

from nippas_torch._base.tensors import on_host
from nippas_torch._fits.abilities import left_out_errors
from nippas_torch._fits.base import Fit
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.held_out import HeldOutError, Means, mean_error

_FEWEST_TESTS = 3
# Forty zeros make it unlikely that the output differs on more than 7% of the probability.
_FEWEST_ZEROS = 40
# An error this many times what the indicator led one to expect has the fit tuned at once.
_SURPRISE = 30.0
# A test at a point with less than this share of the usual density counts less.
_NEGLIGIBLE = 1e-4
# The output's mean size is at most this many times that of the nearest solves.
_SIZE_SLACK = 1.5
# Leaving out is cubic in the solves. With more than these, there are enough held-out ones.
_MOST_LEFT_OUT = 300
# The deviations that steer a threshold are checked against this many of the latest solves.
_RECENT_TESTS = 8
# A test from when the mean indicator was below this share of today's says nothing of today's.
_FORMER_SHARE = 1e-3


def means_of(fit: Fit) -> Means:
    """Return the fit's averages over the pool's first points, without those where solves fail."""
    training = fit.training
    pool = training.pool
    values, indicator = fit.monitor()
    if len(pool.failed):
        values = _where_sound(values, pool.is_sound)
        indicator = _where_sound(indicator, pool.is_sound)
    solved = training.sketches
    # An unstable fit must not shrink its relative error by growing.
    seen = training.sizes(solved)
    rough = _SIZE_SLACK * pool.cell_probabilities() @ seen
    sizes = training.sizes(values).mean(0).minimum(seen.amax(0))
    sizes = torch.where(rough > 0, sizes.minimum(rough), sizes)
    widest = training.sizes(solved - solved.mean(0)).amax(0).clamp_min(1e-300)
    share = (training.sizes(values - values.mean(0)) / widest).square().mean(0).sqrt()
    sizes, spreads, left_out, mean, largest = on_host(
        sizes, widest * share.clamp_max(1), _left_out(fit), indicator.mean(), solved.abs().max()
    )
    return Means(sizes, spreads, left_out, max(float(mean), 1e-300), is_zero=not largest)


def _where_sound(rows: Tensor, is_sound: Tensor) -> Tensor:
    is_sound = is_sound[: len(rows)]
    return rows[is_sound | ~is_sound.any()]


def _left_out(fit: Fit) -> Tensor:
    """Return the leave-one-out error (groups,). Each solve counts as its cell's probability."""
    training = fit.training
    errors = left_out_errors(fit) if len(training) <= _MOST_LEFT_OUT else None
    if errors is None:
        return torch.zeros_like(training.sizes(training.sketches[0]))
    return training.pool.cell_probabilities() @ training.sizes(errors.nan_to_num(0.0, 0.0, 0.0))


class Estimator:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.tests: list[HeldOutError] = []
        self._means: tuple[int, Means] | None = None

    @property
    def _window(self) -> int:
        return self.fit.traits.window(len(self.fit.training))

    def means(self) -> Means:
        training = self.fit.training
        solves = len(training) + len(training.pool.failed)
        if self._means is None or self._means[0] != solves:
            self._means = (solves, means_of(self.fit))
        return self._means[1]

    def test(self, x: Tensor, sketch: Tensor, is_random: bool) -> HeldOutError:
        """Test the fit on a solve that it has not taken in yet."""
        training = self.fit.training
        values, indicator = self.fit.predict(x[None])
        weight = (training.pool.density_at(x[None]) / _NEGLIGIBLE).clamp(1e-12, 1) ** 0.5
        errors, indicator, weight = on_host(training.sizes(values[0] - sketch), indicator, weight)
        return HeldOutError(
            errors=errors.tolist(),
            indicator=max(float(indicator), 1e-300),
            mean_indicator=self.means().indicator,
            is_random=is_random,
            weight=float(weight),
            row=len(training),
        )

    def _is_unknown(self) -> bool:
        if self.fit.traits.is_exact:
            return False
        # If an output that was always zero is anywhere not, the relative error is 100%.
        return len(self.tests) < _FEWEST_TESTS or (
            len(self.fit.training) < _FEWEST_ZEROS and self.means().is_zero
        )

    def errors(self) -> Tensor:
        """Return the estimated mean error (groups,), in the outputs' units."""
        traits = self.fit.traits
        means = self.means()
        if traits.is_exact:
            return torch.zeros_like(means.sizes)
        if self._is_unknown():
            return torch.full_like(means.sizes, math.inf)
        return mean_error(
            self.tests,
            means,
            window=self._window,
            exponent=traits.indicator_exponent,
            is_tuned=traits.is_tuned,
        )

    def budget(self) -> ErrorBudget:
        """Return the fit's own parts of the error budget."""
        sizes = self.means().sizes
        return ErrorBudget(sizes, {ErrorSource.FIT: self.errors()} | self.fit.error_parts(sizes))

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
        sizes = self.means().sizes
        spread = self.means().spreads
        # A constant output has no spread to be judged by.
        spread = torch.where(spread > 1e-14 * sizes, spread, sizes)
        errors = self.budget().errors
        ratio = torch.where(errors == 0, 0.0, errors / spread).max() / self.estimate()
        return float(ratio) if 0 < ratio < math.inf else 1.0

    def is_surprised_by(self, test: HeldOutError) -> bool:
        """Tell whether an error is far beyond what the fit's recent record leads one to expect."""
        recent = [max(one.errors) / one.indicator for one in self.tests[-self._window :]]
        return (
            len(recent) >= _FEWEST_TESTS
            and max(test.errors) / test.indicator > _SURPRISE * max(recent) > 0
        )
