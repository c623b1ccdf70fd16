"""Reduced models: what they reach, and what they check."""

import pytest
import torch
from problems.steady import Reaction, ReactionWithOperators
from scipy import stats
from support import run, true_error

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._reduced.systems.least_squares import minimise_residual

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


def test_a_reduced_model_works_without_an_affine_decomposition():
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
    assert study._replay.sampler.training.residuals.affine() is None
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
    with pytest.warns(nt.EquationWarning, match="declares linear = True"):
        result = run(model, model.space(), 25)
    assert true_error(result, model, model.space(), 30) < 3 * result.error_estimate
    assert result.fit == "learned"
    assert "declares linear = True" in result.summary()


@pytest.mark.slow
def test_a_reduced_model_that_affords_few_candidates_does_not_solve_its_own_test_points(
    monkeypatch,
):
    class Field(models.KarhunenLoeveDiffusion):
        def qoi(self, v):
            return v

    monkeypatch.setattr("nippas_torch._fits.reduced.fit._SCREENING_WORK", 0)
    monkeypatch.setattr("nippas_torch._fits.reduced.fit._SMALL_BASIS", 1)
    model = Field(cells=16)
    result = run(model, model.space(), 110, fit="reduced")
    assert 1 / 3 < true_error(result, model, model.space(), 50) / result.error_estimate < 3


@pytest.mark.slow
def test_a_reduced_model_stays_at_round_off_while_the_other_fit_is_paused():
    model = models.KarhunenLoeveDiffusion(3, cells=12)
    study = nt.Study(model, model.space())
    assert true_error(study.run(70, progress=False), model, model.space(), 50) < 1e-13
    assert "learned" in study._replay.sampler.selection.paused
    assert len(study.points.unique(dim=0)) == 70


def test_least_squares_agree_with_lapack_and_have_derivatives():
    generator = torch.Generator().manual_seed(0)
    both = torch.randn(3, 7, 5, generator=generator, dtype=torch.float64)
    matrices, sides = both[..., :4].clone(), both[..., 4].clone()
    expected = torch.linalg.lstsq(matrices, sides[..., None]).solution[..., 0]
    torch.testing.assert_close(minimise_residual(matrices, sides), expected, rtol=1e-11, atol=0)
    inputs = matrices.requires_grad_(), sides.requires_grad_()
    assert torch.autograd.gradcheck(minimise_residual, inputs, check_forward_ad=True)


class Beam(nt.BlackBox):
    """a v'''' + k(x) v = 1, with two foundations. Its terms amplify rough fields by 1e6."""

    linear = True
    bend = torch.eye(42, dtype=torch.float64).diff(n=2, dim=0)[:, 1:-1] * 41**2
    left = (torch.arange(40) < 13).double()
    matrices = torch.stack([bend.T @ bend, left.diag(), (1 - left).diag()])

    def forward(self, z):
        v = torch.linalg.solve(torch.tensordot(z, self.matrices, 1), self.source(z[None])[0])
        return nt.Solution(v, self.matrices @ v)

    def coefficients(self, z):
        return z

    def source(self, z):
        return z.new_ones(len(z), 40)


def test_a_fourth_derivative_is_not_taken_for_nonlinear():
    space = nt.Box({"a": (1, 2), "near": (0, 1e4), "far": (0, 1e4)})
    assert true_error(run(Beam(), space, 16, fit="reduced"), Beam(), space, 20) < 1e-8
