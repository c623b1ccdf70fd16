"""Statistics against closed forms, on awkward inputs."""

import itertools
import math

import numpy as np
import pytest
import torch
from problems.steady import Reaction
from scipy import integrate, stats
from support import SQUARE, run, tensor, true_error, wave

import nippas_torch as nt
from nippas_torch import models

TWO_PI = 2 * math.pi


def test_moments_have_no_sampling_floor(unsteady):
    surrogate = unsteady.surrogate
    assert surrogate.mean()[0] == pytest.approx(0, abs=1e-7)
    for order, sine in ((2, 1 / 2), (3, 0), (4, 3 / 8)):
        exact = sine * -math.expm1(-order * TWO_PI) / (order * TWO_PI)
        assert surrogate.moment(order)[0] == pytest.approx(exact, abs=1e-7)
    assert surrogate.integration_error()[0] == 0


@pytest.mark.parametrize(("fit", "measure"), [("graded", "residual"), ("learned", "weighted")])
def test_dirichlet_moments_are_exact(fit, measure):
    space = nt.Simplex(np.eye(3), (5, 2, 2))
    surrogate = run(lambda z: z[0] * z[1], space, 12, fit=fit, measure=measure).surrogate
    for k in (1, 2, 3):
        exact = (
            math.prod(range(5, 5 + k)) * math.prod(range(2, 2 + k)) / math.prod(range(9, 9 + 2 * k))
        )
        assert surrogate.moment(k)[0] == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("fit", ["graded", "learned"])
def test_a_narrow_normal_keeps_its_deviation_after_any_number_of_solves(fit):
    study = nt.Study(lambda z: z[0], nt.Independent({"x": stats.norm(10, 0.1)}), fit=fit)
    for solves in (3, 4, 5, 9, 20, 40):
        surrogate = study.run(solves, progress=False).surrogate
        assert (surrogate.mean()[0], surrogate.std()[0]) == pytest.approx((10, 0.1), rel=1e-9)


@pytest.mark.slow
def test_units_change_nothing():
    units = tensor([5e7, 4e-9])
    plain = run(wave, nt.Box({"a": (0.9, 1.1), "b": (0.5, 2)}), 80, tol=1e-6)
    space = nt.Box({"a": (4.5e7, 5.5e7), "b": (2e-9, 8e-9)})
    for size in (1e-12, 1e12):
        scaled = run(lambda z, size=size: size * wave(z / units), space, 80, tol=1e-6)
        assert scaled.solves == plain.solves
        assert scaled.surrogate.std()[0] / size == pytest.approx(
            plain.surrogate.std().item(), rel=1e-9
        )
        torch.testing.assert_close(scaled.surrogate.sobol().total, plain.surrogate.sobol().total)


@pytest.mark.parametrize("fit", ["graded", "learned"])
@pytest.mark.parametrize("value", [0.0, 3.7])
def test_constants_are_exact(fit, value):
    result = run(lambda z: value, nt.Box(SQUARE), 50, tol=1e-8, fit=fit)
    assert result.stop_reason == "tolerance"
    assert (result.surrogate.mean()[0], result.surrogate.variance()[0]) == (value, 0)
    assert not result.surrogate.sobol().total.any()

    def field(z):
        return torch.cat([tensor([value]), wave(z) * torch.arange(1, 40)])

    surrogate = run(field, nt.Box(SQUARE), 12, fit=fit).surrogate
    assert (surrogate.mean()[0], surrogate.variance()[0]) == (value, 0)
    assert not surrogate.sobol().first[:, 0].any()


