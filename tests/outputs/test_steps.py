"""A curve's own steps, and interpolation between them."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems.curves import SPACE, STEPS, drained, error
from support import run, tensor

import nippas_torch as nt
from nippas_torch._curves.warp import moved
from nippas_torch._outputs.curves.interpolation import cubic, interpolation_errors


def told(*curves):
    study = nt.Study(None, SPACE)
    study.tell(SPACE.sample(len(curves)), list(curves))
    return study


@given(st.integers(0, 999))
def test_a_rising_curve_keeps_rising_between_its_steps(seed):
    random = np.random.default_rng(seed)
    x, y = (tensor(random.exponential(size=12) ** 3).cumsum(0) for _ in range(2))
    at = torch.cat([x, torch.linspace(-1, x[-1] + 1, 999)]).sort().values
    assert cubic(x, y, at).diff().min() >= -1e-12 * y[-1]
    torch.testing.assert_close(cubic(x, y, x), y)


@pytest.mark.parametrize("count", [20, 40, 80])
def test_the_error_between_steps_falls_fast_and_is_estimated(count):
    x, at = tensor(np.linspace(0, 1, count) ** 1.3), tensor(np.linspace(0, 1, 999))
    miss = (cubic(x, (3 * x).exp(), at) - (3 * at).exp()).norm()
    assert miss < 3e3 / count**3
    assert 0.5 < interpolation_errors(x, (3 * x).exp()[None], at).norm() / miss < 8


@given(st.integers(0, 999), st.integers(1, 4), st.booleans())
def test_a_warp_takes_knots_to_knots_and_can_be_undone(seed, count, stretches):
    old, new = tensor(np.random.default_rng(seed).uniform(0.1, 1, (2, 1, count))).cumsum(2)
    at = tensor(np.linspace(-2, 6, 30))
    torch.testing.assert_close(moved(old[0], old, new, stretches), new)
    torch.testing.assert_close(moved(moved(at, old, new, stretches), new, old, stretches)[0], at)


def test_steps_may_be_unsorted_repeated_padded_or_an_index():
    axis, x, y = [0.5, 1.5, 1.99, 2.01, 9], [0, 1, 2, 2, 3], [0, 1, 2, 5, 5]
    study = told(
        nt.Curve(x, y, axis),
        nt.Curve(x[::-1], y[::-1], axis),
        nt.Curve([1, 0, 1, 2, 2, 3], [1, 0, 1, 2, 5, 5], axis),
        nt.Curve([*x, 4], [*y, math.nan], axis),
        nt.Curve(pd.Series(y, x), axis=axis),
    )
    torch.testing.assert_close(study.outputs, tensor([[0.5, 1.5, 1.99, 5, 5]] * 5))


def test_a_curve_with_a_gap_or_without_values_is_a_failure():
    study = told(nt.Curve([0, 1, 2], [1, math.nan, 1]), nt.Curve([], []), nt.Curve([3], [7]))
    assert ["gap" in one.cause for one in study.failures] == [True, False]
    assert study.outputs.unique().tolist() == [7]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], [1]), "2 steps, but 1 values"),
        (([0, 1], [1j, 1]), "modulus and the phase"),
        (([0, 1], np.ones((2, 2))), "a Curve for each row"),
        (([0, 1],), "steps and its values"),
        (([0, 1], [0, 1], [1, 0]), "increase"),
        ((pd.Series([1, 2], pd.date_range("2020", periods=2)),), "dates"),
    ],
)
def test_a_curve_that_makes_no_sense_is_refused(arguments, words):
    with pytest.raises(nt.InputError, match=words):
        nt.Curve(*arguments)


def test_the_axis_resolves_a_front_over_decades_in_any_order_of_the_solves():
    def front(x, at):
        return np.tanh(200 * np.log(x / at))

    curves = []
    for at in np.geomspace(10, 30, 5):
        x = np.r_[np.geomspace(1e-2, 1e4, 300), at * np.exp(np.linspace(-0.04, 0.04, 150))]
        curves.append(nt.Curve(x, front(x, at)))
    study, other = told(*curves), nt.Study(None, SPACE)
    other.tell(study.points.flip(0), curves[::-1])
    torch.testing.assert_close(other.outputs.flip(0), study.outputs)
    axis, at = study.result().surrogate.axis, np.geomspace(9.5, 10.5, 999)
    assert error(np.interp(at, axis, study.outputs[0]), front(at, 10)) < 1e-3


@pytest.mark.slow
def test_coarse_steps_are_named_as_the_floor():
    def coarse(z):
        x = np.linspace(0, 1, 12 + int(1e3 * z[0]) % 5)
        return nt.Curve(x, z[1].item() * np.sin(9 * x))

    result = run(coarse, SPACE, 60, tol=1e-6, fit="learned")
    z, axis = SPACE.sample(50), result.surrogate.axis
    assert (
        error(result.surrogate(z), (z[:, 1:] * (9 * axis).sin()).numpy())
        < 2 * result.error_estimate
    )
    assert result.stop_reason == "noise_floor"
    assert any("between a curve's steps" in note for note in result.notes)


def test_an_array_of_changing_length_points_to_curves():
    with pytest.raises(nt.ModelError, match=r"nt\.Curve"):
        run(lambda z: np.ones(int(100 * z[0])), SPACE, 12)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"fit": "graded"}, "cannot take curves"), ({"gradients": True}, "gradients")],
)
def test_what_cannot_take_curves_says_so(options, words):
    with pytest.raises(nt.NippasError, match=words):
        run(lambda z: nt.Curve([0, 1], z), SPACE, 4, **options)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_curve_that_ends_after_all_solves_is_not_cut_off(is_shared):
    z = nt.Box({"place": (0.3, 0.65), "height": (1, 2)}).sample(24).numpy()
    steps = [
        np.r_[STEPS[end > STEPS], end] if is_shared else np.linspace(0, end, 80) for end in z[:, 0]
    ]
    study, late = nt.Study(None, SPACE), np.array([z[:, 0].max() + 0.03, 1.5])
    study.tell(z, [nt.Curve(t, drained(one, t)) for one, t in zip(z, steps, strict=True)])
    s = study.result().surrogate
    found = np.interp(STEPS, s.axis, s(late))
    assert error(found, drained(late, STEPS)) < 5e-3
