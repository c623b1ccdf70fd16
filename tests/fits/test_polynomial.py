"""Polynomial fits: what they reach, and the linear algebra under them."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import run, true_error, wave

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._base.tensors import CPU, normal, seeded_generator, uniform
from nippas_torch._fits.candidates import Pool, Weights
from nippas_torch._fits.polynomial.posterior import CoefficientPosterior
from nippas_torch._fits.polynomial.prior import Decay
from nippas_torch._fits.polynomial.tuning import _Likelihood
from nippas_torch._fits.polynomial.updates import BorderedLU, Greville, append_column
from nippas_torch._polynomials.approximate import total_degree
from nippas_torch._polynomials.indices import Lattice
from nippas_torch._polynomials.laws import ProductLaw


@pytest.mark.slow
def test_the_guard_keeps_the_papers_rule_convergent_on_a_triangle():
    model = models.UnsteadyAdvectionDiffusion(points=16)
    space = model.space().where(lambda z: z[:, 1] <= 3**0.5 * (math.pi - (z[:, 0] - math.pi).abs()))
    study = nt.Study(model, space, fit="graded")
    assert true_error(study.run(140, progress=False), model, space) < 1e-8
    assert space.contains(study.points).all()


def test_graded_interpolation_stays_at_round_off():
    space = nt.Box({"a": (0, 1)})
    assert true_error(run(torch.exp, space, 90, fit="graded"), torch.exp, space) < 1e-14


@pytest.mark.slow
def test_the_learned_fit_finds_the_inputs_that_matter():
    space = nt.Box({f"z{i}": (0, 1) for i in range(8)})
    assert true_error(run(wave, space, 70), wave, space) < 1e-4


@pytest.mark.slow
def test_the_learned_fit_finds_a_product_of_inputs_that_do_not_matter_alone():
    def model(z):
        return torch.exp(z[0] / 4 + (z[1:] ** 2).sum() / 300) + 1e-3 * z[3:6].prod()

    space = nt.Box({f"z{i}": (-1, 1) for i in range(7)})
    # Missing the product would leave 1.2e-4.
    assert true_error(run(model, space, 90), model, space) < 3e-5


@given(st.integers(1, 12), st.integers(0, 1000))
def test_updates_equal_the_pseudo_inverse(size, seed):
    matrix = torch.from_numpy(
        np.random.default_rng(seed).normal(size=(size, size))
    ) + 4 * torch.eye(size)
    for kind in (BorderedLU, Greville):
        update = kind.empty(matrix)
        for n in range(size):
            update = update.bordered(matrix[:n, n], matrix[n, : n + 1])
        for inverse in (
            update.solve(torch.eye(size).double()),
            update.solve_rows(torch.eye(size).double()),
        ):
            torch.testing.assert_close(inverse, torch.linalg.pinv(matrix))
    wide, inverse = append_column(matrix, update.inverse, matrix.sum(1).sin())
    torch.testing.assert_close(inverse, torch.linalg.pinv(wide))


@pytest.mark.parametrize("seed", range(4))
def test_the_tuners_gradient_equals_autograd(seed):
    generator = seeded_generator(CPU, seed)
    x, decay = (
        2 * uniform(generator, 15, 3) - 1,
        Decay(torch.tensor([[1, 1, 1]]), Lattice((0, 0, 0))),
    )
    parameters = decay.start + normal(generator, len(decay.start)) * (0.1 + 0.2 * seed)
    parameters[-1] = -4
    indices = decay.select(parameters, 60)
    features, data = ProductLaw.uniform(3).basis(indices)(x), x[:, :2].exp()
    loss, gradient, _ = _Likelihood(decay, indices, features, data).assess(parameters)

    # The same posterior, written plainly with the kernel matrix.
    parameters.requires_grad_()
    weighted = features * decay.log_weights(indices, parameters).exp()
    kernel = weighted @ weighted.T + (2 * parameters[-1]).exp() * torch.eye(15)
    plain = 15 / 2 * (data * torch.linalg.solve(kernel, data)).sum().log() + kernel.logdet() / 2
    plain = plain + 2 * (1 + (parameters - decay.start) ** 2 * decay.precision / 3).log().sum()
    assert loss == pytest.approx(plain.item(), rel=1e-7)
    torch.testing.assert_close(
        gradient, torch.autograd.grad(plain, parameters)[0], rtol=0, atol=1e-5
    )


def test_a_long_table_has_the_posterior_of_all_its_rows():
    domain = nt.Box({"a": (0, 1), "b": (0, 1)})._domain
    pool = Pool(domain, Weights("", domain.law, domain.law), 0)
    basis = total_degree(domain.law, 4, 100)
    x, new = domain.spread_evenly(2102, 1).split([2100, 2])
    weights, noise = 0.7 ** torch.arange(len(basis)).double(), x.new_tensor(0.1)
    posterior = CoefficientPosterior.given(pool, basis, weights, noise, basis(x)).with_point(new[0])
    assert len(posterior.frame) == len(basis) + 1
    x = torch.cat([x, new[:1]])
    data, features = (5 * x).sin().sum(1, keepdim=True), basis(x) * weights
    inverse = torch.linalg.inv(features @ features.T + noise**2 * torch.eye(len(x)))
    exact = (basis(new) * weights) @ features.T @ inverse
    torch.testing.assert_close(posterior.lagrange(new), exact)
    torch.testing.assert_close(basis(new) @ posterior.coefficients(data), exact @ data)
    torch.testing.assert_close(posterior.amplitude(data) ** 2, (data * (inverse @ data)).mean())
    torch.testing.assert_close(posterior.freedom(), noise**2 * inverse.diag().mean())