@pytest.mark.slow
def test_ishigami_indices():
    def ishigami(z):
        return z[0].sin() + 7 * z[1].sin() ** 2 + 0.1 * z[2] ** 4 * z[0].sin()

    space = nt.Box(
        {"x": (-math.pi, math.pi), "fixed": 1.0, "y": (-math.pi, math.pi), "z": (-math.pi, math.pi)}
    )
    indices = run(lambda z: ishigami(z[[0, 2, 3]]), space, 300, tol=1e-5).surrogate.sobol()
    x, y, xz = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    expected = tensor([[x, 0, y, 0], [x + xz, 0, y, xz]]) / (x + y + xz)
    torch.testing.assert_close(
        torch.cat([indices.first, indices.total], 1).T, expected, atol=1e-4, rtol=0
    )


@pytest.mark.slow
def test_three_standard_normals():
    def model(z):
        return z[0].exp() * z[1].cos() + z[2] ** 4 - 3 * z[2] ** 2

    surrogate = run(
        model, nt.Independent({name: stats.norm() for name in "xyz"}), 200, tol=1e-5
    ).surrogate
    assert surrogate.mean()[0] == pytest.approx(1, rel=1e-4)
    assert surrogate.variance()[0] == pytest.approx((math.e**2 + 1) / 2 - 1 + 42, rel=1e-4)


@pytest.mark.slow
def test_a_lognormal_input():
    surrogate = run(
        lambda z: 1 / (1 + z[0]), nt.Independent({"x": stats.lognorm(1)}), 40, tol=1e-6
    ).surrogate
    assert surrogate.mean()[0] == pytest.approx(0.5, rel=1e-4)
    assert surrogate.variance()[0] == pytest.approx(
        stats.lognorm(1).expect(lambda x: (1 / (1 + x) - 0.5) ** 2), rel=1e-4
    )


@pytest.mark.slow
def test_a_moment_that_does_not_exist_warns():
    surrogate = run(
        lambda z: z[0], nt.Independent({"load": stats.t(1.5)}), 50, fit="learned"
    ).surrogate
    with pytest.warns(nt.AccuracyWarning, match="tail of input 'load'"):
        surrogate.variance()


@pytest.mark.slow
def test_a_bounded_response_to_a_cauchy_input():
    surrogate = run(lambda z: z[0].atan(), nt.Independent({"x": stats.cauchy()}), 40).surrogate
    assert surrogate.variance()[0] == pytest.approx(math.pi**2 / 12, rel=1e-3)


def test_four_correlated_normals():
    covariance = 0.6 ** (torch.arange(4.0).double() - torch.arange(4)[:, None]).abs()
    mean, weights = tensor([1, 2, 3, 4]), tensor([1, -2, 0.5, 1])
    surrogate = run(
        lambda z: [weights @ z, z[0] * z[3]], nt.Gaussian(mean, covariance), 20
    ).surrogate
    cross = weights @ (4 * covariance[0] + covariance[3])
    expected = tensor(
        [[weights @ covariance @ weights, cross], [cross, 16 + 1 + 8 * 0.216 + 1 + 0.216**2]]
    )
    torch.testing.assert_close(surrogate.mean(), tensor([2.5, 4.216]))
    torch.testing.assert_close(surrogate.covariance(), expected)
    with pytest.raises(nt.InputError, match="independent inputs"):
        surrogate.sobol()


def test_a_copula_of_uniforms_has_spearmans_correlation():
    surrogate = run(lambda z: z, nt.GaussianCopula(SQUARE, [[1, 0.7], [0.7, 1]]), 6).surrogate
    assert 12 * surrogate.covariance()[0, 1] == pytest.approx(
        6 / math.pi * math.asin(0.35), abs=1e-6
    )


def test_an_infinite_density():
    surrogate = run(torch.exp, nt.Independent({"x": stats.beta(0.5, 0.5)}), 14).surrogate
    for k in (1, 2):
        assert surrogate.moment(k)[0] == pytest.approx(math.exp(k / 2) * np.i0(k / 2), rel=1e-11)


