"""The residual and its measures, against the paper's theory."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems.steady import Reaction, ReactionWithOperators
from support import run, true_error

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._equation.measures import MEASURES
from nippas_torch._equation.rowspace import RowSpace

VARYING = {
    "constant": None,
    "affine": lambda x, z: 1 + z[:, 1:] * x,
    "moving bump": lambda x, z: 1 + torch.exp(-4 * (x - z[:, 1:]) ** 2),
}


def graded(model, solves):
    study = nt.Study(model, model.space(), fit="graded")
    surrogate = study.run(solves, progress=False).surrogate
    sampler = study._replay.sampler

    def measure(name, z):
        x = sampler.pool.domain.chart(z)
        return MEASURES[name].size(
            sampler.training.residuals, x, z, sampler.selected().fit.lagrange(x)
        )

    return study, surrogate, measure


@pytest.mark.parametrize("varying", VARYING)
def test_theorem_one_and_its_corollary(varying):
    model = ReactionWithOperators(varying=VARYING[varying])
    _, surrogate, measure = graded(model, 7)
    z = model.space().sample(12)
    errors = (surrogate(z) - torch.stack([model.qoi(model(p).values) for p in z])).norm(dim=1)
    torch.testing.assert_close(measure("exact", z), errors, rtol=1e-6, atol=1e-10)
    columns = model.operators(torch.eye(30).double())
    matrices = torch.einsum(
        "bli,jli->bij", model.coefficients(z).reshape(12, 2, -1).expand(-1, -1, 30), columns
    )
    assert (errors <= measure("empirical", z) / torch.linalg.svdvals(matrices)[:, -1]).all()


def test_theorem_one_holds_for_the_steady_field():
    model = models.SteadyAdvectionDiffusion(2)
    _, surrogate, measure = graded(model, 9)
    z = model.space().sample(5)
    errors = (surrogate(z) - torch.stack([model(p).values for p in z])).norm(dim=1)
    torch.testing.assert_close(measure("exact", z), errors, rtol=1e-7, atol=0)


@pytest.mark.parametrize("varying", VARYING)
def test_the_factorised_residual_equals_the_definition(varying):
    model = Reaction(varying=VARYING[varying])
    study, _, measure = graded(model, 6)

    def quadratics(z):
        return torch.stack([z[:, 0] ** i * z[:, 1] ** j for i in range(3) for j in range(3 - i)], 1)

    z = model.space().sample(9)
    weights = quadratics(z) @ quadratics(study.points).inverse()
    terms = torch.tensordot(weights, torch.stack([model(p).terms for p in study.points]), 1)
    residual = (model.coefficients(z).reshape(9, 2, -1) * terms).sum(1) - model.source(z)
    torch.testing.assert_close(measure("residual", z), model.qoi(residual).norm(dim=1))
    torch.testing.assert_close(measure("empirical", z), residual.norm(dim=1))


@pytest.mark.parametrize("name", ["residual", "exact", "empirical"])
def test_the_residual_vanishes_at_the_samples(name):
    study, _, measure = graded(ReactionWithOperators(), 10)
    assert measure(name, study.points).max() < 1e-8 * measure(name, study.space.sample(20)).max()


def test_an_inexact_solvers_own_residual_is_subtracted():
    class Inexact(Reaction):
        def forward(self, z):
            v = super().forward(z).values * (1 + 1e-3 * torch.sin(1e3 * z[0]))
            return nt.Solution(v, self.terms(v), error=1e-3)

    study, _, measure = graded(Inexact(), 8)
    assert measure("empirical", study.points).max() < 1e-11


@pytest.mark.parametrize("measure", ["residual", "weighted", "exact", "empirical"])
def test_every_measure_converges(measure):
    model = models.SteadyAdvectionDiffusion(points=99, output="midpoint")
    assert (
        true_error(
            run(model, model.space(), 36, measure=measure, fit="graded"), model, model.space(), 40
        )
        < 1e-4
    )


def test_the_empirical_measure_applies_nonlinear_operators():
    model = ReactionWithOperators(lambda v: v**3)
    study, _, measure = graded(model, 3)
    z = model.space().sample(4)
    weights = (
        torch.nn.functional.pad(z, (1, 0), value=1)
        @ torch.nn.functional.pad(study.points, (1, 0), value=1).inverse()
    )
    v = weights @ torch.stack([model(p).values for p in study.points])
    residual = (model.coefficients(z)[..., None] * model.operators(v)).sum(1) - model.source(z)
    torch.testing.assert_close(measure("empirical", z), residual.norm(dim=1))


@given(st.integers(1, 20), st.integers(0, 1000))
def test_coordinates_keep_tiny_norms(size, seed):
    random = np.random.default_rng(seed)
    vectors = torch.from_numpy(random.normal(size=(12, size)))
    vectors[6:] = vectors[:6] + 1e-11 * vectors[6:]
    space = RowSpace(1e-15)
    parts = [space.add(part) for part in vectors.split(3)]
    coordinates = torch.cat(
        [torch.nn.functional.pad(p, (0, space.rank - p.shape[1])) for p in parts]
    )
    gaps = [(rows[6:] - rows[:6]).norm(dim=1) for rows in (coordinates, vectors)]
    torch.testing.assert_close(*gaps, rtol=1e-3, atol=2e-14)
