"""Posteriors of known predictions, against formulas, quadrature and emcee."""

import math

import emcee
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import tensor

import nippas_torch as nt
from nippas_torch._calibration.inference import posterior_of
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.measurements import measurements_of
from nippas_torch._calibration.prior import prior_of
from nippas_torch._calibration.problem import InverseProblem
from nippas_torch._outputs.layout import Layout

SQUARE = nt.Box({"a": (-1, 1), "b": (-1, 1)})


def likelihood_of(measured, noise, names):
    return Likelihood(measurements_of(measured, noise), Layout.of_names(names), torch.device("cpu"))


def posterior(function, space, measured, noise, work=0):
    """`function` maps inputs (B, d) to outputs (B, q), without error."""
    names = [f"u{n + 1}" for n in range(function(space.sample(2)).shape[1])]
    likelihood, domain = likelihood_of(measured, noise, names), space._domain

    def predict(x):
        values = function(domain.chart.inverse(x))[:, likelihood.entries]
        return values, 0 * values

    return posterior_of(InverseProblem(prior_of(domain), likelihood, predict, work), 0, False)


def assert_agrees(p, mean, std, log_evidence=None, slack=0.1):
    assert abs((p.mean().numpy() - mean) / std).max() < slack
    assert p.std().numpy() == pytest.approx(std, rel=slack)
    assert log_evidence is None or p.log_evidence == pytest.approx(log_evidence, abs=slack)


def by_quadrature(space, function, measured, noise):
    z = torch.cartesian_prod(*[torch.linspace(-1, 1, 801, dtype=torch.float64)] * 2)
    logs = space.log_prob(z).numpy() + stats.norm.logpdf(function(z), measured, noise).sum(1)
    weights = np.exp(logs)
    mean = np.average(z, 0, weights)
    std = np.average((z.numpy() - mean) ** 2, 0, weights) ** 0.5
    return mean, std, math.log(weights.sum() / 400**2)


@given(st.integers(0, 10**6), st.booleans())
def test_the_likelihood_of_repeats_with_gaps_is_scipys(seed, is_correlated):
    random = np.random.default_rng(seed)
    root = random.normal(size=(4, 4)) * is_correlated + np.diag(random.uniform(2, 3, 4))
    covariance, rows, u = root @ root.T, random.normal(size=(3, 4)), random.normal(size=4)
    rows[1:][random.random((2, 4)) < 0.4] = rows[0, random.integers(4)] = np.nan
    noise = covariance if is_correlated else np.diag(root)
    likelihood = likelihood_of(rows, noise, list("abcd"))
    known = likelihood.log_levels(torch.zeros(1, 0, dtype=torch.float64))
    terms = likelihood.terms(tensor(u)[None, likelihood.entries], known)
    exact = sum(
        stats.multivariate_normal(u[kept], covariance[kept][:, kept]).logpdf(row[kept])
        for row, kept in zip(rows, ~np.isnan(rows), strict=True)
        if kept.any()
    )
    assert likelihood.log_probability(*terms[:2]).item() == pytest.approx(exact)


@pytest.mark.parametrize("noise", [1.0, 1e-5])
def test_a_linear_model_with_correlated_noise_has_the_normal_posterior(noise):
    random = np.random.default_rng(0)
    matrix, prior = random.normal(size=(6, 3)), np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1.0]])
    covariance = noise**2 * 0.6 ** abs(np.subtract.outer(range(6), range(6)))
    measured = matrix @ [1, -1, 0.5] + random.multivariate_normal(np.zeros(6), covariance)
    p = posterior(lambda z: z @ tensor(matrix.T), nt.Gaussian([0] * 3, prior), measured, covariance)
    weighted = np.linalg.solve(covariance, matrix).T
    exact = np.linalg.inv(np.linalg.inv(prior) + weighted @ matrix)
    mean = exact @ weighted @ measured
    # Bayes's rule holds at every point, so it gives the evidence at the mean.
    log_evidence = (
        stats.multivariate_normal(matrix @ mean, covariance).logpdf(measured)
        + stats.multivariate_normal(cov=prior).logpdf(mean)
        - stats.multivariate_normal(mean, exact).logpdf(mean)
    )
    std = np.diag(exact) ** 0.5
    assert_agrees(p, mean, std, log_evidence)
    assert abs((p.covariance().numpy() - exact) / np.outer(std, std)).max() < 0.1
    assert abs((p.quantile(0.95).numpy() - mean) / std - 1.645).max() < 0.2
    density = stats.multivariate_normal(mean, exact).logpdf(mean + std / 4)
    assert p.log_prob(mean + std / 4).item() == pytest.approx(density, abs=0.15)
    assert p.notes == []