@pytest.mark.slow
def test_empirical_statistics_average_the_rows():
    rows = torch.from_numpy(np.random.default_rng(1).beta(2, 4, (300, 2)))
    surrogate = run(wave, nt.Empirical(rows), 45).surrogate
    assert surrogate.mean()[0] == pytest.approx(wave(rows).mean().item(), rel=1e-6)
    assert surrogate.variance()[0] == pytest.approx(wave(rows).var(correction=0).item(), rel=1e-5)


@pytest.mark.parametrize("fit", ["graded", "learned"])
@pytest.mark.parametrize("shape", ["strip", "arc"])
def test_a_region_of_a_thousandth(shape, fit):
    if shape == "strip":
        space = nt.Box(SQUARE).where(lambda z: (z[:, 0] - z[:, 1]).abs() < 5e-4)
        exact = integrate.quad(lambda s: wave(tensor([s, s])), 0, 1)[0]
    else:
        space = nt.Box(SQUARE).where(lambda z: (z.norm(dim=1) - 0.8).abs() < 4e-4)
        exact = (
            integrate.quad(
                lambda s: wave(0.8 * tensor([math.cos(s), math.sin(s)])), 0, math.pi / 2
            )[0]
            * 2
            / math.pi
        )
    result = run(wave, space, 40, fit=fit)
    assert true_error(result, wave, space) < 1e-3
    assert result.surrogate.mean()[0] == pytest.approx(exact, rel=1e-2)


@pytest.mark.slow
def test_quantiles_and_exceedance():
    surrogate = run(
        lambda z: z.sum(), nt.Independent({"a": stats.norm(1, 3), "b": stats.norm(0, 4)}), 25
    ).surrogate
    exact = stats.norm(1, 5)
    np.testing.assert_allclose(
        surrogate.quantile([0.01, 0.5, 0.9])[:, 0], exact.ppf([0.01, 0.5, 0.9]), atol=0.02
    )
    for threshold in (12.0, 28.0):
        risk = surrogate.exceedance(threshold)
        assert (
            risk.lower[0] <= exact.sf(threshold) <= risk.upper[0] < 1.1 * exact.sf(threshold) + 1e-4
        )
    assert surrogate.quantile(1e-7).item() == pytest.approx(exact.ppf(1e-7), abs=0.05)


def test_exceedance_bounds_cover_a_poor_surrogate():
    risk = run(lambda z: (6 * z[0]).exp(), nt.Box({"a": (0, 1)}), 5).surrogate.exceedance(20.0)
    assert risk.lower[0] <= 1 - math.log(20) / 6 <= risk.upper[0]
    assert risk.upper[0] - risk.lower[0] > 0.01


def test_nonlinear_functions_and_other_densities_need_no_solves():
    surrogate = run(lambda z: z, nt.Box(SQUARE), 5).surrogate
    largest = surrogate.map(lambda u: u.amax(-1), ["peak"])
    assert (largest.mean()[0], largest.variance()[0]) == pytest.approx((2 / 3, 1 / 18), abs=1e-5)
    assert largest.sobol().first[:, 0].tolist() == pytest.approx([0.4, 0.4], abs=2e-3)
    step = surrogate.map(lambda u: (u[:, 0] > 0.5) + 2.0 * (u[:, 1] > 0.5))
    assert step.sobol().total[:, 0].tolist() == pytest.approx([0.2, 0.8], abs=2e-3)
    other = surrogate.under(nt.Independent({"b": stats.beta(2, 6), "a": (0.2, 0.4)}))
    assert other.mean().tolist() == pytest.approx([0.3, 0.25], abs=1e-12)
    with pytest.warns(nt.DomainWarning, match="50.00% of the new density"):
        surrogate.under(nt.Box({"a": (0, 2), "b": (0, 1)}))


