"""Each source's operators, through what a projection must do: reproduce its own snapshots."""

import itertools

import pytest
import torch
from problems import assembled, in_time, matrices
from problems.steady import Reaction, ReactionWithOperators
from support import randoms

import nippas_torch as nt
from nippas_torch._reduced.sources import choices
from nippas_torch._reduced.sources.choices import ErrorSplit

pytestmark = pytest.mark.unit

SOURCES = {
    "steady terms": (Reaction, Reaction.space(), 1e-9),
    "operators": (lambda: ReactionWithOperators(lambda v: v * v), Reaction.space(), 1e-8),
    "complex terms": (assembled.Pipe, assembled.SPACE, 1e-9),
    "terms in time": (in_time.Rod, in_time.SPACE, 1e-4),
    "matrices in time": (matrices.Heated, matrices.SPACE, 1e-4),
    "matrices of a sweep": (matrices.Shaken, matrices.SPACE, 1e-6),
    "matrices of modes": (matrices.Ringing, matrices.SPACE, 1e-7),
}


@pytest.mark.parametrize(("model", "space", "bound"), SOURCES.values(), ids=SOURCES)
def test_a_reduced_model_reproduces_the_solves_that_made_its_basis(model, space, bound):
    study = nt.Study(model(), space, fit="reduced", seed=4)
    found = study.run(4, progress=False).surrogate(study.points)
    assert (found - study.outputs).norm() < bound * study.outputs.norm()


def test_the_sample_doubles_only_while_interpolation_matters_and_is_allowed():
    limited_by_basis = [ErrorSplit(basis=1e-2, interpolation=1e-4)]
    limited_by_sample = [ErrorSplit(basis=1e-4, interpolation=1e-2)]
    assert choices.next_sample_size(limited_by_basis, 20, 1000, 10) == 20
    sizes = [choices.next_sample_size(limited_by_sample, 20, most, 10) for most in (21, 30, 1000)]
    assert sizes == [20, 30, 40]
    assert choices.next_sample_size(limited_by_sample, 20, 1000, 2**28 // 26) == 26


def test_one_diverged_prediction_does_not_hide_the_interpolations_error():
    splits = [ErrorSplit(1e9, 0.1), ErrorSplit(0.1, 0.1), ErrorSplit(0.1, 0.1)]
    assert choices.next_sample_size(splits, 20, 1000, 10) == 40


def test_the_last_three_comparisons_choose_the_form():
    def splits(*ratios):
        return [ErrorSplit(1.0, 0.0, plain_over_factored=ratio) for ratio in ratios]

    assert choices.prefers_factors(splits(1e-9, 3, 0, 3, 0, 3))
    assert not choices.prefers_factors(splits(1e9, 1.9, 1.9, 1.9))
    compared = [n + 1 for n in range(20) if choices.compares_forms(splits(*[1] * n), False)]
    assert compared == [1, 2, 3, 4, 8, 16]


def test_a_few_outputs_count_on_their_own_scales():
    truth = randoms(0)(3) * torch.tensor([1e-9, 1, 1e9])
    for entry, sign in itertools.product(range(3), (-1, 1)):
        found = truth.clone()
        found[entry] *= 1 + sign / 100
        assert choices.relative_error(truth, found) == pytest.approx(0.01)
