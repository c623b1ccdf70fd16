"""Spaces against scipy's densities and known moments."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import SQUARE, run, tensor

import nippas_torch as nt
from nippas_torch._polynomials.approximate import total_degree

td = torch.distributions
TRIANGLE = [(12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)]
MARGINALS = {
    "lognormal": (stats.lognorm(1.2), stats.lognorm(1.2)),
    "log-uniform": (stats.loguniform(1e-4, 10), stats.loguniform(1e-4, 10)),
    "truncated": (stats.truncnorm(-1, 3), stats.truncnorm(-1, 3)),
    "student": (stats.t(6), stats.t(6)),
    "arcsine": (stats.beta(0.5, 0.5), stats.beta(0.5, 0.5)),
    "triangular": (stats.triang(0.3), stats.triang(0.3)),
    "new normal": (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
    "torch normal": (td.Normal(10.0, 0.1), stats.norm(10, 0.1)),
    "torch beta": (td.Beta(2.0, 5.0), stats.beta(2, 5)),
    "torch gamma": (td.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    "torch weibull": (td.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "torch transformed": (
        td.TransformedDistribution(td.Uniform(0.0, 1.0), td.ExpTransform()),
        stats.loguniform(1, math.e),
    ),
}


@pytest.mark.parametrize("name", MARGINALS)
def test_marginals_keep_their_distribution(name):
    given_as, reference = MARGINALS[name]
    space = nt.Independent({"x": given_as, "g": 9.81})
    z = space.sample(2000)
    assert stats.kstest(z[:, 0], reference.cdf).pvalue > 1e-3
    np.testing.assert_allclose(space.log_prob(z), reference.logpdf(z[:, 0]), atol=1e-6)
    assert space.log_prob([float(z[0, 0]), 9.0]) == -math.inf
    surrogate = run(lambda z: z[0], space, 30).surrogate
    assert surrogate.mean()[0] == pytest.approx(reference.mean(), rel=1e-5, abs=1e-6)
    assert surrogate.std()[0] == pytest.approx(reference.std(), rel=1e-4)


def test_simplex_density_is_dirichlet_per_unit_of_surface():
    space = nt.Simplex(TRIANGLE, (5, 2, 2))
    weights, corners = np.array([0.5, 0.3, 0.2]), np.array(TRIANGLE)
    area = np.linalg.norm(np.cross(corners[0] - corners[2], corners[1] - corners[2]))
    assert space.log_prob(weights @ corners) == pytest.approx(
        stats.dirichlet.logpdf(weights, [5, 2, 2]) - math.log(area)
    )
    assert space.log_prob([9.0, 0.6, 0.4]) == -math.inf
    torch.testing.assert_close(
        space.sample(20_000).mean(0), tensor([92 / 9, 13 / 18, -5 / 18]), atol=0.02, rtol=0
    )


@given(st.lists(st.floats(0.5, 6), min_size=2, max_size=4))
def test_the_simplex_basis_is_orthonormal(alpha):
    law = nt.Simplex(np.eye(len(alpha)), alpha)._domain.law
    nodes, weights = [], []
    for axis in range(len(alpha) - 1):
        x, w = special.roots_jacobi(6, sum(alpha[axis + 1 :]) - 1, alpha[axis] - 1)
        nodes.append(tensor(x))
        weights.append(tensor(w / w.sum()))
    grid, weight = (
        torch.cartesian_prod(*part).reshape(-1, len(nodes)) for part in (nodes, weights)
    )
    values = total_degree(law, 4, 100)(law.place(grid))
    torch.testing.assert_close(
        values.T @ (values * weight.prod(1, True)), torch.eye(values.shape[1]).double()
    )


def test_gaussian_and_copula_densities():
    covariance = np.array([[4.0, 1.2], [1.2, 1.0]])
    reference = stats.multivariate_normal([1, 2], covariance)
    marginals = {"a": stats.norm(1, 2), "b": stats.norm(2, 1)}
    for space in (
        nt.Gaussian([1, 2], covariance),
        nt.GaussianCopula(marginals, [[1, 0.6], [0.6, 1]]),
    ):
        z = space.sample(20_000)
        np.testing.assert_allclose(space.log_prob(z[:50]), reference.logpdf(z[:50]), atol=1e-8)
        np.testing.assert_allclose(z.T.cov(), covariance, atol=0.1)


def test_a_region_is_sampled_and_normalised():
    ring = nt.Box(SQUARE).where(lambda z: z.norm(dim=1) < 1).where(lambda z: z.norm(dim=1) > 0.5)
    radii = ring.sample(500).norm(dim=1)
    assert ((radii > 0.5) & (radii < 1)).all()
    densities = ring.log_prob([[0.5, 0.5], [0.1, 0.1]]).exp()
    assert densities.tolist() == pytest.approx([16 / (3 * math.pi), 0], rel=1e-3)


def test_empirical_density_is_scipys_kernel_estimate():
    rows = np.random.default_rng(0).normal(size=(200, 2)) @ [[1, 0.9], [0, 0.1]]
    np.testing.assert_allclose(
        nt.Empirical(rows).log_prob(rows[:9]), stats.gaussian_kde(rows.T).logpdf(rows[:9].T)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nt.Box({"thickness": (5.5, 5.4)}), "'thickness'.*swap them"),
        (lambda: nt.Box({"a": (0, math.inf)}), "'a'.*finite"),
        (lambda: nt.Box({"a": 1.0}), "at least one input"),
        (lambda: nt.Box({f"z{i}": (0, 1) for i in range(101)}), "101.*limit of 100"),
        (lambda: nt.Box(SQUARE).where(lambda z: z[:, 0] > 2), "region is empty"),
        (lambda: nt.Box(SQUARE).where(lambda z: z[0] > 0.5), r"z\[:, i\]"),
        (lambda: nt.Independent({"s": stats.norm(0, -1)}), "'s'.*invalid"),
        (lambda: nt.Independent({"v": td.Normal(torch.zeros(2), 1)}), "'v'.*2 entries"),
        (lambda: nt.Simplex([(0, 0), (1, 1), (2, 2)], (1, 1, 1)), "do not span"),
        (lambda: nt.Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive semi-definite"),
        (lambda: nt.GaussianCopula(SQUARE, [[2, 0], [0, 2]]), "ones on its diagonal"),
        (lambda: nt.Empirical([[0, 1], [1, math.nan], [2, 0]]), "row 2 of input 'z2'"),
    ],
)
def test_bad_spaces_are_refused_with_the_cause(build, message):
    with pytest.raises(nt.InputError, match=message):
        build()


def test_too_many_inputs_count_by_their_rank():
    factors = np.random.default_rng(0).normal(size=(300, 120))
    for make in (
        lambda f: nt.Gaussian(np.zeros(300), f @ f.T),
        lambda f: nt.Empirical(f @ f[:150].T),
    ):
        assert len(make(factors[:, :5]).names) > 100
        with pytest.raises(nt.InputError, match="more than the limit of 100"):
            make(factors)


@pytest.mark.parametrize("correlation", [None, 0.5])
@pytest.mark.parametrize("bound", [0.0, 30.0])
def test_a_long_tail_below_an_upper_bound(bound, correlation):
    law = bound - stats.exp(stats.Normal(mu=2, sigma=0.5))
    laws = {"suction": law, "b": (0, 1)}
    space = nt.Independent(laws)
    if correlation:
        space = nt.GaussianCopula(laws, [[1, correlation], [correlation, 1]])
    z = space.sample(4000)
    assert stats.kstest(z[:, 0], law.cdf).pvalue > 1e-3
    assert stats.spearmanr(z).statistic == pytest.approx(correlation or 0, abs=0.07)
    if not correlation:
        assert space.log_prob(z).numpy() == pytest.approx(law.logpdf(z[:, 0].numpy()))
    surrogate = nt.Study(lambda z: z[0], space).run(25, progress=False).surrogate
    assert surrogate.mean().item() == pytest.approx(law.mean(), rel=1e-3)


@pytest.mark.parametrize("law", [stats.vonmises(4, 1), stats.exponnorm(1.5), stats.argus(1)])
def test_a_family_without_a_formula_for_its_quantiles(law):
    surrogate = run(lambda z: z[0], nt.Independent({"a": law}), 8).surrogate
    assert surrogate.mean().item() == pytest.approx(
        law.ppf(0.5) if law.args[0] == 4 else law.mean()
    )
    levels = [0.01, 0.3, 0.9]
    assert surrogate.quantile(levels).flatten() == pytest.approx(law.ppf(levels), rel=2e-3)
