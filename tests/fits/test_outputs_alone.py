"""Transforms, the local fit, jumps, gradients and thresholds."""

import math
import re

import pytest
import torch
from scipy import stats
from support import SQUARE, run, tensor, true_error, wave

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._base.metric import Metric
from nippas_torch._base.tensors import CPU, normal, seeded_generator
from nippas_torch._processes.process import first_parameters, loss_and_gradient

NORMALS = nt.Independent({"a": stats.norm(), "b": stats.norm()})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_product_of_powers_is_exact_and_its_statistics_are_in_its_own_units(sign):
    space = nt.Independent({"a": stats.lognorm(0.8), "b": stats.lognorm(0.5)})
    result = run(lambda z: sign * z[0] ** 1.5 / z[1], space, 22)
    assert "logarithm" in result.summary()
    exact = stats.lognorm(math.hypot(1.2, 0.5))
    assert result.surrogate.mean()[0] == pytest.approx(sign * exact.mean(), rel=1e-6)
    assert result.surrogate.std()[0] == pytest.approx(exact.std(), rel=1e-4)


@pytest.mark.slow
def test_solves_after_an_exact_fit_do_not_spoil_it():
    # Each new row then lies in the span of the others, to round-off.
    result = run(lambda z: (z - 0.3).square().sum(), nt.Box(SQUARE), 110, fit="learned")
    assert max(step.held_out_error for step in result.history[30:]) < 1e-10


def test_an_output_that_is_never_negative_stays_so():
    surrogate = run(lambda z: (z.sum() - 1).clamp_min(0) ** 2, nt.Box(SQUARE), 25).surrogate
    assert surrogate.quantile(1e-3) >= 0


def test_the_matern_gradient_equals_autograd():
    u = normal(seeded_generator(CPU, 0), 20, 3)
    parameters = (tensor(first_parameters(3)) + tensor([0.3, -1, 0, 1, 6])).requires_grad_()
    loss, gradient = loss_and_gradient(parameters, Metric(torch.ones_like(u[0])), u, u[:, :2].sin())
    torch.testing.assert_close(gradient, torch.autograd.grad(loss, parameters)[0])


def test_a_peak_goes_to_the_local_fit():
    def peak(z):
        return 1 / (0.02 + (z - 0.4).square().sum(-1)) - 10 * z[..., 0]

    result = run(peak, nt.Box(SQUARE), 60)
    assert result.fit == "local"
    assert true_error(result, peak, nt.Box(SQUARE)) < min(3e-2, 3 * result.error_estimate)


@pytest.mark.slow
def test_a_jump_is_found_and_spoils_nothing_else(tmp_path):
    def model(z):
        return wave(z) + 1 + (z[..., 1] > 0.3 + z[..., 0] ** 2 / 2)

    space = nt.Box(SQUARE)
    run(model, space, 45, directory=tmp_path)
    result, z = run(model, space, 70, directory=tmp_path), space.sample(4000)
    share = re.search(r"jumps along a boundary that cuts off (\d+)%", result.summary())
    assert int(share[1]) == pytest.approx(100 * (0.3 + 1 / 6), abs=3)
    errors = (nt.load(tmp_path)(z)[:, 0] - model(z)).abs()
    assert errors.median() < 1e-3
    assert errors.mean() < 1e-2


@pytest.mark.slow
def test_a_kink_is_not_called_noise():
    result = run(lambda z: 3 - z.abs().max(), NORMALS, 60, tol=1e-4, seed=1)
    assert result.stop_reason == "budget"
    assert "noise" not in result.summary()


def test_the_dam_break_stays_tame_at_unlikely_corners():
    model = models.DamBreakFiniteVolume(60)
    surrogate = run(model, model.space(), 30, fit="learned").surrogate
    with pytest.warns(nt.AccuracyWarning, match="exceeds the output's spread"):
        depths = surrogate([(12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)])
    assert 0.6 < depths.min() < depths.max() < 1.5


def smooth(z):
    return torch.sin(z @ tensor([1.0, -0.7, 0.5, 0.4]))


def adjoint(z):
    weights = tensor([1.0, -0.7, 0.5, 0.4]).numpy()
    return nt.Solution(
        math.sin(z.numpy() @ weights), gradient=math.cos(z.numpy() @ weights) * weights
    )


FOUR = nt.Independent({"a": (0, 1), "b": (0, 2), "c": stats.lognorm(0.2), "d": (0, 1)})


@pytest.mark.parametrize("model", [smooth, adjoint])
def test_gradients_save_solves(model, tmp_path):
    plain = run(model, FOUR, 16, fit="learned")
    assert "gradients=True" in plain.summary()
    for solves in (9, 16):
        result = run(model, FOUR, solves, fit="learned", gradients=True, directory=tmp_path)
    assert true_error(result, smooth, FOUR) < min(
        true_error(plain, smooth, FOUR) / 10, 3 * result.error_estimate
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda z: nt.Solution(smooth(z), gradient=adjoint(z).gradient[::-1]),
            "gradients are wrong",
        ),
        (lambda z: smooth(z) + z[0].detach(), "gradients are wrong"),
        (lambda z: adjoint(z).values, "autograd cannot follow"),
    ],
)
def test_wrong_gradients_are_refused_and_the_solves_kept(model, message):
    study = nt.Study(model, FOUR, gradients=True)
    with pytest.raises(nt.ModelError, match=message):
        study.run(10, progress=False)
    assert 1 <= len(study.points) <= 3


def test_a_threshold_has_an_error_though_few_points_lie_in_its_band_of_doubt():
    result = nt.Study(lambda z: (z[0] / 3).exp() + z[1].sin() / 9, NORMALS).run(
        24, tol=1e-12, progress=False, threshold=1.6
    )
    (note,) = (one for one in result.notes if "placed for the threshold" in one)
    assert 0 < float(note.split("about ")[1].split(";")[0]) < 0.01
    assert result.stop_reason == "budget"


@pytest.mark.slow
def test_a_threshold_draws_the_solves_to_both_failure_regions():
    study = nt.Study(lambda z: z[0].abs() + z[1].tanh() / 10, NORMALS)
    result = study.run(60, tol=0.02, progress=False, threshold=3.5)
    exact = 2 * stats.norm.expect(lambda b: stats.norm.sf(3.5 - math.tanh(b) / 10))
    risk = result.surrogate.exceedance(3.5)
    assert result.stop_reason == "tolerance"
    assert risk.probability[0] == pytest.approx(exact, rel=0.06)
    assert risk.lower[0] < exact < risk.upper[0]
    assert (study.ask(2, threshold=3.5)[:, 0].abs() - 3.5).abs().max() < 0.3
