"""Which fit is selected, when a run stops, and whether its estimate is honest."""

import math
import re

import pytest
import torch
from problems.steady import Reaction
from scipy import stats
from support import SQUARE, run, true_error, wave

import nippas_torch as nt
from nippas_torch import models


@pytest.mark.parametrize("fit", ["graded", "graded-greville", "learned"])
def test_a_stop_on_tol_is_true(fit):
    space = nt.Box(SQUARE)
    study = nt.Study(wave, space, fit=fit)
    result = study.run(150, tol=1e-6, progress=False)
    assert result.stop_reason == "tolerance"
    assert true_error(result, wave, space) < 3 * result.error_estimate < 3e-6
    assert len(study.points.unique(dim=0)) == result.solves == len(result.history)


def test_the_residual_criterion_stops_a_run():
    model = models.SteadyAdvectionDiffusion(points=99)
    result = nt.Study(model, model.space(), fit="graded").run(80, residual_tol=1e-2, progress=False)
    assert result.stop_reason == "residual"
    assert true_error(result, model, model.space(), 30) < 1e-4


def test_a_blind_residual_is_reported_and_never_taken_for_convergence():
    class InitialValue(nt.BlackBox):
        def forward(self, z):
            v = wave(z) * torch.ones(3).double()
            return nt.Solution(v, torch.stack([v, -v]))

        def coefficients(self, z):
            return torch.ones(len(z), 2)

    with pytest.warns(nt.EquationWarning, match="residual_tol has no effect"):
        result = nt.Study(InitialValue(), nt.Box(SQUARE)).run(12, residual_tol=1e-3, progress=False)
    assert result.stop_reason == "budget"
    assert "residual is blind" in result.summary()


@pytest.mark.slow
def test_the_dam_break_uses_the_other_equations_rows():
    model = models.DamBreakFiniteVolume(60)
    result = run(model, model.space(), 25, measure="weighted", fit="learned")
    assert re.search("blind.*other equations' rows", result.summary())
    assert result.surrogate.mean()[0] == pytest.approx(0.889, abs=0.01)


@pytest.mark.slow
def test_auto_leaves_a_reduced_model_that_misses_an_input():
    class HiddenInput(Reaction):
        def forward(self, z):
            v = torch.cat([z[:1].sqrt(), wave(z)[None]])
            return nt.Solution(v, (v * torch.tensor([1, 0]))[None])

        def coefficients(self, z):
            return torch.ones_like(z[:, :1])

        def source(self, z):
            return torch.stack([z[:, 0].sqrt(), 0 * z[:, 0]], 1)

        def qoi(self, v):
            return v[..., 1:]

    model = HiddenInput()
    result = run(model, model.space(), 30)
    assert result.fit == "learned"
    assert "chosen by held-out error" in result.summary()
    assert true_error(result, model, model.space()) < 1e-4


def test_noise_is_smoothed_and_named():
    generator = torch.Generator().manual_seed(0)

    def clean(z):
        return 1 + wave(z)

    def noisy(z):
        return clean(z) * (1 + 1e-3 * torch.randn((), generator=generator))

    space = nt.Box(SQUARE)
    result = run(noisy, space, 300, tol=1e-8)
    assert result.stop_reason == "noise_floor"
    assert "mean response" in result.summary()
    assert true_error(result, clean, space) < 1e-3 < 3 * result.error_estimate


@pytest.mark.parametrize(
    "rough",
    [lambda z: (z[0] - 0.4).abs() + z[1], lambda z: 1.0 + (z.sum() > 0.8)],
    ids=["kink", "jump"],
)
@pytest.mark.slow
def test_kinks_and_jumps_neither_blow_up_nor_converge(rough):
    space = nt.Box(SQUARE)
    result = run(rough, space, 60, tol=1e-5)
    assert result.stop_reason == "budget"
    assert "the output is rough" in result.summary()
    assert true_error(result, rough, space) < min(0.01, 3 * result.error_estimate)


def test_the_indicator_follows_the_error(unsteady):
    z = models.UnsteadyAdvectionDiffusion.space().sample(2000)
    errors = (unsteady.surrogate(z)[:, 0] + torch.exp(-z[:, 1]) * z[:, 0].sin()).abs()
    indicator = unsteady.surrogate.error_indicator(z)[:, 0]
    assert stats.spearmanr(errors, indicator).statistic > 0.3
    assert 1 / 3 < indicator.mean() / errors.mean() < 20


def test_named_outputs_each_meet_the_tolerance():
    def model(z):
        return torch.stack([1e9 * z[0], 1e-9 * wave(z)])

    space = nt.Box(SQUARE)
    surrogate = run(model, space, 100, tol=1e-5, output_names=["stress", "gap"]).surrogate
    z = space.sample(100)
    assert surrogate.output_names == ["stress", "gap"]
    assert (1e9 * surrogate(z)[:, 1] - wave(z)).abs().mean() < 3e-5 * wave(z).abs().mean()


def test_an_output_that_is_mostly_zero_is_not_taken_for_zero():
    def bump(z):
        return ((z - 0.3).abs() < 0.12).all() * z.sum()

    early = run(bump, nt.Box(SQUARE), 10, tol=1e-2)
    assert early.stop_reason == "budget"
    assert "all solves gave the same output" in early.summary()
    assert early.error_estimate == math.inf
    names = ["stress", "damage"]
    mixed = run(lambda z: [z.sum(), bump(z)], nt.Box(SQUARE), 10, tol=1e-2, output_names=names)
    assert "all solves gave the same 'damage';" in mixed.summary()
