"""The error estimate's formulas, on held-out errors whose true mean is known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import tensor

from nippas_torch._sampling import held_out
from nippas_torch._sampling.held_out import HeldOutError, Means

pytestmark = pytest.mark.unit

ONE = tensor([1.0])
PEAKS = st.lists(st.floats(0.01, 1000), min_size=1, max_size=20)


def held(error, indicator=1.0, mean=1.0, is_random=False, weight=1.0):
    return HeldOutError([error], indicator, mean, is_random, weight, row=0)


def estimate(tests, indicator=1.0, left_out=0.0, is_tuned=False):
    means = Means(ONE, ONE, left_out * ONE, indicator, is_zero=False)
    return held_out.mean_error(tests, means, window=6, exponent=0.5, is_tuned=is_tuned).item()


@given(peaks=PEAKS, now=st.floats(1e-6, 1))
def test_an_exact_indicator_gives_the_true_mean_wherever_the_search_went(peaks, now):
    # The error is 3 times the indicator, whose mean has fallen with each solve.
    means = [2.0**-n * 1e6 for n in range(len(peaks))]
    tests = [held(3 * p * mean, p * mean, mean) for p, mean in zip(peaks, means, strict=True)]
    assert held_out.calibrated_error(tests, now, 1.0, ONE).item() == pytest.approx(3 * now)
    assert held_out.calibrated_error(tests, now, 0.5, ONE).item() >= 3 * now * (1 - 1e-12)


def test_a_solve_in_a_far_tail_or_of_no_weight_does_not_set_the_estimate():
    usual = [held(1.0)] * 6
    assert estimate([*usual, held(1e12, indicator=1e12)]) < 5 * estimate(usual)
    assert estimate([*usual, held(1e3, weight=1e-9)]) < 1.01 * estimate(usual)


def test_a_blind_indicator_cannot_hide_the_errors_at_random_points():
    tests = [held(0.2, is_random=True), held(0.4, is_random=True), held(1e-9)]
    assert estimate(tests, indicator=1e-9) == pytest.approx(0.3)


def test_a_tuning_that_no_solve_has_tested_does_not_lower_the_estimate():
    tests = [held(1.0)] * 8
    assert estimate(tests, indicator=1e-3, is_tuned=True) == estimate(tests)
    assert estimate(tests, indicator=1e-3) == pytest.approx(estimate(tests) / 1000)


def test_a_rare_large_error_counts_after_it_has_left_the_short_window():
    tests = [held(0.0)] * 50 + [held(1.0)] + [held(0.0)] * 9
    assert estimate(tests) == pytest.approx((1 + 2 / 60) / 20)


def test_the_leave_one_out_floor_fades_once_the_output_is_resolved():
    assert estimate([held(0.0)], left_out=0.1) == pytest.approx(0.15)
    assert estimate([held(0.0)], left_out=2e-4) == pytest.approx(1.5 * 2e-4 / 10)


def test_an_error_that_is_no_number_gives_no_finite_estimate():
    assert estimate([held(1.0), held(math.nan)]) == math.inf


@pytest.mark.parametrize("count", [3, 6, 30])
def test_the_truth_is_within_three_estimates_of_heavy_tailed_errors(count):
    errors = np.random.default_rng(count).lognormal(-0.5, 1, (300, count))
    estimates = np.array([estimate([held(error) for error in run]) for run in errors])
    assert (3 * estimates > 1).mean() > 0.97
    assert np.median(estimates) < 1.5
