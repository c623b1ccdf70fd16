"""Integrals, quantiles and rare events of functions whose answers have closed forms."""

import math

import pytest
import torch
from scipy import stats
from support import tensor

import nippas_torch as nt
from nippas_torch._statistics.integrator import Integrator
from nippas_torch._statistics.quantiles import _exceeded, _from_samples
from nippas_torch._statistics.rare import rare_probability, upper_tail

pytestmark = pytest.mark.unit

SQUARE = nt.Box({"a": (-1, 1), "b": (-1, 1)})._domain.law


def generator(seed):
    return torch.Generator().manual_seed(seed)


def test_the_moments_of_a_smooth_function_are_exact():
    integrator = Integrator(lambda x: x.sum(1, True).exp(), SQUARE)
    assert integrator.mean().item() == pytest.approx(math.sinh(1) ** 2, rel=1e-11)
    indices, coefficients = integrator.terms()
    variance = (math.sinh(2) / 2) ** 2 - math.sinh(1) ** 4
    assert coefficients[indices.any(1)].square().sum().item() == pytest.approx(variance, rel=1e-10)


def test_the_area_of_a_disc_is_within_the_replicates_scatter():
    integrator = Integrator(
        lambda x: (x.norm(dim=1, keepdim=True) < 1).double(), SQUARE, may_jump=True
    )
    scatter = integrator.replicate_errors().norm().item()
    assert abs(integrator.mean().item() - math.pi / 4) < 4 * scatter < 1e-2


@pytest.mark.parametrize("seed", range(3))
def test_sampled_quantiles_of_an_exponential_lie_within_their_margins(seed):
    samples = -torch.rand(40_000, 1, generator=generator(seed)).double().log()
    levels = tensor([0.05, 0.5, 0.99])
    values, margins = _from_samples(samples, levels)
    assert ((values[:, 0] + (1 - levels).log()).abs() < 3 * margins[:, 0]).all()
    assert (margins < 0.1 * values).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("margin", "dimension", "exact"),
    [
        (lambda s: s.sum(1) / 10**0.5 - 5, 10, stats.norm.sf(5)),
        (lambda s: s[:, 0].abs() - 4, 3, 2 * stats.norm.sf(4)),
        (lambda s: s.square().sum(1) - 25, 2, math.exp(-12.5)),
    ],
    ids=["a plane", "two regions", "outside a circle"],
)
def test_a_rare_probability_is_within_its_standard_errors(margin, dimension, exact, seed):
    found, error = rare_probability(margin, dimension, 2**14, generator(seed))
    assert abs(found - exact) < 4 * error < exact


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_of_a_far_tail_give_its_quantile(seed):
    scores, weights, _ = upper_tail(lambda s: s[:, 0], 4, 2**13, generator(seed), 1e-7)
    found = _exceeded(scores[:, 0], weights, tensor([1e-7]))
    assert found.item() == pytest.approx(stats.norm.isf(1e-7), abs=0.03)