def test_a_curved_posterior_with_unknown_noise_agrees_with_emcee():
    t = np.linspace(0, 2, 8)
    measured = 2 * np.exp(-1.5 * t) + 0.15 * np.random.default_rng(0).standard_normal(8)
    laws = [stats.lognorm(0.7), stats.gamma(2), stats.loguniform(0.01, 1)]

    def log_density(points):
        safe = abs(points)
        predicted = safe[:, :1] * np.exp(-safe[:, 1:2] * t)
        prior = sum(law.logpdf(column) for law, column in zip(laws, points.T, strict=True))
        return prior + stats.norm.logpdf(measured, predicted, safe[:, 2:]).sum(1)

    sampler = emcee.EnsembleSampler(200, 3, log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc([2, 1.5, 0.15] * np.random.default_rng(1).uniform(0.8, 1.2, (200, 3)), 700)
    chain = sampler.get_chain(discard=150, flat=True)
    space = nt.Independent({"size": laws[0], "rate": laws[1]})
    p = posterior(lambda z: z[:, :1] * (-z[:, 1:] * tensor(t)).exp(), space, measured, laws[2])
    frame = p.to_frame()
    assert list(frame) == ["size", "rate", "noise"]
    misses = frame.quantile([0.1, 0.5, 0.9]).to_numpy() - np.quantile(chain, [0.1, 0.5, 0.9], 0)
    assert abs(misses / chain.std(0)).max() < 0.15
    assert p.noise["u1"] == pytest.approx(chain[:, 2].mean(), rel=0.08)


def test_modes_get_their_shares():
    space = nt.Independent({"a": stats.norm(0.3, 0.8), "b": (0, 1)})
    p = posterior(lambda z: torch.stack([z[:, 0] ** 2, z[:, 1]], 1), space, [0.81, 0.5], 1e-3)
    plus, minus = stats.norm(0.3, 0.8).pdf([0.9, -0.9])
    (larger, at), (smaller, other) = p.modes
    assert (larger, smaller) == pytest.approx(np.array([plus, minus]) / (plus + minus), abs=0.03)
    assert (at["a"], other["a"]) == pytest.approx((0.9, -0.9), abs=1e-3)
    assert p.log_evidence == pytest.approx(math.log((plus + minus) / 1.8), abs=0.05)
    assert "2 separate modes" in p.notes[0]


def test_a_thin_ring_is_one_mode_and_is_covered_evenly():
    p = posterior(lambda z: z.norm(dim=1, keepdim=True), SQUARE, 0.7, 3e-3)
    assert_agrees(p, 0, 0.7 / 2**0.5 * np.ones(2), math.log(2 * math.pi * 0.7 / 4))
    assert len(p.modes) == 1


@pytest.mark.parametrize(
    ("space", "measured", "at_edge"),
    [
        (lambda: SQUARE, [1.05, 0], ["a"]),
        (lambda: SQUARE, [0.6, 0], []),
        (lambda: SQUARE.where(lambda z: z.norm(dim=1) < 0.9), [0.7, 0.7], ["a", "b"]),
        (lambda: SQUARE.where(lambda z: z.norm(dim=1) < 0.3), [0, 0.05], []),
        (
            lambda: nt.Simplex([(-1, -1), (1, -1), (-1, 1)], (2, 1, 1), ["a", "b"]),
            [0.1, 0.1],
            ["a", "b"],
        ),
    ],
)
@pytest.mark.slow
def test_the_edges_of_every_kind_of_space(space, measured, at_edge):
    space = space()
    p = posterior(lambda z: z, space, measured, 0.08)
    assert_agrees(p, *by_quadrature(space, lambda z: z, measured, 0.08), slack=0.15)
    assert p.at_edge == at_edge
    assert space.contains(p.sample(500)).all()


@pytest.mark.slow
def test_rows_and_earlier_posteriors_serve_as_priors():
    normal = nt.Gaussian([0, 0], [[1, 0.8], [0.8, 1]])
    first = posterior(lambda z: z[:, :1], nt.Empirical(normal.sample(5000)), 1.0, 0.5)
    assert_agrees(first, [0.8, 0.64], np.sqrt([0.2, 0.488]), stats.norm(0, 1.25**0.5).logpdf(1))
    second = posterior(lambda z: z[:, :1], first, 1.0, 0.5)
    assert_agrees(second, np.array([8, 6.4]) / 9, np.sqrt([1 / 9, 0.36 + 0.64 / 9]))
    assert "smooth fit" in second.notes[-1]


def test_what_the_measurements_leave_open_is_named():
    space = nt.Independent(
        {"a": (0, 1), "b": (0, 1), "c": stats.norm(), "d": stats.norm(), "g": 9.8}
    )
    p = posterior(lambda z: torch.stack([z[:, 0] * z[:, 1], z[:, 3]], 1), space, [0.2, 4], 0.01)
    assert (p.undetermined, p.at_edge) == (["c"], ["d"])
    assert "leave 'c' undetermined" in p.summary()
    assert "combinations of 'a', 'b'," in p.summary()
    assert p.std()[4] == 0


@pytest.mark.parametrize(
    ("measured", "noise", "cause"),
    [
        ([0.1, 0.1, 0.4], 0.02, "misses them by 7.1 times the noise, and 'u3' the most"),
        ([[0.1] * 3, [0.3] * 3], 0.02, "the repeats scatter 7.1 times"),
        ([0.1, 0.1, 0.9], stats.lognorm(0.3, scale=0.05), "noise is at the top of its prior"),
    ],
)
def test_a_model_that_cannot_explain_the_measurements(measured, noise, cause):
    assert cause in posterior(lambda z: z[:, [0, 0, 0]], SQUARE, measured, noise).summary()


@pytest.mark.slow
def test_a_slow_prediction_is_sampled_through_an_emulator():
    points = []

    def function(z):
        points.append(len(z))
        return torch.stack([(2 * z[:, 0]).sin() + z[:, 1] ** 2, z[:, 0].exp() * (2 + z[:, 1])], 1)

    p = posterior(function, SQUARE, [0.7, 3.1], 0.02, work=10**8)
    assert sum(points) < 1000
    assert p.shift < 0.1
    assert_agrees(p, *by_quadrature(SQUARE, function, [0.7, 3.1], 0.02))


@pytest.mark.parametrize(
    ("measured", "noise", "message"),
    [
        ([1, 2, 3], 1, "3 values a row, but the model has 2"),
        ({"c": 1}, 1, "'c' must be there once"),
        ([math.nan] * 2, 1, "no number"),
        ([1, math.inf], 1, "infinite"),
        ([[[1, 2]]], 1, r"\(R, q\) for repeats"),
        ([1j, 2], 1, "measurements are complex"),
        ([1, 2], 0, "positive standard deviation"),
        ([1, 2], [1, math.nan], "positive standard deviation"),
        ([1, 2], [1, 2, 3], "3 entries for 2"),
        ([1, 2], None, "expected numbers"),
        ([1, 2], {"a": 1, "b": 1}, "measurements by name too"),
        ({"a": 1, "b": 2}, {"a": 1}, "'b' must be there once"),
        ([1, 2], [[1, 1], [1, 1]], "not positive definite"),
        ([1, 2], [[1, 0.5], [0, 1]], "not symmetric"),
        ([1, 2], np.eye(3), "must be 2 x 2"),
        ([1, 2], stats.norm(0, 0.1), "must be positive"),
    ],
)
def test_bad_measurements_are_refused(measured, noise, message):
    with pytest.raises(nt.InputError, match=message):
        likelihood_of(measured, noise, ["a", "b"])


def test_names_decide_the_order():
    import pandas as pd

    covariance = pd.DataFrame([[4, 1], [1, 9]], ["a", "c"], ["a", "c"])
    for measured in {"c": [3, 5], "a": 1}, pd.DataFrame({"c": [3, 5], "a": [1, None]}):
        for noise in {"a": 2, "c": 3}, [3, 2], covariance, covariance.iloc[::-1]:
            likelihood = likelihood_of(measured, noise, list("abc"))
            assert likelihood.entries.tolist() == [2, 0]
            assert likelihood.deviations.tolist() == [3, 2]
            assert likelihood.target[0].item() == pytest.approx(4)


@pytest.mark.parametrize("noise", [0.01, stats.halfnorm(scale=0.02)])
@pytest.mark.parametrize(("doubt", "is_open"), [(0.15, False), (1.0, True)])
def test_another_mode_is_possible_where_the_error_could_explain_the_misses(doubt, is_open, noise):
    measured = 0.5 + 0.01 * np.random.default_rng(0).standard_normal(20)
    likelihood = likelihood_of(measured, noise, list(map(str, range(20))))
    domain = nt.Box({"a": (-1, 1)})._domain

    def predict(x):
        values = x.expand(-1, 20)
        return values, doubt * (values < -0.2).double()

    p = posterior_of(InverseProblem(prior_of(domain), likelihood, predict, 0), 0, False)
    assert (p.shift > 0, "another mode" in p.summary()) == (is_open, is_open)


def test_a_narrow_mode_takes_over_from_wide_poor_fits():
    """With an unknown noise, tempering favours the poor fits until its very end."""
    times, level = torch.linspace(-1, 1, 20, dtype=torch.float64), stats.halfnorm(scale=0.3)

    def pulse(z):
        return (-(((times - z[:, :1]) / (0.15 * z[:, 1:].exp())) ** 2)).exp()

    measured = pulse(tensor([[0.3, 0.0]]))[0] + 0.004 * tensor(
        np.random.default_rng(0).normal(size=20)
    )
    p = posterior(pulse, SQUARE, measured, level)
    z = tensor([0.3, 0]) + torch.cartesian_prod(
        *[torch.linspace(-0.012, 0.012, 121, dtype=torch.float64)] * 2
    )
    squares, sigma = (pulse(z) - measured).square().sum(1, True).numpy(), np.arange(1, 200) * 1e-4
    density = np.exp(-squares / 2 / sigma**2) / (2 * np.pi * sigma**2) ** 10 @ level.pdf(sigma)
    mean = np.average(z, 0, density)
    std = np.average((z.numpy() - mean) ** 2, 0, density) ** 0.5
    assert_agrees(p, mean, std, math.log(density.sum() * 1e-4 * 2e-4**2 / 4))
