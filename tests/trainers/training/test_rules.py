"""The trainer's rules, on histories of losses whose future is known."""

import math

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from nippas_torch.trainers._training import rules

pytestmark = pytest.mark.unit


def history_of(losses):
    history = rules.LossHistory()
    for loss in losses:
        history.add(loss)
    return history


def falling(rate, rounds, first=1.0):
    return history_of(first * rate**n for n in range(rounds))


@given(st.lists(st.floats(1e-12, 1e3), min_size=1, max_size=30))
def test_the_history_holds_the_running_minimum(losses):
    history = history_of(losses)
    assert history.bests == [min(losses[: n + 1]) for n in range(len(losses))]
    assert history.latest == losses[-1]


def test_a_round_is_stale_unless_it_gains_a_tenth():
    assert history_of([1, 0.95, 0.94, 2]).stale_rounds == 3
    assert history_of([1, 0.95, 0.5]).stale_rounds == 0


@given(rate=st.floats(0.3, 0.99), needed=st.floats(1, 40))
def test_training_gives_up_if_its_rate_needs_more_rounds_than_the_pace(rate, needed):
    assume(abs(needed - 10) > 1e-3)
    history = falling(rate, 12)
    wanted = history.best * rate**needed
    assert rules.is_too_slow(history, rules.Pace(rounds=10, loss=0), wanted) == (needed > 10)
    assert not rules.is_too_slow(history, rules.Pace(rounds=10, loss=history.best), wanted)
    assert not rules.is_too_slow(falling(rate, 5), rules.Pace(rounds=10, loss=0), wanted)


def test_a_slow_network_widens_unless_it_is_nearly_done():
    slow = falling(0.9, 6)
    assert rules.should_widen(slow, wanted_loss=1e-6)
    assert not rules.should_widen(slow, wanted_loss=slow.best * 0.9**3)
    assert not rules.should_widen(falling(0.5, 6), wanted_loss=1e-6)
    assert not rules.should_widen(falling(0.9, 4), wanted_loss=1e-6)


@given(rate=st.floats(0.3, 1), factor=st.floats(1e-6, 1e6))
def test_the_unit_of_the_loss_does_not_change_the_decision_to_widen(rate, factor):
    history = falling(rate, 8)
    before = rules.should_widen(history, 1e-9)
    history.rescale(factor)
    assert rules.should_widen(history, 1e-9 * factor) == before


@given(width=st.integers(2, 60), widest=st.integers(61, 300))
def test_widths_rise_to_the_widest_without_a_tiny_last_step(width, widest):
    widths = [rules.next_width(width, widest)]
    while widths[-1] < widest:
        widths.append(rules.next_width(widths[-1], widest))
    assert widths[-1] == widest
    assert all(wider > 1.1 * one for one, wider in zip(widths, widths[1:], strict=False))


def test_only_a_network_without_the_solutions_shape_is_trapped():
    assert rules.is_trapped(falling(0.99, 6))
    assert not rules.is_trapped(falling(0.99, 6, first=1e-6))
    assert not rules.is_trapped(falling(0.8, 6))


def test_overfitting_brings_more_points_up_to_a_limit():
    points = rules.FEWEST_POINTS_A_WEIGHT
    assert rules.next_points_a_weight(points, 2.0, 1.0) == points
    for _ in range(9):
        points = rules.next_points_a_weight(points, 3.0, 1.0)
    assert points == rules.MOST_POINTS_A_WEIGHT


@pytest.mark.parametrize(("factor", "rescales"), [(0.4, True), (0.6, False), (2.1, True)])
def test_scales_follow_in_steps_of_two(factor, rescales):
    assert rules.should_rescale([5.0, 1e-8], [5.0, factor * 1e-8]) == rescales


@given(steps=st.integers(16, 5000))
def test_the_learning_rate_rises_to_one_and_ends_near_zero(steps):
    shares = [rules.learning_rate_share(step, steps) for step in range(steps)]
    top = shares.index(1.0)
    assert shares[:top] == sorted(shares[:top])
    assert shares[top:] == sorted(shares[top:], reverse=True)
    assert 0 < shares[-1] < 2 / steps


@given(amplification=st.floats(0.2, 1e3), loss=st.floats(1e-12, 1))
def test_one_estimate_finds_the_loss_that_meets_tol(amplification, loss):
    model = rules.ErrorModel()
    model.measure(amplification * math.sqrt(loss), loss, is_undetermined=False)
    model.measure(1e9, loss, is_undetermined=True)
    assert amplification * math.sqrt(model.wanted_loss(1e-3)) == pytest.approx(1e-3)
    assert model.undetermined_rounds == 1
