"""Margins cover sampling too, against exact values."""

import pytest
import torch
from scipy import stats
from support import SQUARE, run

import nippas_torch as nt

NORMALS = nt.Independent({f"x{n}": stats.norm() for n in range(6)})


@pytest.fixture(scope="module")
def total():
    return run(lambda z: z.sum(), NORMALS, 16, fit="learned")


@pytest.mark.parametrize("level", [1e-9, 2e-5, 0.002, 0.3, 0.999, 0.9999, 1 - 1e-6])
def test_far_quantiles_are_resolved_and_have_true_margins(level, total):
    value, margin = total.surrogate.quantile(level), total.surrogate.uncertainty(level).quantile
    assert abs(value.item() - 6**0.5 * stats.norm.ppf(level)) < 2 * margin.item() < 0.15


def test_a_far_quantile_of_a_region():
    space = nt.Box(SQUARE).where(lambda z: z[:, 0] < z[:, 1])
    surrogate = run(lambda z: z[0], space, 8, fit="learned").surrogate
    margin = surrogate.uncertainty(1 - 1e-6).quantile.item()
    assert abs(surrogate.quantile(1 - 1e-6).item() - (1 - 1e-3)) < 2 * margin < 1e-3


def test_the_extremes_have_no_margin(total):
    with pytest.warns(nt.AccuracyWarning, match="fewer than 5"):
        total.surrogate.quantile(1.0)
    assert total.surrogate.uncertainty(1.0).quantile.isinf().all()


@pytest.mark.slow
def test_sampled_indices_and_deviations_have_margins(total):
    # For the sign of a sum of normals, two copies with correlation r have the covariance below.
    sign = total.surrogate.map(lambda u: u.sign() + 1e-3)
    indices, first = sign.sobol(), 2 / torch.pi * torch.tensor(1 / 6).asin()
    whole = 1 - 2 / torch.pi * torch.tensor(5 / 6).asin()
    assert ((indices.first - first).abs() < 3 * indices.first_uncertainty).all()
    assert ((indices.total - whole).abs() < 3 * indices.total_uncertainty).all()
    assert indices.total_uncertainty.max() < 0.03
    heavy = total.surrogate.map(lambda u: (u / 2).exp())
    exact = stats.lognorm(6**0.5 / 2).std()
    assert abs(heavy.std().item() - exact) < 3 * heavy.uncertainty().std.item() < exact / 2


def test_the_verdict_knows_what_limits_the_digits(total):
    assert "more solves would add no" in total._verdict()
    result = run(lambda z: (z[0] * z[1]).exp(), nt.Box(SQUARE), 50, tol=1e-6, fit="graded")
    assert "sampling limits those of the quantiles" in result._verdict()
