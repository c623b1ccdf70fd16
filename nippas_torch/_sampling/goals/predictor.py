"""A fit's predictions of single outputs, with deviations that held-out solves have calibrated."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._fits.abilities import entry_errors, entry_prediction
from nippas_torch._processes.kernel import squared_distances
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._statistics.quantity import UNKNOWN, deviations_of

#: Maps reference points (B, k) to coordinates in which close points have similar errors.
Position = Callable[[Tensor], Tensor]

# The errors of so many of the latest solves stand for the solver's error where a goal aims.
_RECENT_SOLVES = 8
# A point's deviation is set by about so many neighbours among so many of the latest held-out
# solves. Fewer would follow the place and the improving fit more closely, and be less sure.
_NEIGHBOURS = 5
_RECENT_TESTS = 16
_SMALL_SAMPLE = 1.5


class Predictor:
    """Predicts these `entries` (m,) of the outputs, or else all of them.

    With a `position`, the held-out solves near a point calibrate its deviation. That suits a goal
    whose few far solves have errors that say nothing of the region that it is about.
    """

    def __init__(
        self, estimator: Estimator, entries: Tensor | None = None, position: Position | None = None
    ) -> None:
        fit = estimator.fit
        training = estimator.fit.training
        if entries is None:
            entries = torch.arange(training.layout.length, device=training.x.device)
        self.name = fit.name
        self._position = position
        #: `values` gives the mean alone, if that is cheaper. `work` is the products of one point.
        self._predict, self.values, self.work = entry_prediction(fit, entries)
        self._is_unknown = math.isinf(estimator.estimate())
        outputs = training.outputs()
        tests = estimator.latest_tests(_RECENT_TESTS)
        if position is None or self._is_unknown or not tests:
            self._position = None
            self._factors = estimator.deviation_factors().to(outputs)[None]
        else:
            self._places = position(training.x[[test.row for test in tests]])
            self._log_indicators = outputs.new_tensor([test.indicator for test in tests]).log()
            ratios = [[min(e / test.indicator, UNKNOWN) for e in test.errors] for test in tests]
            self._factors = outputs.new_tensor(ratios)
        layout = training.layout
        self._factors = layout.by_entry(self._factors)[:, entries]
        profile = entry_errors(fit) if layout.group_count < layout.length else None
        self._shares = layout.error_shares(deviations_of(outputs, None), profile)[entries]
        #: The errors (m,) of the latest held-out solves, by their rows.
        self.held_out = {
            test.row: layout.by_entry(outputs.new_tensor(test.errors))[entries] * self._shares
            for test in (tests if position else ())
        }
        sizes = layout.entry_sizes(outputs)
        declared = outputs.new_tensor([record.error or 0.0 for record in training.records])
        #: The solver's own error (m,), which the deviations leave out.
        self.solver_errors = (declared[:, None] * sizes)[-_RECENT_SOLVES:, entries].mean(0)
        resampling = layout.by_entry(outputs.new_tensor(training.table.resampling_errors()))
        self.solver_errors = self.solver_errors.hypot(resampling[entries])

    def _factors_at(self, x: Tensor) -> Tensor:
        if self._position is None:
            return self._factors
        centre = self._places[-1]
        gaps = squared_distances(self._position(x) - centre, self._places - centre)
        reach = gaps.kthvalue(min(_NEIGHBOURS, gaps.shape[1]), 1, keepdim=True).values
        # A solve next to an earlier one tests little more than the fit's round-off.
        weights = (self._log_indicators / 2 - 2 * gaps / reach).softmax(1)
        unit = self._factors.amax(0).clamp_min(1e-300)
        # A deviation from few errors is often too small.
        doubt = 1 + _SMALL_SAMPLE * weights.square().sum(1, keepdim=True)
        return (weights @ (self._factors / unit).square()).sqrt() * unit * doubt

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation, both (B, m), at reference points (B, k)."""
        values, indicator = self._predict(x)
        if self._is_unknown:
            return values, torch.full_like(values, UNKNOWN)
        if indicator.ndim > 1:
            return values, indicator * self._factors_at(x)
        return values, indicator[:, None] * self._factors_at(x) * self._shares
