"""What each fit reaches, and whether it is honest about it."""

import math

import pytest
import torch
from scipy import stats
from support import SQUARE, Reaction, ReactionWithOperators, run, true_error, wave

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


def test_the_guard_keeps_the_papers_rule_convergent_on_a_triangle():
    model = models.UnsteadyAdvectionDiffusion(points=16)
    space = model.space().where(lambda z: z[:, 1] <= 3**0.5 * (math.pi - (z[:, 0] - math.pi).abs()))
    study = nt.Study(model, space, fit="graded")
    assert true_error(study.run(140, progress=False), model, space) < 1e-8
    assert space.contains(study.points).all()


def test_graded_interpolation_stays_at_round_off():
    space = nt.Box({"a": (0, 1)})
    assert true_error(run(torch.exp, space, 90, fit="graded"), torch.exp, space) < 1e-14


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


def test_the_dam_break_uses_the_other_equations_rows():
    model = models.DamBreakFiniteVolume(60)
    result = run(model, model.space(), 25, measure="weighted")
    assert "blind" in result.notes[0]
    assert "other equations' rows" in result.notes[0]
    assert result.surrogate.mean()[0] == pytest.approx(0.889, abs=0.01)


REDUCIBLE = {
    "symmetric": Reaction(),
    "varying": Reaction(varying=lambda x, z: torch.exp(2 * z[:, 1:] * x)),
    "non-symmetric": models.SteadyAdvectionDiffusion(2, points=99),
    "cubic": ReactionWithOperators(lambda v: v**3),
    "exponential": ReactionWithOperators(torch.expm1),
}


@pytest.mark.parametrize("name", REDUCIBLE)
def test_reduced_models_need_few_solves_and_no_solver(name, tmp_path):
    model = REDUCIBLE[name]
    result = run(model, model.space(), 19, directory=tmp_path)
    assert result.fit == "reduced"
    assert true_error(result, model, model.space(), 25) < 1e-8
    z = model.space().sample(3).requires_grad_()
    assert torch.equal(nt.load(tmp_path)(z), result.surrogate(z))
    assert torch.autograd.gradcheck(lambda z: result.surrogate(z)[:, :1], z)


def test_a_reduced_model_works_without_a_separated_form():
    class Needle(Reaction):
        def __init__(self):
            super().__init__()
            self.x = torch.linspace(0, 1, 200).double()

        def forward(self, z):
            v = self.source(z[None])[0] / self.coefficients(z[None])[0, 0]
            return nt.Solution(v, v[None])

        def coefficients(self, z):
            return (1 + 0.01 * z[:, :1] * (self.x - z[:, 1:]).abs())[:, None]

    model = Needle()
    study = nt.Study(model, model.space(), fit="reduced")
    result = study.run(10, progress=False)
    assert study._replay.sampler.evidence.residuals.separated() is None
    assert true_error(result, model, model.space()) < min(3 * result.error_estimate, 1e-3)


def test_a_reduced_model_works_on_a_weighted_region():
    model = Reaction()
    space = nt.Independent({"a": stats.lognorm(0.5), "b": stats.beta(2, 5)}).where(
        lambda z: z[:, 0] > z[:, 1]
    )
    assert true_error(run(model, space, 12, fit="reduced"), model, space, 40) < 1e-8


@pytest.mark.parametrize("kind", [Reaction, ReactionWithOperators])
def test_a_wrong_claim_of_linearity_is_found(kind):
    model = kind(lambda v: v**3, linear=True)
    with pytest.raises(nt.ModelError, match="declares linear = True"):
        run(model, model.space(), 25, fit="reduced")
    result = run(model, model.space(), 25)
    assert result.fit == "learned"
    assert "declares linear = True" in result.summary()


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


def test_the_learned_fit_finds_the_inputs_that_matter():
    space = nt.Box({f"z{i}": (0, 1) for i in range(8)})
    assert true_error(run(wave, space, 70), wave, space) < 1e-4


def test_the_learned_fit_finds_a_product_of_inputs_that_do_not_matter_alone():
    def model(z):
        return torch.exp(z[0] / 4 + (z[1:] ** 2).sum() / 300) + 1e-3 * z[3:6].prod()

    space = nt.Box({f"z{i}": (-1, 1) for i in range(7)})
    # Missing the product would leave 1.2e-4.
    assert true_error(run(model, space, 90), model, space) < 3e-5


def test_a_reduced_model_that_affords_few_candidates_does_not_solve_its_own_test_points(
    monkeypatch,
):
    class Field(models.KarhunenLoeveDiffusion):
        def qoi(self, v):
            return v

    monkeypatch.setattr("nippas_torch._fits.reduced._SCREENING_WORK", 0)
    monkeypatch.setattr("nippas_torch._fits.reduced._SMALL_BASIS", 1)
    model = Field(cells=16)
    result = run(model, model.space(), 110, fit="reduced")
    assert 1 / 3 < true_error(result, model, model.space(), 50) / result.error_estimate < 3


def test_a_reduced_model_stays_at_round_off_while_the_other_fit_rests():
    model = models.KarhunenLoeveDiffusion(3, cells=12)
    study = nt.Study(model, model.space())
    assert true_error(study.run(70, progress=False), model, model.space(), 50) < 1e-13
    assert list(study._replay.sampler.resting) == ["learned"]
    assert len(study.points.unique(dim=0)) == 70


def test_noise_is_smoothed_and_named():
    source = torch.Generator().manual_seed(0)

    def clean(z):
        return 1 + wave(z)

    def noisy(z):
        return clean(z) * (1 + 1e-3 * torch.randn((), generator=source))

    space = nt.Box(SQUARE)
    result = run(noisy, space, 300, tol=1e-8)
    assert result.stop_reason == "noise_floor"
    assert "noise floor" in result.stop_reason.message
    assert true_error(result, clean, space) < 1e-3 < 3 * result.error_estimate


@pytest.mark.parametrize(
    "rough",
    [lambda z: (z[0] - 0.4).abs() + z[1], lambda z: 1.0 + (z.sum() > 0.8)],
    ids=["kink", "jump"],
)
def test_kinks_and_jumps_neither_blow_up_nor_converge(rough):
    space = nt.Box(SQUARE)
    result = run(rough, space, 90, tol=1e-5)
    assert result.stop_reason == "budget"
    assert true_error(result, rough, space) < min(0.1, 3 * result.error_estimate)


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