def test_statistics_of_a_reduced_field():
    model = models.SteadyAdvectionDiffusion(points=99)
    surrogate = run(model, model.space(), 22).surrogate
    nodes, weights = map(tensor, np.polynomial.legendre.leggauss(60))
    fields = torch.stack([model([(node + 1) / 2]).values for node in nodes])
    mean = weights @ fields / 2
    torch.testing.assert_close(surrogate.mean(), mean, atol=1e-9, rtol=0)
    torch.testing.assert_close(
        surrogate.variance(), weights @ (fields - mean) ** 2 / 2, atol=1e-9, rtol=0
    )
    torch.testing.assert_close(surrogate.quantile(0.5), model([0.5]).values, atol=1e-4, rtol=0)


def test_validation_measures_the_true_error():
    model = Reaction()
    result = run(model, model.space(), 10, fit="graded")
    validation = result.surrogate.validate(model, 200, seed=99)
    assert validation.error == pytest.approx(true_error(result, model, model.space()))
    assert validation.plot().axes[0].get_xlabel() == "solver"


@pytest.fixture(scope="module")
def coordinates():
    """The identity on three standard normal inputs, which is exact."""
    return run(lambda z: z, nt.Independent({name: stats.norm() for name in "abc"}), 12).surrogate


@pytest.mark.parametrize("probability", [1e-6, 1e-9])
def test_rare_events_with_one_region_and_with_two(coordinates, probability):
    limit = stats.norm.isf(probability)
    both = coordinates.map(lambda u: {"one": u.sum(1) / 3**0.5, "two": u[:, 0].abs()})
    risk, exact = both.exceedance(limit), tensor([probability, 2 * probability])
    torch.testing.assert_close(risk.probability, exact, rtol=0.05, atol=0)
    assert ((risk.lower < exact) & (exact < risk.upper)).all()


@pytest.mark.parametrize(
    ("space", "limit", "exact"),
    [
        (nt.Simplex([(1, 0), (0, 1), (0, 0)], (2, 2, 2)), 0.99, stats.beta(2, 4).sf(0.99)),
        (nt.GaussianCopula(SQUARE, [[1, 0.5], [0.5, 1]]), 1 - 1e-7, 1e-7),
        (
            nt.Gaussian([0, 0], np.eye(2)).where(lambda z: z[:, 0] > z[:, 1]),
            5,
            2 * stats.norm.sf(5),
        ),
    ],
    ids=["simplex", "copula", "region"],
)
@pytest.mark.slow
def test_rare_events_on_other_inputs(space, limit, exact):
    risk = run(lambda z: z[0], space, 12).surrogate.exceedance(limit)
    assert risk.probability[0] == pytest.approx(exact, rel=0.06)


def test_a_function_that_is_rarely_nonzero(coordinates):
    rare = coordinates.map(lambda u: 1 + (u[:, 0] > stats.norm.isf(1e-3)).double())
    assert 0 < rare.integration_error()[0] < 1e-4
    assert rare.mean()[0] == pytest.approx(1.001, abs=1e-4)
    unseen = coordinates.map(lambda u: (u[:, 0] > 5.5).double())
    with pytest.warns(nt.AccuracyWarning, match="hardly a sample"):
        assert unseen.mean()[0] + unseen.integration_error()[0] > stats.norm.sf(5.5)


def test_pairs_groups_and_shapley_effects(coordinates):
    mixed = coordinates.map(lambda z, u: z[:, 0] + 2 * u[:, 1] * u[:, 2], with_inputs=True)
    expected = tensor([[0, 0, 0], [0, 0, 0.8], [0, 0.8, 0]])
    torch.testing.assert_close(mixed.sobol().second[..., 0], expected)
    grouped = mixed.sobol(groups={"pair": ["b", "c"], "single": ["a"]})
    assert grouped.input_names == ["pair", "single"]
    torch.testing.assert_close(grouped.first[:, 0], tensor([0.8, 0.2]))
    torch.testing.assert_close(mixed.shapley()[:, 0], tensor([0.2, 0.4, 0.4]))
    with pytest.raises(nt.InputError, match="'d' must be one of"):
        mixed.sobol(groups={"g": ["a", "d"]})


@pytest.mark.parametrize("kind", ["gaussian", "copula", "rows"])
def test_shapley_effects_of_correlated_normals(kind):
    weights, matrix = tensor([1, -2, 0.5]), tensor([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]])
    space = nt.Gaussian([0, 0, 0], matrix)
    if kind != "gaussian":
        copula = nt.GaussianCopula({name: stats.norm() for name in "abc"}, matrix)
        space = copula if kind == "copula" else nt.Empirical(space.sample(30_000))

    def explained(known):
        cross = (matrix @ weights)[known]
        return cross @ matrix[known][:, known].inverse() @ cross / (weights @ matrix @ weights)

    exact = torch.zeros(3).double()
    for order in map(list, itertools.permutations(range(3))):
        for place, new in enumerate(order):
            exact[new] += (explained(order[: place + 1]) - explained(order[:place])) / 6
    effects = run(lambda z: z @ weights, space, 6, fit="learned").surrogate.shapley()[:, 0]
    torch.testing.assert_close(effects, exact, atol=1e-2, rtol=0)


def test_shapley_effects_on_a_triangle():
    # Either other weight explains a quarter of the first, and any two explain all of it.
    effects = run(lambda z: z[0], nt.Simplex(np.eye(3), (2, 2, 2)), 8).surrogate.shapley()
    assert effects[:, 0].tolist() == pytest.approx([7 / 12, 5 / 24, 5 / 24], abs=1e-2)


def test_histograms_mixtures_and_kernel_estimates_have_exact_moments():
    generator = np.random.default_rng(0)
    data = np.r_[generator.normal(0, 0.3, 50), generator.normal(5, 0.5, 30)]
    (counts, edges), estimate = np.histogram(data, 12), stats.gaussian_kde(data, 0.1)
    parts = [stats.Normal(mu=0, sigma=0.3), stats.Normal(mu=5, sigma=0.5)]
    for law, exact in (
        (stats.rv_histogram((counts, edges)), counts @ (np.diff(edges**3) / np.diff(edges)) / 240),
        (stats.Mixture(parts, weights=[0.6, 0.4]), 0.6 * 0.09 + 0.4 * 25.25),
        (estimate, (data**2).mean() + estimate.covariance[0, 0]),
    ):
        space = nt.Independent({"a": law})
        assert run(torch.square, space, 6).surrogate.mean()[0] == pytest.approx(exact, rel=1e-9)
        assert space.log_prob(space.sample(5000)).isfinite().all()


@pytest.mark.slow
def test_a_small_spread_on_a_large_offset():
    weights, space = tensor([1, 0.7, 0.5, 0.3, 0.2]), nt.Box({f"x{i}": (0, 1) for i in range(5)})
    study = nt.Study(lambda z: 1e5 + weights @ z.sin(), space)
    exact, mean = weights**2 / (weights @ weights), 1e5 + weights.sum() * (1 - math.cos(1))
    std = (weights @ weights * (1 / 2 - math.sin(2) / 4 - (1 - math.cos(1)) ** 2)).sqrt()
    rough = study.run(tol=1e-4, progress=False).surrogate
    with pytest.warns(nt.AccuracyWarning, match="times the standard deviation"):
        rough.sobol()
    result = study.run(tol=1e-2, progress=False, relative_to="spread")
    assert result.stop_reason == "tolerance"
    for surrogate, most in (rough, math.inf), (result.surrogate, 0.02):
        indices, doubt = surrogate.sobol(), surrogate.uncertainty()
        assert ((indices.first[:, 0] - exact).abs() <= indices.first_uncertainty[:, 0]).all()
        assert (surrogate.mean() - mean).abs() <= doubt.mean < most * std
        assert (surrogate.std() - std).abs() <= doubt.std < most * std
        assert 0 < doubt.quantile.min() <= doubt.quantile.max() < 2 * most * std
